//! Losing pods, hosts and whole shards.

use std::time::Duration;

use slotwise_e2e::{Namespace, json, leader, until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_cluster_whose_pods_all_return_at_long_intervals_on_new_addresses_forms_again() {
    let namespace = Namespace::shared("all-pods");
    let cluster = namespace.start(json!({}));
    let (writer, ids) = (cluster.writer(), cluster.node_ids());

    cluster.without_new_pods(|| {
        namespace.kubectl("delete pods --all");
        cluster.await_condition("Degraded", "SlotsNotServed");
        for count in [1, 3] {
            cluster.admit_pods(count);
            // Longer than any time for which a node waits, or bans another.
            std::thread::sleep(Duration::from_secs(65));
        }
    });
    cluster.assert_shape(3, 1);
    assert_eq!(cluster.node_ids(), ids);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn every_volume_can_be_replaced_in_turn() {
    let namespace = Namespace::shared("each-volume");
    let cluster = namespace.start(json!({}));
    let writer = cluster.writer();
    for pod in cluster.pods() {
        cluster.lose_volumes(&[&pod], |pod| cluster.delete_pod(pod));
        cluster.assert_shape(3, 1);
    }
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn with_two_shards_a_primary_that_keeps_crashing_is_replaced() {
    let namespace = Namespace::shared("crash-loop");
    let cluster = namespace.start(json!({"replicas": 2}));
    let (primary, follower, writer) = (cluster.primary(0), cluster.follower(0), cluster.writer());

    let kill = || (cluster.signal(&primary, "KILL").is_ok(), cluster.ask(&follower, "ROLE"));
    until("the follower leads", kill, |(_, role)| role.starts_with("master"));
    writer.assert_nothing_lost();
    cluster.assert_shape(2, 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn with_no_quorum_a_primary_that_is_only_silent_is_replaced_only_on_the_users_word() {
    let namespace = Namespace::shared("override");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 2}));
    let (primary, writer) = (cluster.primary(0), cluster.writer());
    let [lost, survivor] = [0, 1].map(|at| cluster.status()["shards"][0]["followers"][at].as_str().unwrap().to_owned());

    cluster.without_new_pods(|| {
        writer.paused(|| [&lost, &primary].into_iter().for_each(|pod| cluster.crash(pod)));
        // It asks for each of the two.
        let first = cluster.await_state("FailoverUnsafe");
        assert!(cluster.ask(&survivor, "ROLE").starts_with("slave"));
        cluster.follow_advice(&first);
        let second = || cluster.await_state("FailoverUnsafe");
        cluster.follow_advice(&until("it asks again", second, |message| message.contains(',') && *message != first));
        writer.assert_nothing_lost();
    });
    cluster.assert_shape(1, 2);
    assert!(namespace.get("rdc/demo")["metadata"]["annotations"]["slotwise.dev/accept-loss"].is_null());
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn with_no_quorum_primaries_on_a_hung_host_are_replaced_once_it_is_known_to_have_stopped() {
    for taint in ["node.kubernetes.io/out-of-service:NoExecute", "node.cloudprovider.kubernetes.io/shutdown:NoSchedule"]
    {
        let namespace = Namespace::alone(&taint[5..10]);
        // The operator must not hang with the host. The other two then have three primaries between them.
        let elsewhere =
            json!({"key": "kubernetes.io/hostname", "operator": "NotIn", "values": [leader(".spec.nodeName")]});
        let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [elsewhere]}]});
        let affinity = json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}});
        let cluster = namespace.start(json!({"writeAck": "Primary", "podTemplate": {"affinity": affinity}}));
        let weakness = cluster.await_condition("FaultTolerant", "TooManyVoters");
        let host = weakness.split_once("Node ").unwrap().1.split_once(':').unwrap().0;
        let writer = cluster.writer();

        writer.paused(|| {
            (0..3).for_each(|shard| cluster.await_caught_up(&cluster.follower(shard), &cluster.primary(shard)));
            cluster.engine(&format!("pause {host}")).unwrap();
            cluster.await_state("FailoverUnsafe");
            namespace.kubectl(&format!("taint node {host} {taint}"));
            cluster.await_condition("Degraded", "PodDown");
            cluster.engine(&format!("unpause {host}")).unwrap();
            namespace.kubectl(&format!("taint node {host} {taint}-"));
            cluster.assert_shape(3, 1);
        });
        writer.assert_nothing_lost();
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn slots_whose_every_copy_is_lost_are_served_empty_only_on_the_users_word() {
    let namespace = Namespace::shared("lost-shard");
    let cluster = namespace.start(json!({"followersPerShard": 0}));
    cluster.ask("demo-0-0", "SET b kept");

    cluster.lose_volumes(&["demo-1-0"], |pod| cluster.delete_pod(pod));
    let message = cluster.await_state("SlotsLost");
    cluster.follow_advice(&message);
    cluster.assert_shape(3, 0);
    assert_eq!(cluster.ask("demo-0-0", "GET b"), "kept");
}

#[test]
#[ignore = "needs Kubernetes"]
fn two_of_three_primaries_are_replaced_when_they_are_gone_and_not_while_they_are_only_silent() {
    let namespace = Namespace::shared("majority");
    // Both must be stopped within a node timeout. And their links must time out well before their liveness probes do,
    // or a restarted one is back to vote.
    let config = json!({"cluster-node-timeout": 15000, "repl-timeout": 10, "repl-ping-replica-period": 1});
    let cluster = namespace.start(json!({"config": config}));
    let writer = cluster.writer();
    let (primaries, followers) = ([0, 1].map(|it| cluster.primary(it)), [0, 1].map(|it| cluster.follower(it)));

    writer.paused(|| {
        primaries.iter().zip(&followers).for_each(|(primary, follower)| cluster.await_caught_up(follower, primary));
        primaries.iter().for_each(|pod| _ = cluster.signal(pod, "STOP").unwrap());
        cluster.await_state("FailoverUnsafe");
        assert!(!cluster.events().contains(&"Takeover".into()));
        cluster.lose_volumes(&[&primaries[0], &primaries[1]], |pod| cluster.crash(pod));
    });
    cluster.assert_shape(3, 1);
    assert!(cluster.events().contains(&"Takeover".into()));
    writer.assert_nothing_lost();
}
