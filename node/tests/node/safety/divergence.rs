//! A follower that cannot run one of its primary's writes, as when the primary has a newer version.

use super::*;

/// The primary has one key more than [`KEYS`], from a command that the follower did not know. The follower's link is as
/// the follower left it, and it can open no other until the test allows that.
fn diverged(shards: usize, options: &str) -> Shard {
    let shard = Shard::synced(shards, KEYS, options);
    shard.link.refuse_connections();
    shard.link.rename("APPEND", "NEWCMD");
    assert_eq!(shard.primary.run("APPEND {b}skipped x"), "1");
    wait_until("the write has failed on the follower", || {
        info(&shard.follower, "unexpected_error_replies") != "0" || copy(&shard.follower) == CopyState::Diverged
    });
    happens_within(WATCH, || copy(&shard.follower) == CopyState::Diverged);
    shard
}

fn full_syncs(primary: &Node) -> usize {
    info(primary, "sync_full").parse().unwrap()
}

#[test]
fn a_diverged_follower_is_not_ready_until_a_full_sync_has_healed_it() {
    let shard = diverged(1, "");
    expect_copy(&shard.follower, CopyState::Diverged);

    shard.expect_keys_after_healing(KEYS + 1);
    expect_copy(&shard.follower, CopyState::Complete);
    assert_eq!(full_syncs(&shard.primary), 2);
}

#[test]
fn a_diverged_follower_redirects_readers() {
    let shard = diverged(1, "");
    assert_eq!(read_only(&shard.follower, "{b}skipped"), shard.redirection());
}

#[test]
fn a_diverged_follower_is_not_elected() {
    let mut shard = diverged(3, AOF);
    shard.primary.kill();
    assert!(!shard.offer_election(), "it was elected without the write");
    shard.primary.launch();
    shard.expect_keys_after_healing(KEYS + 1);
}

#[test]
fn a_diverged_follower_starts_again_after_a_crash_and_heals() {
    let mut shard = diverged(1, AOF);
    shard.follower.kill();
    shard.follower.launch();
    shard.expect_keys_after_healing(KEYS + 1);
}

#[test]
fn a_rewrite_and_a_restart_do_not_hide_that_a_follower_has_diverged() {
    let mut shard = diverged(1, AOF);
    // The new AOF has no trace of the command that failed.
    shard.follower.run("BGREWRITEAOF");
    wait_until("the rewrite is over", || info(&shard.follower, "aof_rewrite_in_progress") == "0");
    assert!(shard.follower.terminate().success());
    shard.follower.launch();
    assert_eq!(shard.follower.probe("/ready"), 503);
    shard.expect_keys_after_healing(KEYS + 1);
}

#[test]
fn a_follower_that_keeps_diverging_backs_off() {
    /// Without a back-off, each of the writes would cost a full sync.
    const WRITES: usize = 60;
    let shard = Shard::synced(1, 1, "");
    shard.link.rename("APPEND", "NEWCMD");
    let mut client = shard.primary.client();
    for length in 1..=WRITES {
        assert_eq!(client.run("APPEND {b}skipped x"), length.to_string());
        std::thread::sleep(Duration::from_millis(50));
    }
    let syncs = full_syncs(&shard.primary);
    assert!(syncs < WRITES / 4, "{WRITES} writes have caused {syncs} full syncs");

    shard.expect_keys_after_healing(2);
    wait_until("it serves the last write", || read_only(&shard.follower, "{b}skipped") == "x".repeat(WRITES));
}

#[test]
fn a_follower_of_redis_asks_for_a_full_sync_after_a_command_that_it_does_not_know() {
    let mut follower = prepare("");
    follower.launch();
    let nodes = form(vec![start(Program::Redis, ""), follower], 1);
    fill(&nodes[0], 0..1);
    expect_copy(&nodes[1], CopyState::Complete);

    nodes[0].client().ok("DEBUG REPLICATE NEWCMD {b}0 1");
    assert!(happens_within(GRACE, || full_syncs(&nodes[0]) > 1), "it has carried on without the write");
    expect_copy(&nodes[1], CopyState::Complete);
    wait_until("it serves the key", || read_only(&nodes[1], "{b}0") == value());
}
