//! The AOF.

use std::fs;
use std::path::PathBuf;

use slotwise_testkit::{Node, Program, wait_until};

use super::{await_log, contents, fill, populate, restart};

pub const REWRITTEN: &str = "Background AOF rewrite finished successfully";

pub fn part(node: &Node, suffix: &str) -> PathBuf {
    node.dir().join(format!("appendonlydir/appendonly.aof.{suffix}"))
}

fn parts(node: &Node) -> Vec<String> {
    let names = fs::read_dir(node.dir().join("appendonlydir")).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.to_str().unwrap().replace("appendonly.aof.", "")).collect();
    names.sort();
    names
}

#[test]
fn every_type_survives_a_kill_before_and_after_a_rewrite_in_either_format() {
    for (options, base) in [("--appendfsync no", "2.base.rdb"), ("--aof-use-rdb-preamble no", "2.base.aof")] {
        let mut node = Node::start(&format!("--appendonly yes --aof-timestamp-enabled yes {options}"));
        fill(&node);
        let before = contents(&node);
        restart(&mut node);
        assert_eq!(contents(&node), before);

        let mut client = node.client();
        client.pipeline(["SELECT 3", "HPEXPIREAT small 4000000000000 FIELDS 1 a", "BGREWRITEAOF"].map(String::from));
        await_log(&node, REWRITTEN, 2);
        client.ok("SET after rewriting");
        let before = contents(&node);
        restart(&mut node);
        assert_eq!(contents(&node), before);
        assert_eq!(
            node.client().pipeline(["SELECT 3", "HPEXPIRETIME small FIELDS 1 a"].map(String::from))[1],
            "[4000000000000]"
        );
        assert_eq!(parts(&node), [base, "2.incr.aof", "manifest"]);
    }
}

#[test]
fn it_is_rewritten_unasked_once_it_has_grown() {
    let mut node = Node::start("--appendonly yes --auto-aof-rewrite-min-size 20kb");
    node.client().pipeline((0..2000).map(|_| "INCR counter".into()));
    await_log(&node, REWRITTEN, 2);
    restart(&mut node);
    assert_eq!(node.run("GET counter"), "2000");
}

#[test]
fn an_rdb_file_seeds_a_new_aof_and_is_passed_over_from_then_on() {
    let mut node = Node::start("");
    populate(&node, 3);
    node.client().ok("SAVE");
    node.options = ["--appendonly", "yes"].map(String::from).into();
    restart(&mut node);
    assert_eq!(node.run("DEL key:0"), "1");
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "2");
}

#[test]
fn a_torn_tail_is_kept_aside_and_damage_stops_the_start() {
    let mut node = Node::start("--appendonly yes");
    populate(&node, 3);
    node.kill();
    let path = part(&node, "1.incr.aof");
    let whole = fs::read_to_string(&path).unwrap();

    fs::write(&path, whole.replace("$5\r\nkey:1", "?5\r\nkey:1")).unwrap();
    assert!(node.try_launch().is_err());
    let offset = whole.find("*3\r\n$3\r\nSET\r\n$5\r\nkey:1").unwrap();
    assert!(node.log().contains(&format!("1.incr.aof: damaged at offset {offset}")));

    fs::write(&path, &whole[..offset + 20]).unwrap();
    node.launch();
    assert!(node.log().contains(&format!("It was cut at offset {offset}, and 20 bytes are kept in")));
    assert_eq!(fs::read_to_string(part(&node, "1.incr.aof.torn-1")).unwrap(), whole[offset..offset + 20]);
    node.client().ok("SET after cutting");
    restart(&mut node);
    assert_eq!(node.run("EXISTS key:0 key:1 after"), "2");
}

#[test]
fn a_key_that_expired_while_the_node_was_down_is_not_revived_by_later_commands() {
    let mut node = Node::prepare(Program::Slotwise, "--appendonly yes");
    let commands =
        "*5\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\n$4\r\nPXAT\r\n$4\r\n1000\r\n*2\r\n$4\r\nINCR\r\n$1\r\na\r\n";
    fs::write(node.dir().join("appendonly.aof"), commands).unwrap();
    node.launch();
    assert_eq!((node.run("DBSIZE"), node.run("INCR a")), ("0".into(), "1".into()));
    restart(&mut node);
    assert_eq!((node.run("GET a"), node.run("TTL a")), ("1".into(), "-1".into()));
}

pub fn await_rewrites(node: &Node) {
    wait_until("no rewrite runs", || node.client().info("aof_rewrite_in_progress").unwrap() == "0");
}

#[test]
fn turned_on_live_it_takes_effect_only_once_it_is_whole() {
    let mut node = Node::start("--appendonly yes");
    let mut client = node.client();
    populate(&node, 3);
    client.ok("CONFIG SET appendonly no rdb-key-save-delay 100000000");
    client.ok("SET while off");
    client.ok("CONFIG SET appendonly yes");
    client.ok("SET while:starting 1");
    assert_eq!(client.info("aof_rewrite_in_progress").unwrap(), "1");
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "3");

    let mut client = node.client();
    client.ok("CONFIG SET appendonly no");
    client.ok("SET while off");
    client.ok("CONFIG SET appendonly yes");
    client.ok("SET while:starting 1");
    assert!(node.terminate().success());
    node.launch();
    assert_eq!(node.run("DBSIZE"), "5");
    assert_eq!(parts(&node).len(), 3);
}

#[test]
fn debug_reload_and_loadaof_bring_back_keys_and_functions() {
    let mut node = Node::start("--appendonly yes --enable-debug-command yes");
    let mut client = node.client();
    fill(&node);
    client.run(r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() return 7 end)""##);
    let before = contents(&node);
    for (step, format) in [("DEBUG RELOAD", "yes"), ("DEBUG LOADAOF", "yes"), ("DEBUG LOADAOF", "no")] {
        client.ok(step);
        assert_eq!((contents(&node), client.run("FCALL f 0")), (before.clone(), "7".into()));
        client.ok(&format!("CONFIG SET aof-use-rdb-preamble {format}"));
        client.run("BGREWRITEAOF");
        await_rewrites(&node);
    }
    client.ok("MSET text changed extra 1");
    assert!(client.run("DEBUG RELOAD NOSAVE NOFLUSH").contains("exists already"));
    client.ok("DEBUG RELOAD NOSAVE NOFLUSH MERGE");
    await_rewrites(&node);
    restart(&mut node);
    assert_eq!((node.run("MGET text extra"), node.run("FCALL f 0")), ("[hello, 1]".into(), "7".into()));
}

/// While there is a follower, `PUBLISH` adds to the log though it has no key whose lock a rewrite would wait for.
#[test]
fn a_rewrite_starts_at_an_exact_offset_while_clients_publish() {
    let mut node = Node::start("--appendonly yes --appendfsync no");
    let (follower, mut publisher) = (Node::start(""), node.client());
    publisher.ok("SELECT 3");
    crate::pairs::follow(&follower, &node);
    wait_until("messages reach the AOF", || {
        publisher.run("PUBLISH news 1");
        String::from_utf8_lossy(&fs::read(part(&node, "1.incr.aof")).unwrap()).contains("PUBLISH")
    });
    let mut written = 0;
    std::thread::scope(|scope| {
        let rewriter = scope.spawn(|| {
            for rewrites in 2..20 {
                wait_until("a rewrite starts", || node.run("BGREWRITEAOF").contains("started"));
                await_log(&node, REWRITTEN, rewrites);
            }
        });
        while !rewriter.is_finished() {
            publisher.pipeline((0..200).map(|_| "PUBLISH news 1".into()).chain(["INCR count".into()]));
            written += 1;
        }
    });
    restart(&mut node);
    assert_eq!(node.client().pipeline(["SELECT 3", "GET count"].map(String::from))[1], written.to_string());
}

#[test]
fn a_write_that_waits_for_the_aof_is_not_acknowledged_once_a_full_sync_has_undone_it() {
    let (primary, node) = (Node::start("--repl-diskless-sync-delay 0"), Node::start("--appendfsync always"));
    let (mut writer, mut client) = (node.client(), node.client());
    populate(&node, 1);
    client.ok("CONFIG SET appendonly yes rdb-key-save-delay 100000000");
    writer.send("SET undone 1");
    wait_until("the write has run", || client.run("EXISTS undone") == "1");
    client.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    assert_eq!(writer.receive(), "-ERR The command ran, but the node's data was replaced before it reached the AOF");
}
