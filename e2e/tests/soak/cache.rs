//! Clusters with no storage.

use slotwise_e2e::{Namespace, json, until};

const NEXT_IMAGE: &str = "localhost/slotwise-node:next";

#[test]
#[ignore = "needs Kubernetes"]
fn with_followers_a_cache_loses_nothing_to_a_new_image_or_a_killed_primary() {
    let namespace = Namespace::shared("cache");
    let cluster = namespace.start(json!({"replicas": 1, "storage": {"enabled": false}}));
    let writer = cluster.writer();
    assert!(namespace.each("pvc", ".metadata.name").is_empty());
    cluster.assert_setting("appendonly", "no");

    cluster.edit(json!({"image": NEXT_IMAGE}));
    let rollout = || {
        let pods = namespace.get("pods")["items"].take();
        let is_up = |pod: &&serde_json::Value| pod["status"]["containerStatuses"][0]["ready"] == true;
        let up: Vec<_> = pods.as_array().unwrap().iter().filter(is_up).collect();
        assert!(!up.is_empty(), "both pods are down");
        up.iter().filter(|pod| pod["spec"]["containers"][0]["image"] == NEXT_IMAGE).count()
    };
    until("all pods are new", rollout, |&new| new == 2);
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();

    // The container starts again in its pod, as the same node with no keys.
    let (primary, follower) = (cluster.primary(0), cluster.follower(0));
    writer.paused(|| {
        cluster.await_caught_up(&follower, &primary);
        cluster.signal(&primary, "KILL").unwrap();
        cluster.await_primary(0, &follower);
    });
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn with_no_followers_a_rollout_waits_for_the_override_and_a_lost_shard_is_served_again_unasked() {
    let namespace = Namespace::shared("bare-cache");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0, "storage": {"enabled": false}}));
    let (writer, pods) = (cluster.writer(), cluster.pod_uids());
    assert!(cluster.try_edit(json!({"hibernated": true})).unwrap_err().contains("would lose all its keys"));
    assert!(cluster.try_edit(json!({"storage": {"enabled": true}})).unwrap_err().contains("spec.storage.enabled"));

    cluster.edit(json!({"image": NEXT_IMAGE}));
    let message = cluster.await_state("RestartUnsafe");
    writer.assert_nothing_lost();
    assert_eq!(cluster.pod_uids(), pods);
    cluster.follow_advice(&message);
    cluster.assert_shape(1, 0);
    assert_eq!(namespace.each("pods", ".spec.containers[0].image"), [NEXT_IMAGE]);

    cluster.without_new_pods(|| {
        namespace.kubectl("delete pods --all");
        cluster.await_condition("Degraded", "SlotsNotServed");
    });
    cluster.assert_shape(1, 0);
    writer.assert_writing();
}
