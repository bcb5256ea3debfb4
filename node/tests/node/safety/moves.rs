//! What followers show and keep when a hash slot moves, and they hear of it late or not at all.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use slotwise_testkit::{Client, PATIENCE};

use super::*;
use crate::cluster::moves::{await_state, move_slots, order, outcome, set_deaf};

/// The hash slot of the key `a`, which the last shard owns.
const LAST_SHARDS_SLOT: u16 = 15495;

fn only(slot: u16) -> String {
    format!("{slot} {slot}")
}

fn set_ignoring_bus(node: &Node, is_ignoring: bool) {
    node.client().ok(&format!("DEBUG DROP-CLUSTER-PACKET-FILTER {}", if is_ignoring { -2 } else { -1 }));
}

/// Moves a slot once the primaries have marked the silent follower as failed, so that the move does not wait for it.
fn move_without_follower(shard: &Shard, source: &Node, target: &Node, slot: u16) {
    set_node_timeout(shard.others.iter().chain([&shard.primary]), SHORT_TIMEOUT);
    let follower_has_failed = || lines(&shard.primary).iter().any(|line| line.flags.follower && line.flags.failed);
    wait_until("the follower is marked as failed", follower_has_failed);
    // With so short a timeout, a busy machine can make a move fail.
    wait_until("the slot has moved", || {
        order(source, target, &only(slot));
        outcome(source) == "success"
    });
}

fn has_reply(client: &Client) -> bool {
    client.stream.set_nonblocking(true).unwrap();
    let has_reply = client.stream.peek(&mut [0]).is_ok();
    client.stream.set_nonblocking(false).unwrap();
    has_reply
}

/// Reads a key on a follower that is held back. It may hold the reply until `release` has let it catch up.
fn read_while_held(follower: &Node, key: &str, release: impl FnOnce()) -> String {
    let mut client = follower.client();
    client.ok("READONLY");
    client.send(&format!("GET {key}"));
    happens_within(WATCH, || has_reply(&client));
    release();
    client.receive()
}

#[track_caller]
fn expect_value_or_redirection(reply: &str) {
    let is_redirection = ["-MOVED ", "-ASK ", "-TRYAGAIN "].iter().any(|code| reply.starts_with(code));
    assert!(reply == value() || is_redirection, "a key that has always existed reads as {reply}");
}

#[test]
fn the_sources_follower_never_reads_nil_when_the_deletions_arrive_before_the_new_owner_is_known() {
    let shard = Shard::synced(2, 1, "");
    let target = &shard.others[0];
    set_deaf(target, true);
    order(&shard.primary, target, &only(SLOT));
    await_state(&shard.primary, "failover-granted");

    set_ignoring_bus(&shard.follower, true);
    set_deaf(target, false);
    assert_eq!(outcome(&shard.primary), "success");
    happens_within(WATCH, || keys_in_slot(&shard.follower) == 0);
    let reply = read_while_held(&shard.follower, "{b}0", || set_ignoring_bus(&shard.follower, false));
    expect_value_or_redirection(&reply);
}

#[test]
fn the_sources_follower_never_reads_nil_when_it_gets_the_deletions_and_no_news_of_the_move() {
    let shard = Shard::synced(2, 1, "");
    set_ignoring_bus(&shard.follower, true);
    move_without_follower(&shard, &shard.primary, &shard.others[0], SLOT);
    happens_within(WATCH, || keys_in_slot(&shard.follower) == 0);
    let reply = read_while_held(&shard.follower, "{b}0", || set_ignoring_bus(&shard.follower, false));
    expect_value_or_redirection(&reply);
}

#[test]
fn the_targets_follower_never_reads_nil_when_the_new_owner_is_known_before_the_keys_arrive() {
    let shard = Shard::synced(2, 1, "");
    let source = &shard.others[0];
    source.client().ok(&format!("SET a {}", value()));
    // A paused follower applies nothing, and still serves reads.
    shard.follower.client().ok("CLIENT PAUSE 600000 WRITE");
    shard.follower.freeze();
    move_without_follower(&shard, source, &shard.primary, LAST_SHARDS_SLOT);

    shard.follower.thaw();
    let primary = own_line(&shard.primary);
    wait_until("the follower knows the new owner", || {
        line_about(&shard.follower, primary.id.as_str()).unwrap().slots == primary.slots
    });
    let reply = read_while_held(&shard.follower, "a", || shard.follower.client().ok("CLIENT UNPAUSE"));
    expect_value_or_redirection(&reply);
}

#[test]
fn readers_on_both_followers_never_read_nil_while_a_slot_moves_back_and_forth() {
    const MOVES: usize = 20;
    let nodes = form((0..4).map(|_| ours("--cluster-allow-replica-migration no")).collect(), 2);
    fill(&nodes[0], 0..1);
    wait_until("the follower serves the key", || read_only(&nodes[2], "{b}0") == value());

    let is_over = AtomicBool::new(false);
    let read = |follower: &Node| {
        let mut client = follower.client();
        client.ok("READONLY");
        let start = std::time::Instant::now();
        while !is_over.load(SeqCst) && start.elapsed() < PATIENCE {
            expect_value_or_redirection(&client.run("GET {b}0"));
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| read(&nodes[2]));
        scope.spawn(|| read(&nodes[3]));
        for turn in 0..MOVES {
            move_slots(&nodes[turn % 2], &nodes[1 - turn % 2], &only(SLOT));
            wait_until("the move is wound up", || {
                nodes.iter().all(|node| cluster_info(node, "cluster_slot_migrations_recorded").is_empty())
            });
        }
        is_over.store(true, SeqCst);
    });
}

#[test]
fn a_follower_that_missed_a_move_drops_the_moved_keys_when_it_is_elected() {
    let mut shard = Shard::unsynced(3, "");
    let kept_key = key_in(SLOT + 1);
    shard.primary.client().ok(&format!("SET {kept_key} kept"));
    fill(&shard.primary, 0..100);
    shard.replicate();
    shard.await_complete_follower();

    shard.link.allow(0);
    set_ignoring_bus(&shard.follower, true);
    move_without_follower(&shard, &shard.primary, &shard.others[0], SLOT);
    shard.primary.kill();
    shard.link.cut();
    set_ignoring_bus(&shard.follower, false);
    set_node_timeout([&shard.follower], 2 * SHORT_TIMEOUT);
    await_primary(&shard.follower);

    happens_within(GRACE, || keys_in_slot(&shard.follower) == 0);
    assert_eq!(keys_in_slot(&shard.follower), 0, "keys of the moved slot on the elected follower");
    assert_eq!(keys_in_slot(&shard.others[0]), 100, "keys of the moved slot on its owner");
    wait_until("it serves the slots that stayed", || shard.follower.run(&format!("GET {kept_key}")) == "kept");
}
