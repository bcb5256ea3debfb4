//! Planned failovers that must happen, and ones that must not be repeated.

use slotwise_cluster::message::Kind;

use super::*;

#[test]
fn after_a_failed_handover_the_primary_does_not_pause_again_at_once() {
    let shard = Shard::synced(1, 1, "");
    // The follower stays complete, but never learns that it has won.
    shard.follower.client().ok(&format!("DEBUG DROP-CLUSTER-PACKET-FILTER {}", Kind::Vote as u16));
    shard.follower.client().ok("CLUSTER FAILOVER");
    wait_until("the primary has paused", || has_paused_writes(&shard.primary));
    wait_until("the primary has given up", || !has_paused_writes(&shard.primary));
    expect_failover_not_to_pause(&shard);
}

#[test]
fn a_primary_hands_over_even_with_a_shutdown_timeout_of_zero() {
    let mut shard = Shard::synced(1, 1, "--shutdown-timeout 0");
    // One write is on its way, so the handover cannot be over before a primary that does not wait for it has exited.
    shard.link.allow(0);
    fill(&shard.primary, 1..2);
    shard.primary.ask_to_end();
    std::thread::sleep(Duration::from_millis(500));
    shard.link.open();

    assert!(shard.primary.wait().success());
    assert!(is_primary(&shard.follower), "the primary has exited without a successor");
    assert_eq!(keys_in_slot(&shard.follower), 2);
}
