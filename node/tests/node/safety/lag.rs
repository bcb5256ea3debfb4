//! A follower whose link is up, or about to be, but which lacks much of its primary's data.

use super::*;

/// The follower has loaded a snapshot of a tenth of the keys. Most of the writes that its primary acknowledged during
/// the transfer are held in the link.
fn behind_since_its_sync(shards: usize, options: &str) -> Shard {
    let shard = Shard::unsynced(shards, options);
    let in_snapshot = KEYS / 10;
    fill(&shard.primary, 0..in_snapshot);
    shard.link.allow(in_snapshot * VALUE_SIZE / 2);
    shard.replicate();
    wait_until("half of the snapshot has passed", || shard.link.is_stalled());

    fill(&shard.primary, in_snapshot..KEYS);
    let goal = offset(&shard.primary);
    wait_until("the bus has told the follower of the writes", || greatest_known_offset(&shard.follower) >= goal);
    // A follower that lacks only the last second of writes counts as caught up.
    std::thread::sleep(Duration::from_millis(1500));

    shard.link.allow(in_snapshot * VALUE_SIZE);
    wait_until("the link is up", || is_linked(&shard.follower));
    wait_until("the stream is held", || shard.link.is_stalled());
    wait_until("no AOF base is being written", || {
        info(&shard.follower, "aof_rewrite_scheduled") == "0" && info(&shard.follower, "aof_rewrite_in_progress") == "0"
    });
    shard
}

fn greatest_known_offset(observer: &Node) -> u64 {
    let shards = observer.run("CLUSTER SHARDS");
    let offsets = shards.split("replication-offset, ").skip(1);
    offsets.map(|rest| rest.split([',', ']']).next().unwrap().parse().unwrap()).max().unwrap()
}

#[test]
fn a_follower_is_not_ready_until_it_has_caught_up_after_its_sync() {
    let shard = behind_since_its_sync(1, "");
    expect_copy(&shard.follower, CopyState::Behind);
    assert_eq!(report(&shard.primary).complete_followers, []);

    shard.expect_keys_after_healing(KEYS);
    expect_copy(&shard.follower, CopyState::Complete);
}

#[test]
fn a_follower_that_falls_behind_stops_being_ready() {
    let shard = Shard::synced(1, 10, "");
    shard.link.allow(0);
    fill(&shard.primary, 10..KEYS);
    expect_copy(&shard.follower, CopyState::Behind);

    shard.expect_keys_after_healing(KEYS);
    expect_copy(&shard.follower, CopyState::Complete);
}

#[test]
fn a_follower_redirects_readers_before_its_first_sync() {
    let shard = Shard::unsynced(1, "");
    fill(&shard.primary, 0..1);
    shard.link.allow(0);
    shard.replicate();
    assert_eq!(read_only(&shard.follower, "{b}0"), shard.redirection());
    expect_copy(&shard.follower, CopyState::NotSynced);

    shard.expect_keys_after_healing(1);
    wait_until("it serves the key", || read_only(&shard.follower, "{b}0") == value());
}

#[test]
fn a_follower_redirects_readers_until_it_has_caught_up_after_its_sync() {
    let shard = behind_since_its_sync(1, "");
    let last_key = format!("{{b}}{}", KEYS - 1);
    assert_eq!(read_only(&shard.follower, &last_key), shard.redirection());

    shard.expect_keys_after_healing(KEYS);
    wait_until("it serves the key", || read_only(&shard.follower, &last_key) == value());
}

#[test]
fn a_failover_to_a_follower_that_has_not_caught_up_does_not_pause_the_primary() {
    expect_failover_not_to_pause(&behind_since_its_sync(1, ""));
}

#[test]
fn evicting_the_primary_of_a_follower_that_has_not_caught_up_loses_nothing() {
    let mut shard = behind_since_its_sync(3, &format!("{AOF} --shutdown-timeout 1"));
    assert!(shard.primary.terminate().success());
    shard.offer_election();
    shard.primary.launch();
    shard.expect_keys_after_healing(KEYS);
}

#[test]
fn a_crash_of_the_primary_of_a_follower_that_has_not_caught_up_loses_nothing() {
    let mut shard = behind_since_its_sync(3, AOF);
    shard.primary.kill();
    shard.offer_election();
    shard.primary.launch();
    shard.expect_keys_after_healing(KEYS);
}

#[test]
fn a_follower_that_has_not_caught_up_is_promoted_only_by_order() {
    for order in ["CLUSTER FAILOVER FORCE", "CLUSTER FAILOVER TAKEOVER"] {
        let mut shard = behind_since_its_sync(3, "");
        shard.primary.kill();
        assert!(!shard.offer_election(), "it was elected with {} of {KEYS} keys", keys_in_slot(&shard.follower));
        shard.follower.client().ok(order);
        wait_until("it serves what it has", || shard.follower.run("GET {b}0") == value());
    }
}

#[test]
fn a_follower_that_lacks_only_pings_is_elected() {
    let mut shard = Shard::synced(3, KEYS, "--repl-ping-replica-period 1");
    shard.link.allow(0);
    let before = offset(&shard.primary);
    // A ping has 14 bytes. The first is older than a write may be once seven more have followed.
    wait_until("eight pings are held up", || offset(&shard.primary) >= before + 8 * 14);
    shard.primary.kill();
    shard.link.cut();
    await_primary(&shard.follower);
    assert_eq!(keys_in_slot(&shard.follower), KEYS);
}
