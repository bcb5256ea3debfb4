//! TLS, users and the NetworkPolicy.

use slotwise_e2e::{Authority, Issued, Namespace, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_forms_and_replicates_under_tls_once_its_secret_is_good() {
    let namespace = Namespace::shared("tls");
    let (authority, tls) = (Authority::generate(), json!({"secretName": "certs", "clientCertificates": "Required"}));
    let cluster = namespace.apply_cluster(json!({"replicas": 1, "followersPerShard": 0, "tls": tls})).unwrap();
    assert!(cluster.await_state("CannotReconcile").contains("spec.tls: Secret certs: it does not exist"));
    let issued = authority.issue();
    namespace.set_certificates("certs", &issued);
    cluster.await_ready();

    assert!(cluster.try_ask("demo-0-0", "PING").is_err());
    let stranger = Issued { authority: authority.pem(), ..Authority::generate().issue() };
    namespace.connect_with(Some(&stranger));
    assert!(cluster.try_ask("demo-0-0", "PING").is_err());
    namespace.connect_with(Some(&authority.issue()));
    let writer = cluster.writer();

    // The new pod starts, though the user's Secret is bad by then.
    namespace.set_certificates("certs", &stranger);
    cluster.edit(json!({"followersPerShard": 1}));
    assert!(cluster.await_state("InvalidSecret").contains("not signed by the authority"));
    namespace.set_certificates("certs", &issued);
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();

    cluster.assert_setting("cluster-secret", &cluster.cluster_secret());
    assert!(cluster.try_edit(json!({"tls": null})).unwrap_err().contains("only while the state is Hibernated"));
    cluster.assert_no_leak(&[issued.key.lines().nth(1).unwrap()]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn users_are_applied_live_outlast_a_restart_and_rotate() {
    let namespace = Namespace::shared("users");
    let users = |commands: &[&str]| {
        let user =
            json!({"name": "app", "passwordSecrets": [{"name": "app"}], "commands": commands, "keys": ["app:*"]});
        json!({"users": [user]})
    };
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let as_app =
        |password: &str, command: &str| cluster.try_ask("demo-0-0", &format!("--user app -a {password} {command}"));
    let pods = cluster.pod_uids();

    cluster.edit(users(&["+@read", "+set", "+ping"]));
    assert!(cluster.await_state("InvalidSecret").contains("app: Secret app: it does not exist"));
    let first = "first-s3cret\n+@all\nuser\tevil\ton\tnopass";
    namespace.set_secret("app", json!({"password": first}));
    cluster.await_ready();
    assert_eq!(as_app(first, "SET app:1 a").unwrap(), "OK");
    for forbidden in ["SET other a", "DEL app:1"] {
        assert!(as_app(first, forbidden).unwrap_err().contains("NOPERM"));
    }

    namespace.set_secret("app", json!({"password": "second-s3cret"}));
    until(
        "the file has the new password",
        || cluster.events(),
        |all| all.iter().filter(|it| *it == "SaveUsers").count() == 3,
    );
    assert_eq!(as_app("second-s3cret", "GET app:1").unwrap(), "a");
    assert!(as_app(first, "GET app:1").unwrap_err().contains("WRONGPASS"));
    assert_eq!(cluster.pod_uids(), pods);

    // A rule that nodes refuse never reaches their file. With the operator paused, only that file can bring the user.
    cluster.edit(users(&["+nosuch"]));
    assert!(cluster.await_condition("Degraded", "StepFailed").contains("'+nosuch'"));
    cluster.edit(json!({"paused": true}));
    cluster.await_state("Paused");
    cluster.delete_pod("demo-0-0");
    until("the pod is back", || namespace.each("pods", ".status.containerStatuses[0].ready"), |it| it == &["true"]);
    assert_eq!(as_app("second-s3cret", "GET app:1").unwrap(), "a");
    assert_eq!(cluster.ask("demo-0-0", "ACL USERS"), "app\ndefault");

    cluster.edit(json!({"paused": false, "users": null}));
    cluster.await_ready();
    assert_eq!(cluster.ask("demo-0-0", "ACL USERS"), "default");
    cluster.assert_no_leak(&["s3cret"]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_network_policy_follows_the_spec() {
    let namespace = Namespace::shared("policy");
    let clients = |clients| json!({"hibernated": true, "networkPolicy": {"clients": clients}});
    let shop = json!({"podSelector": {"matchLabels": {"app": "shop"}}});
    let cluster = namespace.apply_cluster(clients(json!([shop]))).unwrap();
    cluster.await_state("Hibernated");
    let callers = namespace.get("networkpolicy/demo")["spec"]["ingress"][1]["from"].take();
    assert_eq!(callers[0]["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"], "slotwise-system");
    assert_eq!(callers[1], shop);

    cluster.edit(clients(json!([{"ipBlock": {"cidr": "everywhere"}}])));
    cluster.edit(json!({"hibernated": false, "replicas": 1, "followersPerShard": 0}));
    assert!(cluster.await_state("InvalidNetworkPolicy").contains("everywhere"));
    cluster.edit(json!({"networkPolicy": null}));
    cluster.await_ready();
    assert!(namespace.each("networkpolicies", ".metadata.name").is_empty());
}
