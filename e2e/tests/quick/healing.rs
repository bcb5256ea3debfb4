//! Faults that a cluster gets over unaided.

use std::panic::{AssertUnwindSafe, catch_unwind};

use slotwise_e2e::{Namespace, json, leader, until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_killed_primary_is_replaced_by_its_follower_and_returns_under_the_same_id() {
    let namespace = Namespace::shared("kill");
    let cluster = namespace.start(json!({}));
    let (primary, follower) = (cluster.primary(1), cluster.follower(1));
    let (writer, id) = (cluster.writer(), cluster.node_id(&primary));

    cluster.without_new_pods(|| {
        writer.paused(|| {
            cluster.await_caught_up(&follower, &primary);
            cluster.crash(&primary);
        });
        cluster.await_primary(1, &follower);
        cluster.await_condition("Degraded", "PodDown");
        writer.assert_nothing_lost();
    });
    cluster.assert_shape(3, 1);
    assert_eq!(cluster.node_id(&primary), id);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_single_shard_survives_losing_the_volume_of_its_primary_and_then_of_its_follower() {
    let namespace = Namespace::shared("lost-volume");
    let cluster = namespace.start(json!({"replicas": 1}));
    let (primary, follower, writer) = (cluster.primary(0), cluster.follower(0), cluster.writer());

    writer.paused(|| {
        cluster.await_caught_up(&follower, &primary);
        cluster.lose_volumes(&[&primary], |pod| cluster.crash(pod));
    });
    cluster.assert_shape(1, 1);
    assert_eq!(cluster.primary(0), follower);

    cluster.lose_volumes(&[&primary], |pod| cluster.delete_pod(pod));
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn slots_that_were_left_half_moved_or_unowned_are_mended() {
    let namespace = Namespace::shared("half-moved");
    let cluster = namespace.start(json!({"replicas": 2, "followersPerShard": 0}));
    let (source, target, writer) = ("demo-0-0", "demo-1-0", cluster.writer());
    for key in ["{b}moved", "{b}left"] {
        cluster.ask(source, &format!("SET {key} here"));
    }
    let slot = cluster.ask(source, "CLUSTER KEYSLOT b");

    cluster.edit(json!({"paused": true}));
    cluster.await_ready();
    cluster.ask(target, &format!("CLUSTER SETSLOT {slot} IMPORTING {}", cluster.node_id(source)));
    cluster.ask(source, &format!("CLUSTER SETSLOT {slot} MIGRATING {}", cluster.node_id(target)));
    cluster.ask(source, &format!("MIGRATE {} 6379 {{b}}moved 0 30000 AUTH {}", cluster.ip(target), cluster.password()));
    cluster.ask(source, "CLUSTER DELSLOTS 1 2 3");
    cluster.edit(json!({"paused": false}));

    cluster.assert_shape(2, 0);
    let read = cluster.redis_cli(&format!("-c -h {} MGET {{b}}moved {{b}}left", cluster.address())).unwrap();
    assert_eq!(read, "here\nhere");
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn by_default_one_shard_loses_no_write_to_a_frozen_follower_or_a_crashed_primary() {
    let namespace = Namespace::shared("write-ack");
    let cluster = namespace.start(json!({"replicas": 1}));
    let (primary, follower, writer) = (cluster.primary(0), cluster.follower(0), cluster.writer());
    let await_in_sync = |count: &str| {
        let line = format!("cluster_in_sync_followers:{count}");
        until("the in-sync set has changed", || cluster.ask(&primary, "CLUSTER INFO"), |info| info.contains(&line));
    };

    await_in_sync("1");
    cluster.signal(&follower, "STOP").unwrap();
    until("the primary has the casting vote", || cluster.events(), |events| events.contains(&"BreakTie".into()));
    writer.assert_nothing_lost();
    cluster.signal(&follower, "CONT").unwrap();
    await_in_sync("1");
    until(
        "the vote is back",
        || namespace.get("configmap/demo-casting-vote"),
        |record| record["data"]["holder"].is_null(),
    );

    cluster.lose_volumes(&[&primary], |pod| cluster.crash(pod));
    cluster.assert_shape(1, 1);
    assert_eq!(cluster.primary(0), follower);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_stale_follower_is_not_promoted_when_another_clusters_pod_has_its_dead_primarys_address() {
    let namespace = Namespace::alone("reused-address");
    // Neither the operator nor the other cluster must hang with the primary's Kubernetes Node.
    let spared = leader(".spec.nodeName");
    let placed = |operator: &str| {
        let rule = json!({"key": "kubernetes.io/hostname", "operator": operator, "values": [spared]});
        let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [rule]}]});
        json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}})
    };
    namespace.set_secret("shared", json!({"password": "shared-s3cret"}));
    let password = json!({"name": "shared"});
    let spec = json!({"replicas": 1, "followersPerShard": 0, "passwordSecret": password, "podTemplate": placed("In")});
    let (version, metadata) = ("slotwise.dev/v1alpha1", json!({"name": "other"}));
    namespace
        .apply(&json!({"apiVersion": version, "kind": "RedisCluster", "metadata": metadata, "spec": spec}))
        .unwrap();
    let cluster = namespace.start(json!({
        "replicas": 1,
        "passwordSecret": password,
        "podTemplate": placed("NotIn"),
        "config": {"repl-timeout": 10, "repl-ping-replica-period": 1},
    }));
    namespace.kubectl("wait rdc/other --for condition=Ready --timeout 10m");
    let (primary, follower, writer) = (cluster.primary(0), cluster.follower(0), cluster.writer());
    let (host, ip, id) = (cluster.host(&primary), cluster.ip(&primary), cluster.node_id(&primary));
    assert_ne!(host, cluster.host(&follower));

    let cluster_info = || cluster.ask(&primary, "CLUSTER INFO");
    until("the follower is in sync", cluster_info, |info| info.contains("cluster_in_sync_followers:1"));
    cluster.signal(&follower, "STOP").unwrap();
    until("the primary has the casting vote", || cluster.events(), |events| events.contains(&"BreakTie".into()));
    writer.assert_writing();

    cluster.engine(&format!("pause {host}")).unwrap();
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        cluster.signal(&follower, "CONT").unwrap();
        cluster.list_address(&primary, &cluster.ip("other-0-0"));
        let question = || cluster.await_state("FailoverUnsafe");
        until("the other node is named", question, |message| message.contains("another node, other-0-0."));
        assert!(cluster.ask(&follower, "ROLE").starts_with("slave"));
        let claim = namespace.get(&format!("pvc/data-{primary}"));
        assert_eq!(claim["metadata"]["annotations"]["slotwise.dev/node-id"], id.as_str());
        cluster.list_address(&primary, &ip);
    }));
    cluster.engine(&format!("unpause {host}")).unwrap();
    outcome.unwrap();
    cluster.await_ready();
    assert!(!cluster.events().contains(&"Takeover".into()));
    writer.assert_nothing_lost();
}
