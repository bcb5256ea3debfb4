//! A move is one step for those whose commands reach further than the keys that they name.

use std::time::{Duration, SystemTime};

use slotwise_testkit::Client;

use super::*;
use crate::waits::Stall;

/// Starts a move, and keeps it with the slot paused until the target is no longer deaf.
pub(super) fn hold(source: &Node, target: &Node) {
    set_deaf(target, true);
    order(source, target, "3300 3300");
    await_state(source, "failover-granted");
}

/// Starts a move, and keeps it after its snapshot until the target is unpaused.
pub(super) fn stream(source: &Node, target: &Node) {
    source.client().ok("SET {b}filler v");
    target.client().ok("CLIENT PAUSE 600000 WRITE");
    order(source, target, "3300 3300");
    // The backlog is reported a few times a second, and the small snapshot is long over by the second rise.
    for _ in 0..2 {
        let before = newest(source)["remaining_repl_size"].clone();
        wait_until("writes wait for the target", || {
            source.client().ok("SET {b}filler v");
            newest(source)["remaining_repl_size"] != before
        });
    }
}

/// Sends a command, and returns once the node has made it wait.
pub(super) fn send_paused(node: &Node, line: &str) -> Client {
    let mut client = node.client();
    let id = client.run("CLIENT ID");
    client.send(line);
    wait_until("the node has the command", || !node.run(&format!("CLIENT LIST ID {id}")).contains("cmd=client|id"));
    assert!(node.run(&format!("CLIENT LIST ID {id}")).contains("flags=b"), "{line} has not waited");
    client
}

#[test]
fn a_script_that_the_pause_overtakes_is_applied_whole_and_moves_with_the_slot() {
    let body = "redis.call('incr', '{b}id') redis.call('migrate', '127.0.0.1', PORT, '{b}id', 0, 60000, 'COPY') \
        return redis.call('sadd', '{b}jobs', 1)";
    for keys in ["1 {b}id", "0", &format!("1 {}", key_in(1))] {
        let nodes = primaries(2, "");
        let [source, target] = [&nodes[0], &nodes[1]];
        stream(source, target);
        let script = Stall::of(source, &format!("EVAL \"{body}\" {keys}"));
        target.client().ok("CLIENT UNPAUSE");
        await_state(source, "failover-paused");
        assert_eq!(script.release(), "1", "with the keys {keys}");
        assert_eq!(outcome(source), "success");
        assert_eq!([target.run("GET {b}id"), target.run("SCARD {b}jobs")], ["1", "1"]);
    }
}

#[test]
fn what_may_reach_a_paused_slot_without_naming_it_waits_for_the_outcome() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    let other = key_in(1);
    hold(source, target);
    let crossing = format!("redis.call('incr', '{other}') return redis.call('incr', '{{b}}n')");
    let mut scripts = [
        send_paused(source, &format!("EVAL \"{crossing}\" 0")),
        send_paused(source, &format!("EVAL \"#!lua flags=allow-cross-slot-keys\\n{crossing}\" 1 {other}")),
    ];
    assert_eq!(source.run(&format!("EVAL \"return redis.call('get', KEYS[1])\" 1 {other}")), "nil");
    // This fails the move, so the scripts find both slots where they were.
    target.client().ok("FLUSHALL");
    set_deaf(target, false);
    let mut counts = scripts.each_mut().map(Client::receive);
    counts.sort();
    assert_eq!(counts, ["1", "2"]);
}

#[test]
fn a_flush_and_a_shard_message_wait_for_the_switch() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    hold(source, target);
    let mut flusher = send_paused(source, "FLUSHALL");
    let mut publisher = send_paused(source, "SPUBLISH {b}news hello");
    set_deaf(target, false);
    assert_eq!(publisher.receive(), format!("-MOVED {SLOT} {}", target.address()));
    assert_eq!(flusher.receive(), "OK");
}

#[test]
fn a_flush_is_refused_while_the_outcome_of_a_move_is_in_doubt() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    hold(source, target);
    source.client().ok("CONFIG SET cluster-node-timeout 200");
    assert!(source.run("FLUSHALL").starts_with("-CLUSTERDOWN The slot is being migrated"));
}

#[test]
fn keys_of_a_paused_slot_neither_expire_nor_are_evicted_on_the_source() {
    let nodes = primaries(2, "--hz 100");
    let [source, target] = [&nodes[0], &nodes[1]];
    let mut client = source.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET {b}lasting v");
    client.ok("SET {b}brief v PX 1");
    hold(source, target);

    // This slot is in the same part, and later in it, so the sweep has passed the paused slot when its key goes.
    let witness = key_in(SLOT + 64);
    let expired_by = SystemTime::now() + Duration::from_millis(5);
    client.ok(&format!("SET {witness} v PX 1"));
    wait_until("both have expired", || SystemTime::now() > expired_by);
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the sweep has come by", || source.run(&format!("CLUSTER COUNTKEYSINSLOT {}", SLOT + 64)) == "0");
    assert_eq!(client.run("SCAN 0 COUNT 1000"), "[0, [{b}lasting]]");
    assert_eq!(keys_in_slot(source), 2, "a key has expired");

    client.ok(&format!("SET {witness} v"));
    client.ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    wait_until("the other key is evicted", || client.run(&format!("EXISTS {witness}")) == "0");
    assert_eq!(keys_in_slot(source), 2, "a key was evicted");
}

#[test]
fn a_transaction_fails_if_a_watched_key_has_moved_away() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    let mut client = source.client();
    client.ok("WATCH {b}absent");
    move_slots(source, target, "3300 3300");
    target.client().ok("SET {b}absent present");
    let replies = client.pipeline(["MULTI".into(), format!("SET {} v", key_in(1)), "EXEC".into()]);
    assert_eq!(replies, ["OK", "QUEUED", "nil"]);
}

#[test]
fn a_cached_miss_is_invalidated_when_its_slot_moves() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    let mut client = source.client();
    client.run("HELLO 3");
    client.ok("CLIENT TRACKING ON");
    assert_eq!(client.run("GET {b}absent"), "nil");
    move_slots(source, target, "3300 3300");
    // A change of the cluster is answered once the node has dealt with the earlier ones.
    source.client().ok("CLUSTER SAVECONFIG");
    client.send("PING");
    assert_eq!(client.receive(), "[invalidate, [{b}absent]]");
}
