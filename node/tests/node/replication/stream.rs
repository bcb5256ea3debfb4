//! The stream of writes, and resuming it.

use super::*;

#[test]
fn a_chain_copies_old_data_and_new_writes() {
    let primary = Node::start("");
    scribble(&mut primary.client(), 1, 500);
    let writers = [Writer::scribbling(&primary), Writer::scribbling(&primary)];
    let middle = Node::start(&format!("--replicaof 127.0.0.1 {} --threads 1", primary.port()));
    let last = Node::start(&format!("--replicaof 127.0.0.1 {}", middle.port()));
    await_field(&last, "master_link_status", "up");
    scribble(&mut primary.client(), 2, 500);
    writers.into_iter().for_each(|writer| _ = writer.stop());
    assert_copy(&primary, &middle);
    assert_copy(&middle, &last);
    assert_eq!([syncs(&primary), syncs(&middle)], [[1, 0]; 2]);
    assert_eq!(last.run("SET k v"), "-READONLY You can't write against a read only replica.");
}

#[test]
fn a_follower_of_a_follower_starts_in_the_database_of_the_stream() {
    let primary = Node::start("");
    let (middle, mut client) = (follower_of(&primary, ""), primary.client());
    client.ok("SELECT 2");
    client.ok("SET before 1");
    await_copy(&primary, &middle);
    let last = follower_of(&middle, "");
    client.ok("SET after 1");
    await_copy(&primary, &middle);
    assert_copy(&middle, &last);
}

#[test]
fn a_link_that_breaks_at_any_byte_resumes() {
    let (primary, follower) = (Node::start("--repl-backlog-size 64mb"), Node::start(""));
    let (relay, mut client) = (Relay::to(primary.port()), primary.client());
    follow(&follower, relay.port);
    for round in 0..25 {
        await_copy(&primary, &follower);
        relay.allow(1 + round * 7);
        client.pipeline(["MULTI", "INCR a", "SELECT 1", "INCR b", "SELECT 0", "INCR c", "EXEC"].map(String::from));
        scribble(&mut client, round as u64, 20);
        wait_until("the link has stalled", || relay.is_stalled());
        relay.cut();
        relay.open();
    }
    assert_copy(&primary, &follower);
    assert_eq!(syncs(&primary), [1, 25]);
}

#[test]
fn a_follower_beyond_the_backlog_gets_a_full_sync_and_so_do_its_own() {
    let (primary, middle) = (Node::start("--repl-backlog-size 16kb"), Node::start(""));
    let relay = Relay::to(primary.port());
    follow(&middle, relay.port);
    await_copy(&primary, &middle);
    let last = follower_of(&middle, "");
    relay.allow(0);
    relay.cut();
    await_field(&primary, "connected_slaves", "0");
    scribble(&mut primary.client(), 1, 3000);
    relay.cut();
    relay.open();
    assert_copy(&primary, &middle);
    assert_copy(&middle, &last);
    assert_eq!([syncs(&primary)[0], number(&primary, "sync_partial_err"), syncs(&middle)[0]], [2, 1, 2]);
}

#[test]
fn a_follower_hides_expired_keys_until_its_primary_deletes_them() {
    let primary = Node::start("--enable-debug-command yes");
    let (follower, mut client) = (follower_of(&primary, ""), primary.client());
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET k v PX 20");
    await_copy(&primary, &follower);
    wait_until("the key is hidden", || follower.run("GET k") == "nil");
    assert_eq!(follower.run("DBSIZE"), "1");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the key is deleted", || follower.run("DBSIZE") == "0");
}

#[test]
fn the_stream_reaches_a_followers_subscribers_readers_and_functions() {
    let primary = Node::start("");
    let library = |name| {
        format!(
            "FUNCTION LOAD \"#!lua name={name}\\nredis.register_function{{function_name='{name}', callback=function() return 7 end, flags={{'no-writes'}}}}\""
        )
    };
    assert_eq!(primary.run(&library("early")), "early");
    let follower = follower_of(&primary, "--rename-command XADD OTHER");
    let (mut subscriber, mut reader) = (follower.client(), follower.client());
    subscriber.run("SUBSCRIBE news");
    reader.send("XREAD BLOCK 0 STREAMS x 0");
    assert_eq!(primary.run(&library("late")), "late");
    primary.client().pipeline(
        ["PUBLISH news hello", "EVAL \"return redis.call('XADD', 'x', '1-1', 'f', 'v')\" 0"].map(String::from),
    );
    assert_eq!(subscriber.receive(), "[message, news, hello]");
    assert_eq!(reader.receive(), "[[x, [[1-1, [f, v]]]]]");
    assert_eq!(["early", "late"].map(|name| follower.run(&format!("FCALL_RO {name} 0"))), ["7", "7"]);
}

#[test]
fn a_follower_logs_in_and_says_why_it_cannot() {
    let primary = Node::start("");
    let mut client = primary.client();
    client.ok("ACL SETUSER copier on >secret +psync +replconf");
    client.ok("SET k v");
    client.ok("CONFIG SET requirepass other");
    let follower = Node::start(&format!("--replicaof 127.0.0.1 {} --replica-serve-stale-data no", primary.port()));
    await_log(&follower, "NOAUTH");
    assert!(follower.run("GET k").starts_with("-MASTERDOWN"));
    assert_eq!(field(&follower, "master_link_down_since_seconds"), "-1");
    follower.client().ok("CONFIG SET masteruser copier masterauth mistaken");
    await_log(&follower, "WRONGPASS");
    follower.client().ok("CONFIG SET masterauth secret replica-announce-ip far.example replica-announce-port 7");
    wait_until("the key has come", || follower.run("GET k") == "v");
    assert!(client.info("slave0").unwrap().starts_with("ip=far.example,port=7,"));
    assert!(!follower.log().contains("mistaken"));
}

#[test]
fn each_side_gives_up_on_a_silent_other_and_then_resumes() {
    let primary = Node::start("--repl-ping-replica-period 1");
    let follower = follower_of(&primary, "");
    for (watcher, sleeper, name, value) in
        [(&primary, &follower, "connected_slaves", "0"), (&follower, &primary, "master_link_status", "down")]
    {
        sleeper.freeze();
        watcher.client().ok("CONFIG SET repl-timeout 1");
        await_field(watcher, name, value);
        watcher.client().ok("CONFIG SET repl-timeout 60");
        sleeper.thaw();
        scribble(&mut primary.client(), 1, 50);
        assert_copy(&primary, &follower);
    }
    assert_eq!(syncs(&primary)[0], 1);
}

#[test]
fn client_kill_ends_the_link_from_either_side() {
    let primary = Node::start("--repl-disable-tcp-nodelay yes");
    let follower = follower_of(&primary, "");
    for (round, node, kind) in [(1, &primary, "replica"), (2, &follower, "master")] {
        assert_eq!(node.run(&format!("CLIENT KILL TYPE {kind}")), "1");
        scribble(&mut primary.client(), round, 50);
        wait_until("the follower has resumed", || syncs(&primary) == [1, round]);
        assert_copy(&primary, &follower);
    }
}

#[test]
fn a_follower_that_takes_nothing_is_dropped_at_the_output_limit() {
    let primary = Node::start("--client-output-buffer-limit 'replica 2mb 0 0'");
    let follower = follower_of(&primary, "");
    follower.freeze();
    fill(&primary, 48);
    await_field(&primary, "connected_slaves", "0");
    await_log(&primary, "output buffer limits");
    follower.thaw();
    await_copy(&primary, &follower);
    assert_eq!(filled_keys(&follower), "768");
}

#[test]
fn an_unused_backlog_is_freed_under_a_new_id() {
    let primary = Node::start("--repl-backlog-ttl 1");
    let (follower, id) = (follower_of(&primary, ""), field(&primary, "master_replid"));
    follow(&follower, follower.port());
    await_field(&primary, "repl_backlog_active", "0");
    assert_ne!(field(&primary, "master_replid"), id);
    scribble(&mut primary.client(), 1, 50);
    follow(&follower, primary.port());
    assert_copy(&primary, &follower);
}

#[test]
fn a_follower_evicts_only_if_it_is_told_to() {
    let primary = Node::start("");
    let followers = ["yes", "no"].map(|ignores| {
        let limit = "--maxmemory 12mb --maxmemory-policy allkeys-random";
        follower_of(&primary, &format!("{limit} --replica-ignore-maxmemory {ignores}"))
    });
    fill(&primary, 16);
    followers.iter().for_each(|follower| await_copy(&primary, follower));
    assert_eq!(followers.each_ref().map(|follower| number(follower, "evicted_keys") > 0), [false, true]);
}

#[test]
fn a_pause_of_writes_holds_the_stream_on_a_follower() {
    let primary = Node::start("");
    let (follower, mut client) = (follower_of(&primary, ""), primary.client());
    follower.client().ok("CLIENT PAUSE 600000 WRITE");
    client.ok("SET k v");
    assert_eq!([client.run("WAIT 1 50"), follower.run("GET k")], ["0", "nil"]);
    follower.client().ok("CLIENT UNPAUSE");
    assert_eq!([client.run("WAIT 1 0"), follower.run("GET k")], ["1", "v"]);
}
