//! Pub/sub and keyspace notifications. Connections take turns at the two workers, so messages cross threads.

use std::thread;

use slotwise_testkit::{Client, Node, wait_until};

use crate::pairs::{follow, two_shards};

fn subscriber(node: &Node, line: &str) -> Client {
    let mut client = node.client();
    assert!(client.run(line).ends_with(", 1]"));
    client
}

#[test]
fn channels_patterns_and_shard_channels_are_apart() {
    let node = Node::start("");
    let [mut plain, mut pattern, mut shard] =
        ["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"].map(|line| subscriber(&node, line));
    assert_eq!((node.run("PUBLISH news a"), node.run("SPUBLISH news b")), ("2".into(), "1".into()));
    assert_eq!(plain.receive(), "[message, news, a]");
    assert_eq!(pattern.receive(), "[pmessage, n*, news, a]");
    assert_eq!(shard.receive(), "[smessage, news, b]");
    assert_eq!(node.run("PUBSUB NUMSUB news other"), "[news, 1, other, 0]");
    drop((plain, pattern));
    wait_until("closed connections have no subscriptions", || node.run("PUBLISH news c") == "0");
    assert_eq!((node.run("PUBSUB CHANNELS"), node.run("PUBSUB SHARDCHANNELS n*")), ("[]".into(), "[news]".into()));
}

#[test]
fn only_a_resp3_subscriber_may_run_other_commands() {
    let node = Node::start("");
    let mut client = subscriber(&node, "SUBSCRIBE a");
    assert!(client.run("GET k").starts_with("-ERR Can't execute 'get'"));
    assert_eq!(client.run("PING x"), "[pong, x]");
    assert_eq!(client.run("UNSUBSCRIBE"), "[unsubscribe, a, 0]");
    let replies = client.pipeline(["HELLO 3", "SUBSCRIBE a", "MULTI", "PUBLISH a 1", "PING", "EXEC"].map(String::from));
    assert_eq!(replies[5], "[1, PONG]");
    assert!(matches!(client.read().unwrap(), slotwise_testkit::Frame::Push(_)));
}

#[test]
fn all_subscribers_hear_concurrent_publishers_in_one_order() {
    const EACH: usize = 2000;
    let node = Node::start("");
    let mut listeners = [(); 2].map(|()| subscriber(&node, "SUBSCRIBE c"));
    thread::scope(|scope| {
        for name in ["a", "b"] {
            let mut client = node.client();
            scope.spawn(move || client.pipeline((0..EACH).map(|number| format!("PUBLISH c {name}{number:05}"))));
        }
    });
    let [first, second] =
        listeners.each_mut().map(|client| (0..2 * EACH).map(|_| client.receive()).collect::<Vec<_>>());
    assert_eq!(first, second);
    assert!(first.iter().filter(|message| message.contains(", a0")).is_sorted());
}

#[test]
fn no_message_follows_the_last_unsubscribe() {
    let node = Node::start("");
    let (mut client, mut publisher) = (node.client(), node.client());
    thread::scope(|scope| {
        let flood = scope.spawn(|| (0..200).for_each(|_| _ = publisher.pipeline(vec!["PUBLISH c m".into(); 100])));
        while !flood.is_finished() {
            assert_eq!(client.run("SUBSCRIBE c"), "[subscribe, c, 1]");
            client.send("UNSUBSCRIBE c");
            while client.receive() != "[unsubscribe, c, 0]" {}
            assert_eq!(client.run("PING"), "PONG");
        }
    });
}

#[test]
fn a_script_is_done_before_its_message_is_heard() {
    let node = Node::start("");
    let mut writer = node.client();
    let mut listener = node.client();
    listener.pipeline(["HELLO 3", "SUBSCRIBE c"].map(String::from));
    writer.send("EVAL \"redis.call('publish', 'c', 'done') for i = 1, 3e6 do end redis.call('set', 'k', 'v')\" 0");
    assert_eq!(listener.receive(), "[message, c, done]");
    assert_eq!(listener.run("GET k"), "v");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed() {
    let node = Node::start("--client-output-buffer-limit 'pubsub 1mb 0 0'");
    let (_stuck, mut publisher) = (subscriber(&node, "SUBSCRIBE c"), node.client());
    let line = format!("PUBLISH c {}", "x".repeat(256 << 10));
    wait_until("the subscriber is gone", || publisher.run(&line) == "0");
    assert_eq!(publisher.info("client_output_buffer_limit_disconnections").unwrap(), "1");
}

#[test]
fn keyspace_events_come_in_order_and_by_class() {
    let node = Node::start("--notify-keyspace-events KElx");
    let (mut listener, mut client) = (subscriber(&node, "PSUBSCRIBE __key*"), node.client());
    client.pipeline(["SELECT 3", "SET s 1", "RPUSH l a", "PEXPIRE l 1"].map(String::from));
    for heard in
        ["__keyspace@3__:l, rpush", "__keyevent@3__:rpush, l", "__keyspace@3__:l, expired", "__keyevent@3__:expired, l"]
    {
        assert_eq!(listener.receive(), format!("[pmessage, __key*, {heard}]"));
    }
}

#[test]
fn a_standalone_follower_hears_what_its_primary_publishes() {
    let (primary, follower) = (Node::start(""), Node::start(""));
    follow(&follower, &primary);
    let [mut plain, mut shard] = ["SUBSCRIBE c", "SSUBSCRIBE c"].map(|line| subscriber(&follower, line));
    primary.client().pipeline(["PUBLISH c 1", "EVAL \"redis.call('spublish', 'c', 2)\" 0"].map(String::from));
    assert_eq!((plain.receive(), shard.receive()), ("[message, c, 1]".into(), "[smessage, c, 2]".into()));
}

#[test]
fn messages_cross_the_bus_and_a_shard_channel_goes_with_its_slot() {
    let [first, second] = two_shards();
    let (mut plain, mut shard) = (subscriber(&second, "SUBSCRIBE news"), subscriber(&first, "SSUBSCRIBE b"));
    assert_eq!(first.run("PUBLISH news x"), "0");
    assert_eq!(plain.receive(), "[message, news, x]");
    assert!(second.run("SPUBLISH b x").starts_with("-MOVED 3300"));
    let line = format!("CLUSTER SETSLOT 3300 NODE {}", second.run("CLUSTER MYID"));
    [&second, &first].iter().for_each(|node| node.client().ok(&line));
    assert_eq!(shard.receive(), "[sunsubscribe, b, 0]");
    assert_eq!(shard.run("PING"), "PONG");
}

#[test]
fn messages_stay_out_of_the_aof_of_a_node_without_followers() {
    let node = Node::start("--appendonly yes --appendfsync always");
    let size = || node.client().info("aof_current_size").unwrap();
    let before = size();
    node.run("PUBLISH c 1");
    assert_eq!(size(), before);
}
