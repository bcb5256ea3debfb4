//! A node that has its data in memory, but not in an AOF that a restart would load.

use super::*;
use crate::cluster::moves::{newest, order};

/// With this pause after each key, in microseconds, an AOF's base is not finished while a test lasts.
const ENDLESS_BASE: &str = "CONFIG SET rdb-key-save-delay 1000000000";

/// The follower has all the keys from a full sync, and is still writing them as the base of its AOF.
fn follower_without_base() -> Shard {
    let shard = Shard::unsynced(1, AOF);
    fill(&shard.primary, 0..KEYS);
    shard.follower.client().ok(ENDLESS_BASE);
    shard.replicate();
    wait_until("it has loaded the snapshot", || is_linked(&shard.follower));
    wait_until("it is writing the base", || info(&shard.follower, "aof_rewrite_in_progress") == "1");
    shard
}

/// Has a primary with at least one key start its AOF anew, and never finish the base.
fn restart_aof(node: &Node) {
    let mut client = node.client();
    client.ok(ENDLESS_BASE);
    client.ok("CONFIG SET appendonly no");
    client.ok("CONFIG SET appendonly yes");
    wait_until("it is writing the base", || info(node, "aof_rewrite_in_progress") == "1");
}

#[test]
fn a_follower_is_not_ready_while_it_writes_its_first_aof_base() {
    let shard = follower_without_base();
    expect_copy(&shard.follower, CopyState::NotPersisted);
    assert_eq!(report(&shard.primary).complete_followers, []);
}

#[test]
fn a_rollout_and_a_crash_lose_nothing_while_the_follower_writes_its_first_aof_base() {
    let mut shard = follower_without_base();
    shard.follower.run("CLUSTER FAILOVER");
    happens_within(WATCH, || !is_primary(&shard.primary));
    assert!(shard.primary.terminate().success());

    shard.follower.kill();
    shard.follower.add_option("cluster-node-timeout", SHORT_TIMEOUT);
    shard.follower.launch();
    // The first primary's pod is slow to return, so the other node has time to start serving its empty files.
    happens_within(2 * WATCH, || is_primary(&shard.follower) && copy(&shard.follower).is_complete());
    set_node_timeout([&shard.follower], LONG_TIMEOUT);
    shard.primary.launch();
    shard.expect_keys_after_healing(KEYS);
}

#[test]
fn a_primary_that_shuts_down_does_not_hand_over_to_a_follower_without_an_aof_base() {
    let mut shard = follower_without_base();
    assert!(shard.primary.terminate().success());
    assert!(!is_primary(&shard.follower), "the follower has taken over");
}

#[test]
fn waitaof_counts_no_aof_that_lacks_its_base() {
    let shard = follower_without_base();
    let mut client = shard.primary.client();
    client.ok("SET {b}0 changed");
    assert_eq!(client.run("WAITAOF 1 0 0"), "[1, 0]");
    assert_eq!(client.run("WAITAOF 1 1 1500"), "[1, 0]");

    restart_aof(&shard.primary);
    client.ok("SET {b}0 again");
    assert_eq!(client.run("WAITAOF 1 0 1500"), "[0, 0]");
}

#[test]
fn a_slot_move_to_a_target_without_an_aof_base_loses_nothing_when_the_target_crashes() {
    let mut nodes = primaries(2, &format!("{AOF} --cluster-allow-replica-migration no"));
    fill(&nodes[0], 0..KEYS);
    nodes[1].client().ok("SET a 1");
    restart_aof(&nodes[1]);

    order(&nodes[0], &nodes[1], &format!("{SLOT} {SLOT}"));
    // The move may fail, or wait for the base. If it succeeds, the source deletes its keys.
    happens_within(2 * WATCH, || newest(&nodes[0])["state"] == "failed" || keys_in_slot(&nodes[0]) == 0);
    nodes[1].kill();
    nodes[1].launch();
    let keys: Vec<_> = (0..KEYS).map(|number| format!("{{b}}{number}")).collect();
    assert_eq!(ClusterClient::new(&nodes).run(&format!("EXISTS {}", keys.join(" "))), KEYS.to_string());
}

#[cfg(target_os = "linux")]
mod full_disk {
    use super::*;

    /// The follower's AOF cannot take the writes, so it has stopped applying them.
    fn follower_with_full_disk() -> Shard {
        let shard = Shard::synced(1, 1, AOF);
        shard.follower.limit_files(Some(64 * 1024));
        fill(&shard.primary, 1..KEYS);
        wait_until("its AOF fails", || info(&shard.follower, "aof_last_write_status") == "err");
        shard
    }

    #[test]
    fn a_follower_is_not_ready_until_there_is_room() {
        let shard = follower_with_full_disk();
        expect_readiness(&shard.follower, false);
        // Since it applies nothing, it falls behind as well.
        let state = copy(&shard.follower);
        assert!(matches!(state, CopyState::NotPersisted | CopyState::Behind), "its copy is {state:?}");

        shard.follower.limit_files(None);
        shard.expect_keys_after_healing(KEYS);
        expect_copy(&shard.follower, CopyState::Complete);
    }

    #[test]
    fn a_failover_does_not_pause_the_primary() {
        expect_failover_not_to_pause(&follower_with_full_disk());
    }
}
