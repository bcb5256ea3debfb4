//! Our files and payloads in Redis and Valkey, and theirs in our node.

use std::path::Path;
use std::process::Command;

use slotwise_testkit::{Node, Program};

use super::aof::{REWRITTEN, await_rewrites, part};
use super::{await_log, contents, fill, restart};

const PEERS: [Program; 2] = [Program::Redis, Program::Valkey];

fn check(tool: &str, file: &Path) {
    let output = Command::new(tool).arg(file).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}

/// Hands the folder to another program, which must find the same data.
fn hand_over(node: &mut Node, program: Program) {
    let before = contents(node);
    assert!(node.terminate().success());
    node.program = program;
    node.launch();
    assert_eq!(contents(node), before, "in {program:?}");
}

#[test]
fn an_rdb_file_goes_there_and_back() {
    for peer in PEERS {
        let mut node = Node::start("--save 9999 9999 --maxmemory-policy allkeys-lru");
        fill(&node);
        node.client().ok("SAVE");
        check("redis-check-rdb", &node.dir().join("dump.rdb"));
        hand_over(&mut node, peer);
        hand_over(&mut node, Program::Slotwise);
    }
}

#[test]
fn an_aof_goes_there_and_back_and_each_adds_to_the_others() {
    for (peer, preamble) in PEERS.into_iter().flat_map(|peer| [(peer, "yes"), (peer, "no")]) {
        let mut node = Node::start(&format!("--appendonly yes --aof-use-rdb-preamble {preamble}"));
        fill(&node);
        hand_over(&mut node, peer);
        node.run("INCR counter");
        hand_over(&mut node, Program::Slotwise);
        node.run("BGREWRITEAOF");
        await_log(&node, REWRITTEN, 2);
        node.client().pipeline(["MULTI", "INCR counter", "SELECT 3", "INCR counter", "EXEC"].map(String::from));
        check("redis-check-aof", &part(&node, "manifest"));
        hand_over(&mut node, peer);
        node.run("BGREWRITEAOF");
        await_rewrites(&node);
        node.run("INCR counter");
        // A base that Redis writes as commands leaves out a pending entry that was deleted.
        restart(&mut node);
        hand_over(&mut node, Program::Slotwise);
    }
}

#[test]
fn field_deadlines_go_to_valkey_and_back() {
    for options in ["--save 9999 9999", "--appendonly yes"] {
        let mut node = Node::start(options);
        node.client()
            .pipeline(["HSET h a 1 b 2", "HPEXPIREAT h 4000000000000 FIELDS 1 b", "BGREWRITEAOF"].map(String::from));
        await_log(&node, REWRITTEN, 1 + usize::from(options.contains("appendonly")));
        for program in [Program::Valkey, Program::Slotwise] {
            hand_over(&mut node, program);
            assert_eq!(node.run("HPEXPIRETIME h FIELDS 2 a b"), "[-1, 4000000000000]");
        }
    }
}

#[test]
fn keys_of_every_type_migrate_there_and_back() {
    for peer in PEERS {
        let (mut ours, theirs) = (Node::start("--appendonly yes"), Node::start_program(peer, ""));
        fill(&ours);
        ours.run("PERSIST number");
        let before = contents(&ours);
        for (from, to) in [(&ours, &theirs), (&theirs, &ours)] {
            for db in [0, 3] {
                let mut client = from.client();
                client.ok(&format!("SELECT {db}"));
                let keys = super::sorted(&client.run("KEYS *")).join(" ");
                client.ok(&format!("MIGRATE 127.0.0.1 {} \"\" {db} 60000 KEYS {keys}", to.port()));
            }
            assert_eq!((contents(from), contents(to)), (vec![], before.clone()));
        }
        restart(&mut ours);
        assert_eq!(contents(&ours), before);

        // What we logged of a newer server's payloads is fit for Redis 7.0.
        hand_over(&mut ours, Program::Redis);
    }
}
