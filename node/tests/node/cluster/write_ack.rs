//! `write-ack replica`: what waits at the gate, and who may take over.

use std::io::ErrorKind;

use slotwise_testkit::{Node, Program, wait_until};

use super::harness::*;

const ACKING: &str = "--write-ack replica --appendonly yes";

fn in_sync(count: usize, shards: usize, options: &str) -> Vec<Node> {
    let nodes = form((0..count).map(|_| ours(&format!("{ACKING} {options}"))).collect(), shards);
    await_in_sync(&nodes);
    nodes
}

/// One shard, where a silent follower holds writes up until the test releases it.
fn under_arbiter(count: usize, options: &str) -> Vec<Node> {
    in_sync(
        count,
        1,
        &format!("--write-ack-arbiter yes --cluster-replica-voting no --cluster-node-timeout 600000 {options}"),
    )
}

fn await_release_request(primary: &Node, follower: &str) {
    wait_until("the follower is to leave", || cluster_info(primary, "cluster_awaiting_release_of") == follower);
}

fn await_calls(node: &Node, command: &str, count: usize) {
    let has_run = |stats: String| stats.starts_with(&format!("calls={count},"));
    wait_until("the command has run", || node.client().info(&format!("cmdstat_{command}")).is_some_and(has_run));
}

#[test]
fn a_message_crosses_the_bus_only_once_its_transaction_is_committed() {
    let nodes = under_arbiter(2, "");
    let (silent, other) = (id(&nodes[1]), ours(""));
    meet(&nodes[0], &other);
    settle(nodes.iter().chain([&other]));
    let (mut writer, mut listener) = (nodes[0].client(), other.client());
    listener.run("SUBSCRIBE news");

    nodes[1].freeze();
    writer.send("EVAL \"redis.call('set', KEYS[1], 1) return redis.call('publish', 'news', 'written')\" 1 k");
    await_calls(&nodes[0], "eval", 1);
    nodes[0].run("PUBLISH news unrelated");
    assert_eq!(listener.receive(), "[message, news, unrelated]");
    await_release_request(&nodes[0], &silent);
    nodes[0].client().ok(&format!("CLUSTER RELEASE {silent}"));
    assert_eq!([listener.receive(), writer.receive()], ["[message, news, written]", "0"]);
}

#[test]
fn nothing_tells_of_a_write_until_every_in_sync_follower_has_it() {
    let nodes = under_arbiter(3, "--notify-keyspace-events KEA");
    let silent = id(&nodes[2]);
    let [mut writer, mut reader, mut scanner, mut waiter, mut listener] = [(); 5].map(|()| nodes[0].client());
    let [mut copy_reader, mut copy_listener] = [(); 2].map(|()| nodes[1].client());
    copy_reader.ok("READONLY");
    [&mut listener, &mut copy_listener].into_iter().for_each(|client| _ = client.run("SUBSCRIBE __keyspace@0__:list"));
    waiter.send("BLPOP list 0");
    wait_until("it waits", || nodes[0].client().info("blocked_clients").as_deref() == Some("1"));

    nodes[2].freeze();
    writer.send("RPUSH list a b");
    await_calls(&nodes[1], "rpush", 1);
    [&mut reader, &mut copy_reader].into_iter().for_each(|client| client.send("LRANGE list 0 -1"));
    scanner.send("KEYS *");
    nodes[..2].iter().for_each(|node| await_calls(node, "lrange", 1));
    await_calls(&nodes[0], "keys", 1);
    await_release_request(&nodes[0], &silent);
    [&writer, &reader, &scanner, &waiter, &listener, &copy_reader, &copy_listener].into_iter().for_each(expect_silence);

    nodes[0].client().ok(&format!("CLUSTER RELEASE {silent}"));
    let replies = [writer, reader, scanner, waiter, copy_reader].map(|mut client| client.receive());
    assert_eq!(replies, ["2", "[b]", "[list]", "[list, a]", "[b]"]);
    for mut client in [listener, copy_listener] {
        assert_eq!(client.receive(), "[message, __keyspace@0__:list, rpush]");
    }
    assert_eq!(cluster_info(&nodes[0], "cluster_in_sync_follower_ids"), id(&nodes[1]));
    nodes[2].thaw();
    await_in_sync(&nodes);
}

#[test]
fn a_read_waits_only_for_writes_to_its_own_slot() {
    let nodes = under_arbiter(3, "");
    let silent = id(&nodes[2]);
    nodes[0].client().ok("SET other 1");
    nodes[2].freeze();
    let mut writer = nodes[0].client();
    writer.send("INCR {held}a");
    await_calls(&nodes[1], "incr", 1);
    let mut waiting = Vec::new();
    for node in &nodes[..2] {
        for line in ["GET {held}b", "DBSIZE", "EVAL \"return redis.call('GET', KEYS[1])\" 1 {held}a"] {
            let mut client = node.client();
            client.ok("READONLY");
            assert_eq!(client.run("GET other"), "1");
            assert_eq!(client.run("EVAL \"return redis.call('GET', KEYS[1])\" 1 other"), "1");
            client.send(line);
            waiting.push(client);
        }
        await_calls(node, "get", 8);
    }
    await_release_request(&nodes[0], &silent);
    waiting.iter().chain([&writer]).for_each(expect_silence);
    nodes[2].thaw();
    assert_eq!(Vec::from_iter(waiting.iter_mut().map(|client| client.receive())), ["nil", "2", "1", "nil", "2", "1"]);
}

#[test]
fn no_error_abort_or_function_tells_of_an_uncommitted_write() {
    let nodes = under_arbiter(2, "");
    let silent = id(&nodes[1]);
    let [mut writer, mut watcher, mut consumer, mut caller, mut lister] = [(); 5].map(|()| nodes[0].client());
    writer.ok("XGROUP CREATE {a}stream group 0 MKSTREAM");
    ["WATCH {a}stream", "MULTI"].into_iter().for_each(|line| watcher.ok(line));
    consumer.send("XREADGROUP GROUP group consumer BLOCK 0 STREAMS {a}stream >");
    wait_until("it waits", || nodes[0].client().info("blocked_clients").as_deref() == Some("1"));

    nodes[1].freeze();
    writer.send("DEL {a}stream");
    await_calls(&nodes[0], "del", 1);
    watcher.send("EXEC");
    await_calls(&nodes[0], "exec", 1);
    let mut loader = nodes[0].client();
    loader.send("FUNCTION LOAD \"#!lua name=new\\nredis.register_function('seven', function() return 7 end)\"");
    await_calls(&nodes[0], "function|load", 1);
    caller.send("FCALL seven 0");
    lister.send("FUNCTION LIST");
    ["fcall", "function|list"].into_iter().for_each(|command| await_calls(&nodes[0], command, 1));
    await_release_request(&nodes[0], &silent);
    [&watcher, &consumer, &caller, &lister].into_iter().for_each(expect_silence);

    nodes[1].thaw();
    assert_eq!([watcher.receive(), caller.receive()], ["nil", "7"]);
    assert!(consumer.receive().starts_with("-") && lister.receive().contains("seven"));
}

#[test]
fn a_replaced_primary_closes_the_connections_whose_writes_are_in_doubt() {
    let nodes = under_arbiter(2, "");
    let (mut writer, mut idle) = (nodes[0].client(), nodes[0].client());
    idle.ok("SET kept 1");
    // The follower neither takes the write nor hears that it is to leave.
    nodes[1].client().ok(&format!("DEBUG DROP-CLUSTER-PACKET-FILTER {}", 0x5301));
    nodes[1].client().ok("CLIENT PAUSE 600000 WRITE");
    writer.send("SET doubtful 1");
    await_calls(&nodes[0], "set", 2);
    nodes[1].client().ok("CLUSTER FAILOVER TAKEOVER");
    assert_eq!(writer.read().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert!(idle.run("GET kept").starts_with("-MOVED"));

    nodes[1].client().ok("DEBUG DROP-CLUSTER-PACKET-FILTER -1");
    nodes[1].client().ok("CLIENT UNPAUSE");
    settle(&nodes);
    await_in_sync(&nodes);
    assert_eq!(nodes.iter().map(|node| node.run("KEYS *")).collect::<Vec<_>>(), ["[kept]", "[kept]"]);
}

#[test]
fn a_follower_that_has_left_the_set_waits_for_its_primary() {
    let mut nodes = in_sync(6, 3, "");
    fill_and_copy(&nodes, 10);
    nodes[3].kill();
    let mut client = ClusterClient::new(&nodes);
    (0..100).for_each(|number| assert_eq!(client.run(&format!("SET key:{number} {number}")), "OK"));
    assert_eq!(cluster_info(&nodes[0], "cluster_in_sync_followers"), "0");
    nodes[0].kill();
    nodes[3].launch();
    nodes[1..].iter().for_each(|node| node.client().ok("CONFIG SET cluster-node-timeout 3000"));
    wait_until("it says why it waits", || cluster_info(&nodes[3], "cluster_waiting_because").contains("may lack"));
    assert!(own_line(&nodes[3]).flags.follower);
    nodes[0].launch();
    settle(&nodes);
    await_in_sync(&nodes);
    ClusterClient::new(&nodes).expect_filled(100);
}

#[test]
fn kills_and_restarts_lose_no_write() {
    for fsync in ["everysec", "always"] {
        let mut nodes = in_sync(6, 3, &format!("--appendfsync {fsync}"));
        let writer = Writer::start(&nodes);
        for (victims, is_orderly) in [(&[0][..], false), (&[1, 4], false), (&[2], true), (&[0, 1, 2, 3, 4, 5], true)] {
            if is_orderly {
                victims.iter().for_each(|at| nodes[*at].ask_to_end());
                victims.iter().for_each(|at| assert!(nodes[*at].wait().success()));
            } else {
                victims.iter().for_each(|at| nodes[*at].kill());
            }
            victims.iter().for_each(|at| nodes[*at].launch());
            settle(&nodes);
            await_in_sync(&nodes);
            writer.await_progress();
        }
        writer.expect_nothing_lost(&nodes);
    }
}

#[test]
fn it_is_turned_on_and_off_live_and_does_not_wait_for_redis() {
    let nodes = form(vec![ours(""), ours(""), start(Program::Redis, "")], 1);
    let writer = Writer::start(&nodes);
    for _ in 0..2 {
        nodes[..2].iter().for_each(|node| node.client().ok("CONFIG SET write-ack replica"));
        wait_until("ours is in sync", || cluster_info(&nodes[0], "cluster_in_sync_follower_ids") == id(&nodes[1]));
        writer.await_progress();
        nodes[..2].iter().for_each(|node| node.client().ok("CONFIG SET write-ack primary"));
        writer.await_progress();
    }
    writer.expect_nothing_lost(&nodes);
}

#[test]
fn it_is_refused_outside_a_cluster() {
    assert!(Node::start("").run("CONFIG SET write-ack replica").ends_with("write-ack replica needs cluster-enabled"));
    let mut node = Node::prepare(Program::Slotwise, "--write-ack replica");
    assert!(node.try_launch().is_err() && node.log().contains("write-ack replica needs cluster-enabled"));
}
