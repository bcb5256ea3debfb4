//! What the gateway does with each kind of command. The keys `b`, `c` and `a` are in three shards.

use slotwise_testkit::{Node, Program, wait_until};

use super::{Gateways, scan};

#[test]
fn it_looks_like_a_standalone_server_also_on_a_follower() {
    let cluster = Gateways::start(2, 1, "");
    let mut client = cluster.client(1);
    let fields = ["redis_mode", "cluster_enabled", "role"].map(|field| client.info(field).unwrap());
    assert_eq!(fields, ["standalone", "0", "master"]);
    assert!(client.run("HELLO 3").contains("mode: standalone, role: master"));
    for (line, reply) in [
        ("ROLE", "[master, 0, []]"),
        ("HSET h f v", "1"),
        ("HGETALL h", "{f: v}"),
        ("SELECT 0", "OK"),
        ("SELECT 1", "-ERR DB index is out of range"),
        ("CLUSTER SLOTS", "-ERR This instance has cluster support disabled"),
        ("SHUTDOWN", "-ERR The gateway does not carry 'shutdown': send it to a node"),
        ("GET", "-ERR wrong number of arguments for 'get' command"),
    ] {
        assert_eq!(client.run(line), reply);
    }
}

#[test]
fn it_needs_a_cluster() {
    let mut node = Node::prepare(Program::Slotwise, "--gateway-port 1");
    assert!(node.try_launch().is_err() && node.log().contains("need cluster-enabled"));
}

#[test]
fn replies_keep_their_order_and_commands_cover_the_cluster() {
    let cluster = Gateways::start(3, 3, "");
    let mut client = cluster.client(0);
    let round = |n: usize| [format!("SET key:{n} {n}"), format!("ECHO {n}"), format!("INCR key:{n}")];
    let expected: Vec<_> = (0..2000).flat_map(|n| ["OK".into(), n.to_string(), (n + 1).to_string()]).collect();
    assert_eq!(client.pipeline((0..2000).flat_map(round)), expected);
    assert!(cluster.nodes.iter().all(|node| node.run("DBSIZE").parse::<u32>().unwrap() > 500));
    assert_eq!(scan(&mut client, "MATCH key:1* COUNT 70", || {}).len(), 1111);
    assert_eq!(client.run("KEYS key:19?").split(", ").count(), 10);
    assert!(client.run("RANDOMKEY").starts_with("key:"));
    let sha = client.run("SCRIPT LOAD \"return redis.call('GET', KEYS[1])\"");
    for (line, reply) in [
        ("DBSIZE", "2000"),
        ("FLUSHALL", "OK"),
        ("RANDOMKEY", "nil"),
        ("MSET a 1 b 2 c", "-ERR wrong number of arguments for 'mset' command"),
        ("MSET a 1 b 2 c 3 a 4", "OK"),
        ("MGET a b none c a", "[4, 2, nil, 3, 4]"),
        ("EXISTS a a b none", "3"),
        (&format!("EVALSHA {sha} 1 a"), "4"),
        (&format!("EVALSHA {sha} 1 c"), "3"),
        (&format!("SCRIPT EXISTS {sha} 0"), "[1, 0]"),
        (
            "RENAME a b",
            "-CROSSSLOT The gateway cannot run 'rename' atomically across slots: give the keys one {hash tag}",
        ),
        ("TOUCH a b", "2"),
        ("UNLINK a none", "1"),
        ("DEL a b c", "2"),
    ] {
        assert_eq!(client.run(line), reply, "{line}");
    }
    let large = "v".repeat(5 << 20);
    for key in ["a", "b"] {
        assert!(client.pipeline([format!("SET {key} {large}"), format!("GET {key}")]) == ["OK", &large]);
    }
}

#[test]
fn transactions_are_atomic_or_refused_and_watch_their_keys() {
    let cluster = Gateways::start(3, 3, "");
    let (mut client, mut other) = (cluster.client(0), cluster.client(1));
    let mut run = |lines: &str| client.pipeline(lines.split(';').map(String::from));
    assert_eq!(run("MULTI;INCR a;PING;INCR {a}b;EXEC")[4], "[1, PONG, 1]");
    let refused = run("MULTI;INCR a;INCR b;DBSIZE;EXEC;GET a");
    assert!(refused[2].starts_with("-CROSSSLOT") && refused[3].contains("'dbsize'"), "{refused:?}");
    assert!(refused[4].starts_with("-EXECABORT") && refused[5] == "1", "{refused:?}");

    assert_eq!(run("WATCH a;WATCH {a}b;GET a"), ["OK", "OK", "1"]);
    other.ok("SET a 7");
    assert_eq!(run("MULTI;INCR a;EXEC")[2], "nil");
    run("WATCH {a}b;UNWATCH");
    other.ok("SET {a}b 7");
    assert_eq!(run("WATCH a;MULTI;INCR a;EXEC")[3], "[8]");

    // The watch is gone with its link.
    run("WATCH a");
    cluster.nodes[2].run("CLIENT KILL TYPE normal");
    assert_eq!(run("GET a;MULTI;INCR a;EXEC;GET a")[3..], ["nil", "8"]);
}

#[test]
fn a_blocked_client_holds_up_nobody_and_takes_nothing_once_it_has_gone() {
    let cluster = Gateways::start(3, 3, "--threads 1");
    let blocked = |count: &str| {
        let waiting = || cluster.nodes[2].client().info("total_blocking_keys").unwrap();
        wait_until("the node has its waiters", || waiting() == count);
    };
    let (mut waiter, mut other) = (cluster.client(0), cluster.client(0));
    waiter.send("BLPOP a 0");
    blocked("1");
    assert_eq!(other.run("RPUSH a first"), "1");
    assert_eq!(waiter.receive(), "[a, first]");
    assert_eq!(waiter.run("BLPOP a 0.01"), "nil");
    waiter.send("BLPOP a 0");
    blocked("1");
    drop(waiter);
    blocked("0");
    assert_eq!(other.pipeline(["RPUSH a second".into(), "LLEN a".into()]), ["1", "1"]);

    assert_eq!(other.run("SUBSCRIBE news"), "[subscribe, news, 1]");
    cluster.client(1).run("PUBLISH news hello");
    assert_eq!(other.receive(), "[message, news, hello]");
    assert!(other.run("GET a").starts_with("-ERR Can't execute 'get'"));
}

#[test]
fn the_callers_rights_hold_also_inside_scripts() {
    let cluster = Gateways::start(3, 3, "");
    for node in &cluster.nodes {
        node.client().ok("ACL SETUSER app on >pw ~{a}mine ~{b}mine +@all");
        node.client().ok("CONFIG SET requirepass secret");
    }
    let (mut admin, mut app) = (cluster.client(0), cluster.client(0));
    assert!(admin.run("GET a").starts_with("-NOAUTH"));
    admin.ok("AUTH secret");
    assert!(admin.run("GET a").contains("refuses the gateway masteruser and masterauth"));
    let mut node = cluster.nodes[0].client();
    node.ok("AUTH secret");
    node.ok("CONFIG SET masterauth secret");
    admin.ok("MSET a 1 b 2");

    app.ok("AUTH app pw");
    for tag in ["a", "b"] {
        app.ok(&format!("SET {{{tag}}}mine 1"));
        assert!(app.run(&format!("GET {tag}")).starts_with("-NOPERM"));
        let reply = app.run(&format!("EVAL \"return redis.call('GET', '{tag}')\" 1 {{{tag}}}mine"));
        assert!(reply.contains("No permissions to access a key"), "{reply}");
    }
    node.ok("AUTH app pw");
    assert!(node.run("CLUSTER RELAYFOR default").starts_with("-NOPERM"));
}

#[test]
fn a_script_that_fails_like_a_refusal_runs_once() {
    let cluster = Gateways::start(3, 3, "");
    let mut client = cluster.client(0);
    let script = "redis.call('INCR', KEYS[1]) return redis.error_reply('TRYAGAIN later')";
    assert_eq!(client.run(&format!("EVAL \"{script}\" 1 a")), "-TRYAGAIN later");
    assert_eq!(client.run("GET a"), "1");
}

#[test]
fn a_slow_script_is_killed_at_the_gateway_that_carries_it() {
    let cluster = Gateways::start(3, 3, "--threads 1 --busy-reply-threshold 10");
    let (mut slow, mut other) = (cluster.client(0), cluster.client(0));
    // `b` is on the gateway's own node, and in the shard that FUNCTION STATS goes to.
    slow.send("EVAL 'while true do end' 1 b");
    wait_until("the script overruns", || other.run("FUNCTION STATS").starts_with("-BUSY"));
    other.ok("SCRIPT KILL");
    assert!(slow.receive().starts_with("-ERR Script killed by user"));
}

#[test]
fn a_script_cannot_mark_itself_as_not_run() {
    let cluster = Gateways::start(3, 3, "");
    let mut client = cluster.client(0);
    let script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])";
    assert_eq!(client.run(&format!("EVAL \"{script}\" 1 a 'NOTRUN TRYAGAIN later'")), "-ERR NOTRUN TRYAGAIN later");
    assert_eq!(client.run("GET a"), "1");
}
