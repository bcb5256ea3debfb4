//! A primary without an AOF restarts empty while its follower, which has the only copy, does not answer.

use super::*;

/// Restarts the primary, and watches it for twice the node timeout. Says whether it still waits for its follower.
fn restart_and_watch(primary: &mut Node) -> bool {
    primary.kill();
    primary.add_option("cluster-node-timeout", SHORT_TIMEOUT);
    primary.launch();
    let has_stopped_waiting =
        happens_within(Duration::from_millis(2 * SHORT_TIMEOUT), || copy(primary) == CopyState::Complete);
    set_node_timeout([&*primary], LONG_TIMEOUT);
    !has_stopped_waiting
}

#[track_caller]
fn restart_and_expect_a_wait(primary: &mut Node) {
    assert!(restart_and_watch(primary), "it serves, though its follower has not answered");
    expect_copy(primary, CopyState::Recovering);
    assert_ne!(cluster_info(primary, "cluster_waiting_because"), "");
    assert_eq!(primary.run("GET {b}0"), "-CLUSTERDOWN The cluster is down");
}

#[track_caller]
fn expect_service(primary: &Node) {
    expect_copy(primary, CopyState::Complete);
    wait_until("it takes writes", || primary.run("SET {b}new 1") == "OK");
    assert_eq!(cluster_info(primary, "cluster_waiting_because"), "");
}

#[test]
fn a_follower_that_answers_late_takes_over_with_its_data() {
    let mut shard = Shard::synced(1, KEYS, "");
    shard.follower.freeze();
    restart_and_watch(&mut shard.primary);
    shard.follower.thaw();
    shard.expect_keys_after_healing(KEYS);
    assert!(is_primary(&shard.follower));
}

#[test]
fn forgetting_the_follower_ends_the_wait() {
    let mut shard = Shard::synced(1, KEYS, "");
    let follower = id(&shard.follower);
    // A refused connection is no proof that the follower's data is gone.
    shard.follower.kill();
    restart_and_expect_a_wait(&mut shard.primary);
    shard.primary.client().ok(&format!("CLUSTER FORGET {follower}"));
    expect_service(&shard.primary);
}

#[test]
fn a_forced_failover_on_the_primary_ends_the_wait() {
    let mut shard = Shard::synced(1, KEYS, "");
    shard.follower.freeze();
    restart_and_expect_a_wait(&mut shard.primary);
    shard.primary.client().ok("CLUSTER FAILOVER FORCE");
    expect_service(&shard.primary);
}

#[test]
fn a_snapshot_that_was_saved_with_no_follower_in_sight_is_not_taken_for_an_empty_one() {
    let mut shard = Shard::synced(1, 10, "--save \"3600 1\" --repl-backlog-ttl 1");
    assert!(shard.follower.terminate().success());
    wait_until("the log is no longer kept", || info(&shard.primary, "repl_backlog_active") == "0");
    fill(&shard.primary, 10..KEYS);
    assert!(shard.primary.terminate().success());
    shard.primary.launch();
    shard.follower.launch();
    shard.expect_keys_after_healing(KEYS);
}

#[test]
fn a_snapshot_from_another_shard_wipes_no_follower_whatever_its_offset() {
    let mut shard = Shard::unsynced(2, "");
    // The spare node first follows a busier shard, and saves that one's data.
    let other = &shard.others[0];
    shard.follower.client().ok(&format!("CLUSTER REPLICATE {}", id(other)));
    settle(shard.nodes());
    other.client().call(&["SET", "{a}large", &"v".repeat(4 << 20)]).unwrap();
    wait_until("it has the value", || offset(&shard.follower) == offset(other));
    shard.follower.client().ok("SAVE");

    fill(&shard.primary, 0..KEYS);
    shard.replicate();
    shard.await_complete_follower();
    shard.follower.client().ok("CLUSTER FAILOVER");
    await_primary(&shard.follower);
    shard.await_agreement();
    shard.follower.kill();
    shard.follower.launch();
    shard.expect_keys_after_healing(KEYS);
}
