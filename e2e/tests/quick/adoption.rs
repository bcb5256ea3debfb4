//! Taking over from real clusters of Redis and Valkey, under load.

use slotwise_e2e::{Cluster, Namespace, Writer, json, own_ip, until};
use slotwise_testkit::cluster::form;
use slotwise_testkit::{Node, Program};

const PASSWORD: &str = "old-s3cret";

fn ask(node: &Node, line: &str) -> String {
    node.client().pipeline([format!("AUTH {PASSWORD}"), line.into()]).remove(1)
}

fn primaries(old: &[Node]) -> usize {
    old.iter().filter(|node| ask(node, "ROLE").starts_with("[master")).count()
}

/// Three old shards, and ours following them.
fn begin(
    namespace: &Namespace,
    program: Program,
    old_nodes: usize,
    followers: usize,
) -> (Vec<Node>, Cluster<'_>, Writer) {
    let ip = own_ip();
    let options =
        format!("--bind 127.0.0.1 {ip} --cluster-announce-ip {ip} --cluster-enabled yes --repl-diskless-sync-delay 0");
    let old = form(
        (0..old_nodes).map(|_| Node::start_program(program, &format!("{options} --protected-mode no"))).collect(),
        3,
    );
    old.iter().for_each(|node| node.client().ok(&format!("CONFIG SET requirepass {PASSWORD}")));
    namespace.set_secret("old", json!({"password": PASSWORD}));
    let address = format!("{ip}:{}", old[0].port());
    let spec =
        json!({"followersPerShard": followers, "passwordSecret": {"name": "old"}, "adopt": {"address": address}});
    let cluster = namespace.apply_cluster(spec).unwrap();
    let writer = cluster.writer_at(&address);

    assert!(cluster.await_state("CannotAdopt").contains("set its masterauth"));
    old.iter().for_each(|node| assert_eq!(ask(node, &format!("CONFIG SET masterauth {PASSWORD}")), "OK"));
    cluster.follow_advice_by_plugin(&cluster.await_state("Following"));
    cluster.await_state("TookOver");
    assert_eq!(primaries(&old), 0);
    writer.assert_nothing_lost();
    (old, cluster, writer)
}

fn finish(old: Vec<Node>, cluster: &Cluster, writer: &Writer, followers: usize) {
    cluster.edit(json!({"adopt": {"stage": "Finish"}}));
    cluster.assert_shape(3, followers);
    cluster.assert_setting("cluster-adopting", "no");
    assert!(cluster.try_edit(json!({"adopt": {"stage": "Follow"}})).unwrap_err().contains("no way back"));
    writer.redirect(cluster);
    drop(old);
    cluster.edit(json!({"adopt": null}));
    cluster.await_ready();
    writer.assert_nothing_lost();
    cluster.assert_no_leak(&[]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn redis_is_adopted_with_no_lost_write() {
    let namespace = Namespace::shared("adopt-redis");
    let (old, cluster, writer) = begin(&namespace, Program::Redis, 6, 1);
    assert!(cluster.try_edit(json!({"adopt": null})).unwrap_err().contains("only once the adoption is finished"));
    assert!(cluster.try_ask("demo-0-0", "-c HEXPIRE a 9 FIELDS 1 b").unwrap_err().contains("cluster-adopting"));
    finish(old, &cluster, &writer, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_adoption_of_valkey_is_rolled_back_and_then_made_for_good() {
    let namespace = Namespace::shared("adopt-valkey");
    let (old, cluster, writer) = begin(&namespace, Program::Valkey, 3, 0);
    namespace.plugin("adopt demo roll-back").unwrap();
    cluster.await_state("RolledBack");
    assert_eq!(primaries(&old), 3);
    assert!(old.iter().all(|node| ask(node, "CLUSTER NODES").lines().count() == 3));
    assert_eq!(cluster.ask("demo-0-0", "DBSIZE"), "0");
    writer.assert_nothing_lost();

    namespace.plugin("adopt demo take-over").unwrap();
    cluster.await_state("TookOver");
    until("the old nodes follow", || primaries(&old), |count| *count == 0);
    finish(old, &cluster, &writer, 0);
}
