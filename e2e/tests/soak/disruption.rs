//! Evictions, placement, and what happens to the operator itself.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, Namespace, eventually, json, operator, until};

fn hosts(cluster: &Cluster, pods: impl IntoIterator<Item = String>) -> usize {
    pods.into_iter().map(|pod| cluster.host(&pod)).collect::<BTreeSet<_>>().len()
}

#[test]
#[ignore = "needs Kubernetes"]
fn evicting_every_pod_at_once_leaves_each_shard_a_copy_and_ends() {
    let namespace = Namespace::shared("evict");
    let cluster = namespace.start(json!({"replicas": 2}));
    let writer = cluster.writer();
    // The budgets of shards from before and after a change of size are both tried.
    cluster.scale(3);
    cluster.await_ready();
    let allowed = || namespace.each("poddisruptionbudgets", ".status.disruptionsAllowed");
    until("each shard can spare a pod", allowed, |allowed| allowed == &["1"; 3]);
    let pairs: Vec<_> = (0..3).map(|shard| (cluster.primary(shard), cluster.follower(shard))).collect();

    cluster.without_new_pods(|| {
        for (primary, follower) in &pairs {
            cluster.evict(primary).unwrap();
            assert!(cluster.evict(follower).unwrap_err().contains("disruption budget"));
        }
        until("the primaries have left", || cluster.pods().len(), |&pods| pods == 3);
        writer.assert_nothing_lost();
    });
    let before = cluster.pod_uids();
    for (_, follower) in &pairs {
        eventually("the budget allows it", || cluster.evict(follower));
    }
    until("all are replaced", || cluster.pod_uids(), |now| now.len() == 6 && now != &before);
    until("all are ready", allowed, |allowed| allowed == &["1"; 3]);
    cluster.assert_shape(3, 1);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn copies_sit_in_separate_zones_and_no_zone_keeps_most_primaries() {
    expect_spread(&Namespace::alone("spread"));
}

#[test]
#[ignore = "needs Kubernetes"]
fn without_zones_copies_and_primaries_are_spread_over_hosts() {
    const LABEL: &str = "topology.kubernetes.io/zone";
    let namespace = Namespace::alone("no-zones");
    let workers = format!("nodes --selector {LABEL}");
    let zones = namespace.each(&workers, r".metadata.labels.topology\.kubernetes\.io/zone");
    let hosts = namespace.each(&workers, ".metadata.name");

    namespace.kubectl(&format!("label {workers} {LABEL}-"));
    let outcome = catch_unwind(AssertUnwindSafe(|| expect_spread(&namespace)));
    for (host, zone) in hosts.iter().zip(zones) {
        namespace.kubectl(&format!("label node/{host} {LABEL}={zone}"));
    }
    outcome.unwrap();
}

/// Each zone has one host.
fn expect_spread(namespace: &Namespace) {
    let cluster = namespace.start(json!({}));
    for shard in 0..3 {
        assert_eq!(hosts(&cluster, [cluster.primary(shard), cluster.follower(shard)]), 2);
    }
    let spread = || hosts(&cluster, (0..3).map(|shard| cluster.primary(shard)));
    let before = spread();

    cluster.edit(json!({"paused": true}));
    cluster.await_ready();
    for shard in 0..3 {
        let follower = cluster.follower(shard);
        if spread() == before {
            cluster.ask(&follower, "CLUSTER FAILOVER");
            cluster.await_primary(shard, &follower);
        }
    }
    cluster.edit(json!({"paused": false}));
    cluster.assert_shape(3, 1);
    assert_eq!(spread(), before);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_new_operator_takes_the_lease_and_writes_nothing_to_a_cluster_at_rest() {
    let namespace = Namespace::alone("upgrade");
    let cluster = namespace.start(json!({"replicas": 1, "resources": {"limits": {"cpu": "0.5"}}}));
    let versions = || namespace.each("rdc,pods,services,configmaps,secrets,pvc", ".metadata.resourceVersion");
    let (before, events) = (versions(), cluster.events());

    operator("rollout restart deployment/slotwise-operator");
    operator("rollout status deployment/slotwise-operator");
    // An operator that has made a whole new cluster has also looked at the old one.
    namespace
        .apply(&json!({
            "apiVersion": "slotwise.dev/v1alpha1",
            "kind": "RedisCluster",
            "metadata": {"name": "witness"},
            "spec": {"replicas": 1, "followersPerShard": 0},
        }))
        .unwrap();
    namespace.kubectl("wait rdc/witness --for condition=Ready --timeout 5m");
    let after = versions();
    assert!(before.iter().all(|version| after.contains(version)), "{before:?} became {after:?}");
    assert_eq!(namespace.each("events --field-selector involvedObject.name=demo", ".reason"), events);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_primary_cannot_be_evicted_while_its_follower_syncs() {
    let namespace = Namespace::shared("slow-sync");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let writer = cluster.writer();

    cluster.ask("demo-0-0", "CONFIG SET repl-diskless-sync yes rdb-key-save-delay 200000");
    cluster.edit(json!({"followersPerShard": 1}));
    cluster.await_state("WaitingForSync");
    assert!(cluster.evict("demo-0-0").unwrap_err().contains("disruption budget"));

    cluster.ask("demo-0-0", "CONFIG SET rdb-key-save-delay 0");
    cluster.ask("demo-0-0", "CLIENT KILL TYPE replica");
    eventually("the budget allows it", || cluster.evict("demo-0-0"));
    cluster.await_primary(0, "demo-0-1");
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_evicted_primary_hands_over_while_the_operator_is_stopped() {
    let namespace = Namespace::alone("no-operator");
    let cluster = namespace.start(json!({}));
    let (primary, follower, writer) = (cluster.primary(0), cluster.follower(0), cluster.writer());

    // The evicted pod stays away, or the operator might give it the shard back at once to spread the primaries.
    cluster.without_new_pods(|| {
        operator("scale deployment/slotwise-operator --replicas 0");
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            until("the operator has stopped", || operator("get pods --output name"), String::is_empty);
            eventually("the budget allows it", || cluster.evict(&primary));
            until("the follower leads", || cluster.ask(&follower, "ROLE"), |role| role.starts_with("master"));
            writer.assert_nothing_lost();
            until(
                "the plugin doubts the status",
                || namespace.plugin("status").unwrap(),
                |it| it.starts_with("demo: Stale"),
            );
        }));
        operator("scale deployment/slotwise-operator --replicas 2");
        outcome.unwrap();
        cluster.await_primary(0, &follower);
    });
    cluster.assert_shape(3, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_load_that_outlasts_the_liveness_probe_causes_no_restart() {
    let namespace = Namespace::shared("slow-load");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0}));
    let writer = cluster.writer();

    writer.paused(|| {
        // The writer's first 3,000 keys then take 75 s, and the probe gives up after 60.
        cluster.edit(json!({"config": {"key-load-delay": 25000}}));
        cluster.await_ready();
        cluster.delete_pod("demo-0-0");
        let began = Instant::now();
        let reply = || cluster.try_ask("demo-0-0", "GET a").unwrap_or_else(|error| error);
        until("it is loading", reply, |reply| reply.contains("LOADING"));
        eventually("it has loaded", || cluster.try_ask("demo-0-0", "GET a"));
        assert!(began.elapsed() > Duration::from_secs(70), "the load was too short to show anything");
    });
    assert_eq!(cluster.pod_field("demo-0-0", ".status.containerStatuses[0].restartCount"), "0");
    writer.assert_nothing_lost();
}
