//! Redirections, and messages across nodes.

use std::time::{Duration, Instant};

use slotwise_testkit::{Client, Node, is_soak, wait_until};

use super::harness::*;
use crate::pairs::two_shards;

fn open_slot(slot: u16, source: &Node, target: &Node) {
    target.client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
    source.client().ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)));
}

#[test]
fn keys_of_other_nodes_are_redirected() {
    let [first, second] = two_shards();
    let (mut client, moved) = (first.client(), format!("-MOVED 15495 {}", second.address()));
    client.ok("MSET {b}1 x {b}2 y");
    assert_eq!(client.run("GET a"), moved);
    assert_eq!(client.run("MGET b c"), "-CROSSSLOT Keys in request don't hash to the same slot");
    assert_eq!(client.run("EVAL 'return 1' 1 a"), moved);
    assert!(client.run("EVAL \"return redis.call('get', 'a')\" 0").contains("non local key"));

    client.ok("MULTI");
    assert_eq!(client.run("SET a 1"), moved);
    assert!(client.run("EXEC").starts_with("-EXECABORT"));
    let replies = client.pipeline(["MULTI", "SET b 1", "SET c 1", "EXEC", "EXISTS b"].map(String::from));
    assert!(replies[3].starts_with("-CROSSSLOT") && replies[4] == "0", "{replies:?}");

    second.client().ok("CONFIG SET cluster-announce-hostname second.example");
    client.ok("CONFIG SET cluster-preferred-endpoint-type hostname");
    let by_name = format!("-MOVED 15495 second.example:{}", second.port());
    wait_until("the hostname is used", || client.run("GET a") == by_name);
}

#[test]
fn an_open_slot_is_served_where_its_keys_are() {
    let [source, target] = two_shards();
    let (mut old, mut new) = (source.client(), target.client());
    old.ok("SET {b}old 1");
    open_slot(3300, &source, &target);
    assert_eq!(old.run("MGET {b}old {b}old"), "[1, 1]");
    assert_eq!(old.run("SET {b}new 2"), format!("-ASK 3300 {}", target.address()));
    assert!(old.run("MGET {b}old {b}new").starts_with("-TRYAGAIN"));
    assert_eq!(old.run("EVAL \"redis.call('del', KEYS[1]) return redis.call('incr', KEYS[1])\" 1 {b}old"), "1");

    let moved = format!("-MOVED 3300 {}", source.address());
    let replies = new.pipeline(["GET {b}new", "ASKING", "SET {b}new 2", "GET {b}new"].map(String::from));
    assert_eq!(replies, [&moved, "OK", "OK", &moved]);
    let replies =
        new.pipeline(["ASKING", "MULTI", "INCR {b}new", "INCR {b}new", "EXEC", "GET {b}new"].map(String::from));
    assert_eq!(replies[4..], ["[3, 4]", &moved]);
    new.ok("ASKING");
    assert!(new.run("MGET {b}old {b}new").starts_with("-TRYAGAIN"));

    assert!(old.run(&format!("CLUSTER SETSLOT 3300 NODE {}", id(&target))).contains("still hold keys"));
    new.ok(&format!("CLUSTER SETSLOT 3300 NODE {}", id(&target)));
    assert_eq!(new.run("GET {b}new"), "4");
    wait_until("the old owner has dropped the slot's keys", || old.run("DBSIZE") == "0");
}

/// Clients that wait for a list, a sorted set and a stream of slot 3300.
fn block_three(node: &Node) -> [Client; 3] {
    let waiters = ["BLPOP {b}l 0", "BZPOPMIN {b}z 0", "XREAD BLOCK 0 STREAMS {b}s $"].map(|line| {
        let mut client = node.client();
        client.send(line);
        client
    });
    wait_until("all wait", || node.client().info("blocked_clients").as_deref() == Some("3"));
    waiters
}

#[track_caller]
fn expect_one_redirection(waiters: &mut [Client], owner: &Node) {
    for waiter in waiters {
        assert_eq!(waiter.receive(), format!("-MOVED 3300 {}", owner.address()));
        assert_eq!(waiter.run("PING"), "PONG");
    }
}

#[test]
fn waiters_and_shard_subscribers_are_sent_after_their_slot() {
    let [source, target] = two_shards();
    let mut waiters = block_three(&source);
    let mut subscriber = source.client();
    assert_eq!(subscriber.run("SSUBSCRIBE b"), "[ssubscribe, b, 1]");

    open_slot(3300, &source, &target);
    target.client().ok(&format!("CLUSTER SETSLOT 3300 NODE {}", id(&target)));
    expect_one_redirection(&mut waiters, &target);
    assert_eq!(subscriber.receive(), "[sunsubscribe, b, 0]");
}

#[test]
fn waiters_are_sent_once_to_the_follower_that_takes_over() {
    let nodes = form((0..4).map(|_| ours("")).collect(), 3);
    for (order, old, new) in [("", 0, 3), ("FORCE", 3, 0), ("TAKEOVER", 0, 3)] {
        let mut waiters = block_three(&nodes[old]);
        nodes[new].client().ok(&format!("CLUSTER FAILOVER {order}"));
        expect_one_redirection(&mut waiters, &nodes[new]);
        settle(&nodes);
        waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.run("PING"), "PONG"));
    }
}

#[test]
fn a_cluster_with_a_gap_is_down_unless_told_otherwise() {
    let node = ours("");
    let mut client = node.client();
    assert_eq!(client.run("GET b"), "-CLUSTERDOWN Hash slot not served");
    client.ok("CLUSTER ADDSLOTS 3300");
    assert_eq!(client.run("GET b"), "-CLUSTERDOWN The cluster is down");
    client.ok("CONFIG SET cluster-allow-reads-when-down yes");
    assert_eq!(client.run("GET b"), "nil");
    assert_eq!(client.run("SET b 1"), "-CLUSTERDOWN The cluster is down and only accepts read commands");
    client.ok("CONFIG SET cluster-require-full-coverage no");
    wait_until("the slot is served", || client.run("SET b 1") == "OK");
}

#[test]
fn published_messages_reach_other_nodes_and_notifications_do_not() {
    let [first, second] = two_shards();
    first.client().ok("CONFIG SET notify-keyspace-events KEA");
    let mut subscriber = second.client();
    subscriber.run("PSUBSCRIBE *");
    first.client().ok("SET b 1");
    assert_eq!(first.run("PUBLISH news hello"), "0");
    assert_eq!(subscriber.receive(), "[pmessage, *, news, hello]");
}

#[test]
fn a_stalled_peer_costs_bounded_memory_and_no_other_peer() {
    const MESSAGE: usize = 256 << 10;
    const PUBLISHED: usize = 512 << 20;
    let nodes = primaries(3, "--cluster-node-timeout 5000");
    let (mut publisher, mut subscriber, payload) = (nodes[0].client(), nodes[1].client(), vec![b'x'; MESSAGE]);
    let (ids, began) = ([0, 1, 2].map(|at| id(&nodes[at])), Instant::now());
    let is_doubted = |by: usize, about: usize| {
        let flags = line_about(&nodes[by], &ids[about]).unwrap().flags;
        flags.suspected || flags.failed
    };
    subscriber.run("SUBSCRIBE news");
    nodes[2].freeze();
    let least = Duration::from_secs(if is_soak() { 30 } else { 0 });
    for batch in 0.. {
        for _ in 0..16 {
            publisher.call(&[b"PUBLISH".as_slice(), b"news", &payload]).unwrap();
            assert_eq!(subscriber.receive().len(), "[message, news, ]".len() + MESSAGE);
        }
        assert!(!is_doubted(0, 1) && !is_doubted(1, 0), "a healthy peer is suspected");
        if batch * 16 * MESSAGE >= PUBLISHED && began.elapsed() > least && is_doubted(0, 2) {
            break;
        }
        assert!(began.elapsed() < 5 * slotwise_testkit::PATIENCE, "the stalled peer is never suspected");
    }
    assert_ne!(cluster_info(&nodes[0], "total_cluster_links_buffer_limit_exceeded"), "0");
    let peak = nodes[0].memory("VmHWM");
    assert!(peak < PUBLISHED / 2, "it held {peak} bytes");
    nodes[2].thaw();
    settle(&nodes);
}
