//! Scaling that is interrupted, reverted or refused.

use slotwise_e2e::{Cluster, Namespace, json, operator, until};

fn await_another_move(cluster: &Cluster) {
    let moves = || cluster.events().iter().filter(|reason| *reason == "MoveSlots").count();
    let before = moves();
    until("slots move", moves, |&now| now > before);
}

/// An atomic move of a few keys is over before it can be interrupted, so each key is made to take 5 ms.
fn slow_down(cluster: &Cluster, pods: &[&str]) {
    for pod in pods {
        cluster.ask(pod, "CONFIG SET rdb-key-save-delay 5000");
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_reshard_ends_though_the_operator_the_source_and_the_target_are_restarted() {
    let namespace = Namespace::alone("interrupt");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let writer = cluster.writer();

    slow_down(&cluster, &["demo-0-0"]);
    cluster.scale(4);
    await_another_move(&cluster);
    operator("delete pods --all");
    namespace.kubectl("delete pod/demo-0-0 pod/demo-1-0");
    cluster.assert_shape(4, 0);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_drain_can_be_reverted_and_a_shard_that_returns_starts_empty() {
    let namespace = Namespace::shared("revert");
    let cluster = namespace.start(json!({"replicas": 2}));
    let (writer, old_id) = (cluster.writer(), cluster.node_id("demo-1-0"));
    let redis = |command: &str| cluster.redis_cli(&format!("-c -h {} {command}", cluster.address())).unwrap();
    redis("SET a doomed");

    slow_down(&cluster, &["demo-1-0", "demo-1-1"]);
    cluster.scale(1);
    cluster.await_state("MovingSlots");
    cluster.scale(2);
    cluster.assert_shape(2, 1);

    cluster.scale(1);
    cluster.assert_shape(1, 1);
    assert_eq!(redis("DEL a"), "1");
    cluster.scale(2);
    cluster.assert_shape(2, 1);
    assert_eq!(redis("EXISTS a"), "0");
    assert!(!cluster.node_ids().contains(&old_id));
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn scaling_in_is_refused_where_the_keys_would_not_fit() {
    let namespace = Namespace::shared("full");
    let cluster = namespace.start(json!({"replicas": 2, "followersPerShard": 0, "config": {"maxmemory": "64mb"}}));
    cluster.ask("demo-0-0", "SETRANGE b 30000000 x");
    cluster.ask("demo-1-0", "SETRANGE a 30000000 x");

    cluster.scale(1);
    cluster.await_state("NotEnoughMemory");
    assert!(!cluster.events().contains(&"MoveSlots".into()));

    cluster.edit(json!({"config": {"maxmemory": "256mb"}}));
    cluster.assert_shape(1, 0);
    assert_eq!(cluster.ask("demo-0-0", "STRLEN a"), "30000001");
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_target_that_refuses_a_move_is_named_in_a_condition_and_an_event() {
    let namespace = Namespace::shared("refused");
    let cluster = namespace.start(json!({"replicas": 2, "followersPerShard": 0}));
    let writer = cluster.writer();

    // The operator cannot foresee that the target will refuse a second library with the same function.
    for (pod, library) in [("demo-0-0", "first"), ("demo-1-0", "second")] {
        cluster.load_library(pod, &format!("#!lua name={library}\nredis.register_function('same', function() end)"));
    }
    cluster.scale(1);
    let message = cluster.await_condition("Degraded", "MoveFailed");
    assert!(message.contains("demo-0-0") && message.contains("function libraries"), "{message}");
    until("there is an event", || cluster.events(), |all| all.contains(&"MoveFailed".into()));
    cluster.ask("demo-0-0", "FUNCTION FLUSH");
    cluster.assert_shape(1, 0);
    writer.assert_nothing_lost();
}
