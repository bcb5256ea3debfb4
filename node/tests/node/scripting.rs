//! Scripts and functions.

use slotwise_testkit::{Client, Frame, Node, Program, render, wait_until};

use crate::pairs::{follow, two_shards};

const LIBRARY: &str = r##""#!lua name=lib\nredis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)
    redis.register_function{function_name='spin', flags={'no-writes'}, callback=function() while true do end end}""##;

fn eval(client: &mut Client, script: &str) -> String {
    render(&client.call(&["EVAL", script, "0"]).unwrap())
}

fn wait_until_busy(node: &Node) {
    wait_until("the script overruns", || node.run("GET k").starts_with("-BUSY"));
}

#[test]
fn a_script_reaches_any_key_and_leaves_the_connection_as_it_was() {
    let node = Node::start("");
    let mut client = node.client();
    let script = "redis.call('set', 'a', 1) redis.call('select', 2) redis.call('set', 'b', 2) return redis.call('blpop', 'l', 0)";
    assert_eq!(eval(&mut client, script), "nil");
    assert_eq!(client.run("MGET a b"), "[1, nil]");
    let digest = client.run("SCRIPT LOAD 'return {KEYS[1], ARGV[1]}'");
    assert_eq!(client.run(&format!("EVALSHA {digest} 1 k v")), "[k, v]");
    client.ok("SCRIPT FLUSH");
    assert!(client.run(&format!("EVALSHA {digest} 0")).starts_with("-NOSCRIPT"));
}

#[test]
fn a_script_is_refused_what_its_client_would_be() {
    let node = Node::start("--user limited on nopass ~mine* +@all -del --user default on nopass ~* &* +@all");
    let mut client = node.client();
    assert!(client.run("EVAL_RO \"redis.call('set', 'k', 1)\" 0").starts_with("-ERR Write commands are not allowed"));
    client.ok("AUTH limited any");
    for (script, start) in [
        ("redis.call('get', 'other')", "-ERR ACL failure in script: No permissions to access a key"),
        ("redis.call('del', 'mine')", "-ERR ACL failure in script: User limited has no permissions to run the 'del'"),
        ("redis.call('eval', 'return', 0)", "-ERR This Redis command is not allowed from script"),
        ("return {redis.acl_check_cmd('get', 'mine'), redis.acl_check_cmd('get', 'x')}", "[1, nil]"),
    ] {
        let reply = eval(&mut client, script);
        assert!(reply.starts_with(start), "{script}: {reply}");
    }
}

#[test]
fn over_maxmemory_a_script_goes_by_its_flags_or_its_first_write() {
    let node = Node::start("--maxmemory 1");
    for (script, start) in [
        ("return redis.call('set', 'k', 1)", "-OOM"),
        ("redis.call('del', 'k') return redis.call('set', 'k', 1)", "OK"),
        ("#!lua\nreturn 1", "-OOM"),
        ("#!lua flags=no-writes\nreturn 1", "1"),
        ("#!lua flags=allow-oom\nreturn redis.call('set', 'k', 1)", "OK"),
        ("return #('x'):rep(2^27)", "-ERR not enough memory"),
    ] {
        let reply = eval(&mut node.client(), script);
        assert!(reply.starts_with(start), "{script}: {reply}");
    }
}

#[test]
fn a_slow_script_can_be_killed_with_any_number_of_threads() {
    for threads in [1, 2] {
        let node = Node::start(&format!("--threads {threads} --busy-reply-threshold 10"));
        let mut client = node.client();
        assert_eq!(client.run(&format!("FUNCTION LOAD {LIBRARY}")), "lib");
        for (line, own, other) in [
            ("EVAL \"while true do redis.pcall('get', 'k') end\" 0", "SCRIPT", "FUNCTION"),
            ("FCALL spin 0", "FUNCTION", "SCRIPT"),
        ] {
            client.send(line);
            wait_until_busy(&node);
            assert!(node.run(&format!("{other} KILL")).contains(&format!("You can only call {own} KILL")));
            assert_eq!(node.run(&format!("{own} KILL")), "OK");
            assert!(client.receive().starts_with("-ERR Script killed by user"));
            assert_eq!(
                (client.run("PING"), node.run("SCRIPT KILL")[..8].into()),
                ("PONG".into(), String::from("-NOTBUSY"))
            );
        }
    }
}

#[test]
fn a_script_that_has_written_ends_only_with_the_node_and_leaves_nothing() {
    let mut node = Node::start("--threads 1 --busy-reply-threshold 10 --appendonly yes");
    let mut client = node.client();
    client.send("EVAL \"redis.call('set', 'k', 1) while true do end\" 0");
    wait_until_busy(&node);
    assert!(node.run("SCRIPT KILL").starts_with("-UNKILLABLE"));
    node.client().send("SHUTDOWN NOSAVE");
    assert!(node.wait().success());
    node.launch();
    assert_eq!(node.run("GET k"), "nil");
}

#[test]
fn a_worker_has_the_stack_for_the_deepest_script() {
    let node = Node::start("");
    let script = "local function f() ('a'):gsub('a', f) end f()";
    assert!(eval(&mut node.client(), script).contains("stack overflow"));
}

#[test]
fn libraries_move_by_dump_and_restore() {
    let (source, target) = (Node::start(""), Node::start(""));
    assert_eq!(source.run(&format!("FUNCTION LOAD {LIBRARY}")), "lib");
    let Frame::Bulk(payload) = source.client().call(&["FUNCTION", "DUMP"]).unwrap() else { panic!("no payload") };
    let restore = |payload: &[u8]| render(&target.client().call(&[b"FUNCTION", &b"RESTORE"[..], payload]).unwrap());
    assert_eq!(restore(&payload[1..]), "-ERR DUMP payload version or checksum are wrong");
    assert_eq!((restore(&payload), restore(&payload)), ("OK".into(), "-ERR Library lib already exists".into()));
    assert_eq!(target.run("FUNCTION LIST WITHCODE"), source.run("FUNCTION LIST WITHCODE"));
    assert_eq!(target.run("FCALL bump 1 n"), "1");
    assert!(target.run("FCALL_RO bump 1 n").starts_with("-ERR Can not execute a script with write flag"));
}

#[test]
fn effects_and_libraries_outlast_a_restart_and_reach_a_redis_follower() {
    let (mut node, follower) =
        (Node::start("--appendonly yes --appendfsync always"), Node::start_program(Program::Redis, ""));
    follow(&follower, &node);
    assert_eq!(node.run(&format!("FUNCTION LOAD {LIBRARY}")), "lib");
    let script = "redis.call('select', 1) redis.call('set', 'dice', math.random(1e9)) error('halfway')";
    assert!(eval(&mut node.client(), script).contains("halfway"));
    assert_eq!(node.run("FCALL bump 1 n"), "1");
    let dice = |node: &Node| eval(&mut node.client(), "redis.call('select', 1) return redis.call('get', 'dice') + 0");
    let rolled = dice(&node);
    wait_until("the follower has it all", || follower.run("GET n") == "1");
    assert_eq!((dice(&follower), follower.run("FUNCTION LIST").contains("bump")), (rolled.clone(), true));
    node.kill();
    node.launch();
    assert_eq!((dice(&node), node.run("FCALL bump 1 n")), (rolled, "2".into()));
}

#[test]
fn in_a_cluster_a_script_keeps_to_this_node_and_one_with_flags_to_one_slot() {
    // `b` and `c` are in the lower half of the slots, and `a` in the upper.
    let [node, _other] = two_shards();
    for (script, start) in [
        ("return {redis.call('incr', 'b'), redis.call('incr', 'c')}", "[1, 1]"),
        ("redis.call('get', 'a')", "-ERR Script attempted to access a non local key"),
        ("redis.call('mget', 'b', 'c')", "-ERR Script attempted to access keys that do not hash to the same slot"),
        ("#!lua\nredis.call('get', 'b') redis.call('get', 'c')", "-ERR Script attempted to access keys that do not"),
        ("#!lua flags=allow-cross-slot-keys\nreturn redis.call('get', 'b') + redis.call('get', 'c')", "2"),
        ("#!lua flags=no-cluster\n", "-ERR Can not run script on cluster"),
    ] {
        let reply = eval(&mut node.client(), script);
        assert!(reply.starts_with(start), "{script}: {reply}");
    }
    assert!(node.run("EVAL 'return 1' 1 a").starts_with("-MOVED"));
}
