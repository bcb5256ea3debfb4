//! Client-side caching.

use std::thread;

use slotwise_testkit::{Client, Frame, Node, render, wait_until};

fn tracker(node: &Node, options: &str) -> Client {
    let mut client = node.client();
    client.run("HELLO 3");
    client.ok(&format!("CLIENT TRACKING ON {options}"));
    client
}

/// The reply to a command, and the invalidations that came before it.
fn run(client: &mut Client, line: &str) -> (String, Vec<String>) {
    client.send(line);
    let mut pushed = Vec::new();
    loop {
        match client.read().unwrap() {
            Frame::Push(items) => pushed.push(render(&items[1])),
            reply => return (render(&reply), pushed),
        }
    }
}

/// The invalidations for every write that has been acknowledged.
fn invalidated(client: &mut Client) -> Vec<String> {
    run(client, "PING").1
}

#[test]
fn a_key_is_invalidated_once_for_each_read() {
    let node = Node::start("");
    let mut client = tracker(&node, "");
    client.pipeline(["MGET a b", "EVAL \"return redis.call('get', 'c')\" 1 d"].map(String::from));
    node.client().pipeline(["SET a 1", "SET a 2", "SET c 1", "SET d 1", "FLUSHALL", "SET b 1"].map(String::from));
    assert_eq!(invalidated(&mut client), ["[a]", "[c]", "nil"]);
}

#[test]
fn caching_makes_an_exception_of_the_next_command_or_transaction() {
    let node = Node::start("");
    for (mode, word, expected) in [("OPTIN", "YES", ["[b]", "[d]", "[e]"]), ("OPTOUT", "NO", ["[a]", "[c]", "[f]"])] {
        let (mut client, caching) = (tracker(&node, mode), format!("CLIENT CACHING {word}"));
        let lines = ["GET a", &caching, "GET b", "GET c", &caching, "MULTI", "GET d", "GET e", "EXEC", "GET f"];
        client.pipeline(lines.map(String::from));
        node.run("MSET a 1 b 1 c 1 d 1 e 1 f 1");
        assert_eq!(invalidated(&mut client), expected);
    }
}

#[test]
fn noloop_hides_only_what_the_client_itself_asked_for() {
    let node = Node::start("");
    let (mut client, mut waiter) = (tracker(&node, "BCAST PREFIX p: NOLOOP"), node.client());
    node.run("MSET p:1 a other b p:2 c");
    assert_eq!(run(&mut client, "SET p:3 d").1, ["[p:1, p:2]"]);
    waiter.send("BLMOVE source p:moved LEFT LEFT 0");
    wait_until("the waiter blocks", || node.client().info("blocked_clients").unwrap() == "1");
    assert_eq!(client.run("RPUSH source x"), "1");
    assert_eq!(invalidated(&mut client), ["[p:moved]"]);
    client.ok("SET p:brief x PX 1");
    assert_eq!(client.receive(), "[invalidate, [p:brief]]");
}

#[test]
fn invalidations_are_redirected_until_the_target_goes() {
    let node = Node::start("");
    let mut target = node.client();
    let id = target.run("CLIENT ID");
    target.run("SUBSCRIBE __redis__:invalidate");
    let mut client = tracker(&node, &format!("REDIRECT {id}"));
    client.run("MGET a b");
    node.run("SET a 1");
    assert_eq!(target.receive(), "[message, __redis__:invalidate, [a]]");
    target.ok("QUIT");
    node.run("SET b 1");
    assert_eq!(client.receive(), format!("[tracking-redir-broken, {id}]"));
    assert_eq!(
        client.run("CLIENT TRACKINGINFO"),
        format!("{{flags: [on, broken_redirect], redirect: {id}, prefixes: []}}")
    );
}

#[test]
fn keys_beyond_the_limit_are_invalidated() {
    let node = Node::start("--tracking-table-max-keys 2");
    let mut client = tracker(&node, "");
    client.run("MGET a b c d e");
    assert_eq!(invalidated(&mut client).len(), 3);
}

/// Whenever a write has been acknowledged, a cache that has taken in its messages holds that value or none.
#[test]
fn a_cache_is_never_left_stale_by_writes_on_other_threads() {
    let node = Node::start("");
    let (mut client, mut writer, mut judge) = (tracker(&node, ""), node.client(), node.client());
    thread::scope(|scope| {
        let writing = scope.spawn(|| (0..3000).for_each(|_| _ = writer.run("INCR k")));
        let mut cached = None;
        while !writing.is_finished() {
            let acknowledged = judge.run("GET k").parse().unwrap_or(0) - 1;
            if !invalidated(&mut client).is_empty() {
                cached = None;
            }
            let value = *cached.get_or_insert_with(|| run(&mut client, "GET k").0.parse().unwrap_or(0));
            assert!(value >= acknowledged, "{value} is cached, but {acknowledged} was written");
        }
    });
}

#[test]
fn invalidations_come_with_replies_off() {
    let node = Node::start("");
    let mut client = tracker(&node, "");
    client.run("GET k");
    client.send("CLIENT REPLY OFF");
    client.send("SET k 1");
    assert_eq!(client.receive(), "[invalidate, [k]]");
}

#[test]
fn a_follower_invalidates_on_a_full_sync_and_on_its_primarys_writes() {
    let (primary, follower) = (Node::start(""), Node::start(""));
    let mut client = tracker(&follower, "");
    client.run("GET k");
    crate::pairs::follow(&follower, &primary);
    assert_eq!(client.receive(), "[invalidate, nil]");
    run(&mut client, "GET k");
    primary.run("SET k 1");
    assert_eq!(client.receive(), "[invalidate, [k]]");
}
