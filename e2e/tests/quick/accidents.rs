//! Everyday slips with kubectl.

use slotwise_e2e::{Cluster, Namespace, json, operator, until};

fn volume_uids(cluster: &Cluster) -> Vec<String> {
    cluster.namespace.each("pvc", ".metadata.uid")
}

fn await_new(what: &str, old: &[String], uids: impl FnMut() -> Vec<String>) {
    until(what, uids, |now| now.len() == old.len() && now.iter().all(|uid| !old.contains(uid)));
}

#[test]
#[ignore = "needs Kubernetes"]
fn deleted_pvcs_keep_their_pods_from_hibernating_until_they_are_replaced() {
    let namespace = Namespace::shared("deleted-pvcs");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let writer = cluster.writer();
    let (pods, volumes) = (cluster.pod_uids(), volume_uids(&cluster));
    namespace.kubectl("delete pvc --all --wait=false");
    assert!(cluster.await_condition("Degraded", "VolumeBeingDeleted").contains("demo-0-0"));
    until("evictions are off", || namespace.each("pdb", ".status.disruptionsAllowed"), |allowed| allowed == &["0"]);
    assert!(cluster.evict("demo-0-0").unwrap_err().contains("disruption budget"));
    writer.paused(|| {
        cluster.edit(json!({"hibernated": true}));
        assert!(cluster.await_state("VolumeBeingDeleted").contains("Raise spec.followersPerShard"));
        assert_eq!(cluster.pod_uids(), pods);
        cluster.edit(json!({"followersPerShard": 1}));
        cluster.await_state("Hibernated");
        assert!(!volume_uids(&cluster).contains(&volumes[0]));
        cluster.edit(json!({"hibernated": false}));
        cluster.assert_shape(1, 1);
    });
    writer.assert_nothing_lost();

    let volumes = volume_uids(&cluster);
    namespace.kubectl("delete pvc --all --wait=false");
    await_new("both PVCs are replaced", &volumes, || volume_uids(&cluster));
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn labels_owners_and_selectors_are_put_back_and_a_rollout_restart_works() {
    let namespace = Namespace::shared("labels");
    let user = json!({"runAsUser": 1234, "runAsGroup": 1234, "runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    let cluster = namespace.start(json!({"replicas": 1, "podTemplate": {"securityContext": user}}));
    let writer = cluster.writer();
    let pods = cluster.pod_uids();

    let owned =
        "statefulset/demo-0 pdb/demo-0 service/demo secret/demo-node-secrets secret/demo-auth-history secret/demo-auth";
    let disown = json!({"metadata": {"ownerReferences": null}});
    writer.paused(|| {
        cluster.while_paused(|| {
            namespace.kubectl(&format!("label {owned} pvc/data-demo-0-0 pod/demo-0-1 slotwise.dev/cluster-"));
            namespace.kubectl(&format!("patch {owned} --type merge --patch {disown}"));
            namespace
                .kubectl(&format!("patch service/demo --patch {}", json!({"spec": {"selector": {"app": "other"}}})));
        });
        cluster.await_ready();
    });
    assert_eq!(namespace.each(owned, ".metadata.ownerReferences[0].name"), ["demo"; 6]);
    assert_eq!(namespace.each("pods,pvc --selector slotwise.dev/cluster=demo", ".metadata.name").len(), 4);
    assert_eq!(namespace.get("service/demo")["spec"]["selector"], json!({"slotwise.dev/cluster": "demo"}));
    assert_eq!(cluster.pod_uids(), pods);

    namespace.kubectl("rollout restart statefulset/demo-0");
    await_new("both pods are replaced", &pods, || cluster.pod_uids());
    cluster.assert_shape(1, 1);
    cluster.assert_never_degraded();
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_sidecar_that_crashes_is_named_and_a_cluster_that_is_applied_again_at_once_is_a_new_one() {
    let namespace = Namespace::shared("again");
    let mut spec = json!({"replicas": 1, "followersPerShard": 0, "storage": {"whenDeleted": "Delete"}});
    let cluster = namespace.start(spec.clone());
    let first_id = cluster.status()["clusterId"].take();
    let hold = |finalizers| {
        let patch = json!({"metadata": {"finalizers": finalizers}});
        namespace.kubectl(&format!("patch pvc/data-demo-0-0 --type merge --patch {patch}"));
    };
    hold(json!(["example.com/slow"]));
    // A reconcile is under way, and will try to write its status.
    cluster.signal("demo-0-0", "STOP").unwrap();
    cluster.edit(json!({"config": {"timeout": 1000}}));
    namespace.kubectl("delete rdc/demo");

    let rights = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    let image = "localhost/slotwise-node:next";
    let sidecar =
        json!({"name": "agent", "image": image, "args": ["--no-such-setting", "1"], "securityContext": rights});
    spec["podTemplate"] = json!({"containers": [sidecar]});
    namespace.apply_cluster(spec).unwrap();
    // The pod is gone already if its grace period has passed.
    _ = cluster.signal("demo-0-0", "CONT");
    until("it waits", || cluster.await_state("WaitingForPods"), |message| message.contains("still being deleted"));
    hold(json!(null));
    assert!(cluster.await_condition("Degraded", "SidecarNotReady").contains("its container agent is not"));
    cluster.edit(json!({"podTemplate": null}));
    cluster.assert_shape(1, 0);
    assert_ne!(cluster.status()["clusterId"], first_id);
}

#[test]
#[ignore = "needs Kubernetes"]
fn deleted_secrets_come_back_as_they_were_or_the_way_back_is_named() {
    let namespace = Namespace::alone("lost-secrets");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let (password, bus_secret) = (cluster.password(), cluster.cluster_secret());
    let secrets = || namespace.each("secrets", ".metadata.name").len();
    namespace.kubectl("delete secrets --all --wait=false");
    until("they are back", secrets, |&count| count == 3);
    assert_eq!(cluster.password(), password);
    assert_eq!(cluster.cluster_secret(), bus_secret);

    let replicas = operator("get deployment/slotwise-operator --output jsonpath={.spec.replicas}");
    operator("scale deployment/slotwise-operator --replicas 0");
    until("the operator is gone", || operator("get pods --output name"), String::is_empty);
    namespace.kubectl("delete secrets --all");
    operator(&format!("scale deployment/slotwise-operator --replicas {replicas}"));
    assert!(cluster.await_state("SecretLost").contains("kubectl create secret generic demo-auth"));
    assert_eq!(secrets(), 0);
    // As `echo` makes it.
    namespace.set_secret("demo-auth", json!({"password": format!("{password}\n")}));
    cluster.assert_shape(1, 0);
}
