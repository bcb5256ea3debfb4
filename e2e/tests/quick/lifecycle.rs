//! Making, resizing and deleting a cluster.

use slotwise_e2e::{Namespace, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn scaling_out_and_in_loses_no_write() {
    let namespace = Namespace::shared("scale");
    let cluster = namespace.start(json!({}));
    cluster.assert_shape(3, 1);
    let writer = cluster.writer();

    for shards in [5, 3] {
        cluster.scale(shards);
        cluster.assert_shape(shards, 1);
        writer.assert_nothing_lost();
    }
    assert_eq!(namespace.each("pvc", ".metadata.name").len(), 6);
    assert!(cluster.events().contains(&"MoveSlots".into()));
    cluster.assert_never_degraded();
}

#[test]
#[ignore = "needs Kubernetes"]
fn followers_come_and_go_and_a_primary_hands_over_before_it_is_removed() {
    let namespace = Namespace::shared("followers");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let writer = cluster.writer();
    cluster.edit(json!({"followersPerShard": 2}));
    cluster.assert_shape(1, 2);

    cluster.ask("demo-0-2", "CLUSTER FAILOVER");
    cluster.await_primary(0, "demo-0-2");
    cluster.edit(json!({"followersPerShard": 0}));
    cluster.assert_shape(1, 0);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn deleting_leaves_only_the_volumes_and_a_smaller_cluster_takes_them_up() {
    let namespace = Namespace::shared("delete");
    let cluster = namespace.start(json!({"replicas": 2, "followersPerShard": 0}));
    let writer = cluster.writer();
    let kinds =
        "pods,statefulsets,services,secrets,configmaps,poddisruptionbudgets,pvc --selector slotwise.dev/cluster";
    let left = || namespace.each(kinds, ".metadata.name");

    namespace.kubectl("delete rdc/demo");
    until("only the volumes are left", left, |left| left == &["data-demo-0-0", "data-demo-1-0"]);

    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0, "storage": {"whenDeleted": "Delete"}}));
    writer.redirect(&cluster);
    cluster.assert_shape(1, 0);
    writer.assert_nothing_lost();

    namespace.kubectl("delete rdc/demo");
    until("nothing is left", left, Vec::is_empty);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_paused_cluster_is_left_alone_and_a_hibernated_one_wakes_with_its_keys() {
    let namespace = Namespace::shared("hibernate");
    let cluster = namespace.start(json!({"replicas": 2}));
    let (writer, ids) = (cluster.writer(), cluster.node_ids());

    cluster.edit(json!({"paused": true, "hibernated": true}));
    cluster.await_state("Paused");
    assert_eq!(namespace.each("statefulsets", ".spec.replicas"), ["2", "2"]);

    cluster.edit(json!({"paused": false}));
    cluster.await_state("Hibernated");
    assert!(cluster.pods().is_empty());

    cluster.edit(json!({"hibernated": false}));
    cluster.assert_shape(2, 1);
    assert_eq!(cluster.node_ids(), ids);
    writer.assert_nothing_lost();
    cluster.assert_never_degraded();
}
