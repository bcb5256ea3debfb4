//! Other people's Kubernetes clusters: webhooks, quotas, OpenShift's rules, GitOps tools and proxies.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::{fs, thread};

use slotwise_e2e::{Namespace, eventually, json, output, until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_webhook_causes_no_loop_an_edit_by_hand_is_undone_and_pods_run_as_the_namespaces_user() {
    let namespace = Namespace::shared("webhook");
    namespace.kubectl(&format!("annotate namespace {} openshift.io/sa.scc.uid-range=1000710000/10000", namespace.name));
    let _webhook = namespace.pin_images("localhost/slotwise-node:next");
    let cluster = namespace.start(json!({}));
    let writer = cluster.writer();
    assert_eq!(namespace.each("pods", ".spec.containers[0].image"), ["localhost/slotwise-node:next"; 6]);
    assert_eq!(namespace.each("pods", ".spec.securityContext.runAsUser"), ["1000710000"; 6]);
    let applies = || cluster.events().iter().filter(|reason| *reason == "ApplyShard").count();
    assert_eq!(applies(), 3);
    assert!(cluster.events().len() <= 15, "{:?}", cluster.events());
    cluster.assert_never_degraded();

    namespace.kubectl("annotate statefulset/demo-1 backup.example/seen=true");
    let edit = json!({"spec": {"template": {"spec": {"enableServiceLinks": true}}}});
    namespace.kubectl(&format!("patch statefulset/demo-0 --patch {edit}"));
    let links = || namespace.each("statefulsets", ".spec.template.spec.enableServiceLinks");
    until("the edit is undone", links, |all| all == &["false"; 3]);

    // Velero restores objects without their owners.
    let disown = json!({"metadata": {"ownerReferences": null}});
    namespace.kubectl(&format!("patch configmap/demo-config --type merge --patch {disown}"));
    let owner = || namespace.get("configmap/demo-config")["metadata"]["ownerReferences"][0]["name"].clone();
    until("the ConfigMap has its owner again", owner, |name| name == "demo");
    cluster.assert_shape(3, 1);
    assert_eq!(applies(), 4);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn what_keeps_a_pod_from_starting_is_named_in_the_words_of_kubernetes() {
    let namespace = Namespace::shared("refusals");
    let spec = |more| {
        let mut spec = json!({"replicas": 1, "followersPerShard": 0});
        spec.as_object_mut().unwrap().extend(serde_json::from_value::<serde_json::Map<_, _>>(more).unwrap());
        spec
    };
    let as_root =
        json!({"podTemplate": {"securityContext": {"runAsUser": 0}}, "storage": {"storageClassName": "nosuch"}});
    let cluster = namespace.apply_cluster(spec(as_root)).unwrap();
    let await_cause = |words: &str| {
        until(words, || cluster.await_condition("Degraded", "PodCannotStart"), |message| message.contains(words));
    };
    await_cause("violates PodSecurity");
    cluster.without_new_pods(|| {
        cluster.edit(json!({"podTemplate": null}));
        await_cause("exceeded quota");
    });
    await_cause(r#"storageclass.storage.k8s.io "nosuch" not found"#);

    namespace.kubectl("delete rdc/demo --cascade=foreground");
    namespace.apply_cluster(spec(json!({"image": "localhost/nosuch:1"}))).unwrap();
    await_cause("localhost/nosuch:1");
    eventually("a drain may take the useless pod", || cluster.evict("demo-0-0"));

    cluster.edit(json!({"image": null, "config": {"min-replicas-to-write": 1}}));
    assert!(cluster.await_state("WritesRefused").contains("min-replicas-to-write"));
    assert!(cluster.try_ask("demo-0-0", "SET a 1").unwrap_err().contains("NOREPLICAS"));
    cluster.edit(json!({"config": null}));
    cluster.assert_shape(1, 0);
}

/// Helm waits by the rules of kstatus, as Flux does.
#[test]
#[ignore = "needs Kubernetes"]
fn helm_waits_for_a_new_cluster_and_for_its_hibernation() {
    let (namespace, chart) = (Namespace::shared("gitops"), tempfile::tempdir().unwrap());
    let resource = "{apiVersion: slotwise.dev/v1alpha1, kind: RedisCluster, metadata: {name: demo}, spec: {replicas: 1, \
        followersPerShard: 0, resources: {limits: {memory: 64Mi}}, hibernated: {{ .Values.hibernated }} }}";
    fs::create_dir(chart.path().join("templates")).unwrap();
    fs::write(chart.path().join("Chart.yaml"), "{apiVersion: v2, name: shop, version: 1.0.0}").unwrap();
    fs::write(chart.path().join("templates/cluster.yaml"), format!("# A cluster\n{resource}")).unwrap();
    for (hibernated, state) in [(false, "Settled"), (true, "Hibernated")] {
        let mut helm = Command::new("helm");
        helm.args(["upgrade", "--install", "demo", "--wait", "--timeout", "10m", "--namespace", &namespace.name]);
        output(helm.arg(chart.path()).arg(format!("--set=hibernated={hibernated}")), "").unwrap();
        assert_eq!(namespace.get("rdc/demo")["status"]["conditions"][0]["reason"], state);
    }
    assert!(namespace.each("pvc --selector app.kubernetes.io/instance", ".metadata.name").is_empty());
}

#[test]
#[ignore = "needs Kubernetes"]
fn editors_may_write_the_resources_and_viewers_only_read_them() {
    let namespace = Namespace::shared("roles");
    let may = |user: &str, what: &str| namespace.try_kubectl(&format!("auth can-i {what} --as {user}"), "").is_ok();
    for role in ["view", "edit", "admin"] {
        namespace.kubectl(&format!("create rolebinding {role} --clusterrole {role} --user {role}"));
        until("the binding counts", || may(role, "list redisclusters"), |&allowed| allowed);
        for writing in
            ["create redisclusters", "update redisclusters --subresource scale", "create redisclusterbackups"]
        {
            assert_eq!(may(role, writing), role != "view", "{role}: {writing}");
        }
        assert!(!may(role, "patch redisclusters --subresource status"));
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_plugin_goes_through_a_proxy_unless_told_not_to() {
    let (namespace, listener) = (Namespace::shared("proxy"), TcpListener::bind("127.0.0.1:0").unwrap());
    let proxy = format!("http://{}", listener.local_addr().unwrap());
    let status = |no_proxy: &str| {
        let mut plugin = namespace.plugin_command("status");
        output(plugin.env("HTTPS_PROXY", &proxy).env("NO_PROXY", no_proxy).env_remove("no_proxy"), "").unwrap_err()
    };
    // The proxy serves one connection, and is gone afterwards.
    let tunnel = thread::spawn(move || tunnel(listener.accept()?.0));
    assert!(status("").contains("there is no RedisCluster"));
    tunnel.join().unwrap().unwrap();
    assert!(status("127.0.0.1").contains("there is no RedisCluster"));
}

fn tunnel(mut client: TcpStream) -> io::Result<()> {
    let lines = BufReader::new(&client).lines().map_while(Result::ok);
    let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let port = request[0].strip_prefix("CONNECT 127.0.0.1:").unwrap().split(' ').next().unwrap();
    let mut server = TcpStream::connect(format!("127.0.0.1:{port}"))?;
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    let (mut from, mut to) = (server.try_clone()?, client.try_clone()?);
    thread::spawn(move || io::copy(&mut from, &mut to));
    _ = io::copy(&mut client, &mut server);
    Ok(())
}
