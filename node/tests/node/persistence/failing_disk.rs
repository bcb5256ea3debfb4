//! A disk that fails. A full one is played by the limit on the size of the node's files.
#![cfg(target_os = "linux")]

use std::fs;

use slotwise_testkit::{Node, wait_for, wait_until};

use super::aof::{await_rewrites, part};
use super::restart;

const ROOM: u64 = 64 * 1024;

fn set_large(key: impl std::fmt::Display) -> String {
    format!("SET {key} {}", String::from_iter((0..ROOM / 8).map(|_| fastrand::alphanumeric())))
}

#[test]
fn a_full_aof_refuses_writes_serves_reads_and_recovers() {
    for (policy, is_killed_while_full) in [("always", false), ("everysec", false), ("everysec", true)] {
        let mut node = Node::start(&format!("--appendonly yes --appendfsync {policy}"));
        let mut client = node.client();
        node.limit_files(Some(ROOM));
        (0..7).for_each(|key| client.ok(&set_large(key)));
        let unsure = client.run(&set_large("unsure"));
        assert!(
            unsure.starts_with("-MISCONF Errors writing to the AOF file: File too large")
                && unsure.contains("may be lost")
        );
        assert!(client.run("SET refused 1").starts_with("-MISCONF"));
        assert_eq!(client.run("EXISTS 0 6 refused"), "2");
        assert_eq!(client.info("aof_last_write_status").unwrap(), "err");
        if !is_killed_while_full {
            node.limit_files(None);
            wait_until("writes are taken again", || client.run("SET later 1") == "OK");
        }
        restart(&mut node);
        assert_eq!(node.run("DBSIZE"), if is_killed_while_full { "7" } else { "9" });
    }
}

#[test]
fn in_a_cluster_too_a_full_aof_refuses_writes_and_serves_reads() {
    let nodes = crate::cluster::harness::primaries(1, "--appendonly yes");
    let mut client = nodes[0].client();
    client.ok("SET kept 1");
    nodes[0].limit_files(Some(ROOM));
    wait_until("the AOF is full", || client.run(&set_large("ballast")).starts_with("-MISCONF"));
    assert!(client.run("SET refused 1").starts_with("-MISCONF"));
    assert_eq!(client.run("GET kept"), "1");
    nodes[0].limit_files(None);
    wait_until("writes are taken again", || client.run("SET later 1") == "OK");
}

#[test]
fn a_rewrite_that_does_not_fit_harms_nothing() {
    let mut node = Node::start("--appendonly yes");
    let mut client = node.client();
    (0..20).for_each(|key| client.ok(&set_large(key)));
    node.limit_files(Some(ROOM));
    client.run("BGREWRITEAOF");
    await_rewrites(&node);
    assert_eq!(client.info("aof_last_bgrewrite_status").unwrap(), "err");
    client.ok("SET later 1");
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "21");
}

#[test]
fn an_aof_that_cannot_be_started_refuses_writes_until_it_can() {
    let mut node = Node::start("");
    let mut client = node.client();
    (0..20).for_each(|key| client.ok(&set_large(key)));
    node.limit_files(Some(ROOM));
    client.ok("CONFIG SET appendonly yes");
    wait_until("writes are refused", || client.run("SET later 1").starts_with("-MISCONF"));
    assert!(client.run("SHUTDOWN").starts_with("-ERR"));
    node.limit_files(None);
    wait_until("writes are taken again", || client.run("SET later 2") == "OK");
    node.options = ["--appendonly", "yes"].map(String::from).into();
    restart(&mut node);
    assert_eq!((node.run("DBSIZE"), node.run("GET later")), ("21".into(), "2".into()));
}

#[test]
fn a_failed_save_leaves_the_last_file_refuses_writes_and_is_tried_again() {
    let mut node = Node::start("--save 9999 9999");
    let (mut client, path) = (node.client(), node.dir().join("dump.rdb"));
    client.ok("SAVE");
    let good = fs::read(&path).unwrap();
    (0..20).for_each(|key| client.ok(&set_large(key)));
    node.limit_files(Some(ROOM));
    assert!(client.run("SAVE").contains("File too large"));
    assert!(client.run("SET refused 1").starts_with("-MISCONF"));
    assert_eq!((client.run("DBSIZE"), fs::read(&path).unwrap()), ("20".into(), good));
    client.ok("CONFIG SET stop-writes-on-bgsave-error no");
    client.ok("SET allowed 1");
    client.ok("CONFIG SET stop-writes-on-bgsave-error yes");
    node.limit_files(None);
    wait_until("writes are taken again", || client.run("DEL nothing") == "0");
    restart(&mut node);
    assert_eq!(node.run("DBSIZE"), "21");
}

#[test]
fn after_a_failed_sync_the_aof_is_written_anew_and_no_acknowledged_write_is_missing() {
    for (policy, is_killed_while_failing) in
        [("always", false), ("always", true), ("everysec", false), ("everysec", true)]
    {
        let mut node = Node::start(&format!("--appendonly yes --appendfsync {policy} --enable-debug-command yes"));
        let mut client = node.client();
        let mut acknowledged: u64 = client.run("INCR count").parse().unwrap();
        client.ok("DEBUG FAIL-SYNCS 1");
        let refusal = wait_for("writes are refused", || {
            let reply = client.run("INCR count");
            reply.parse().map(|count| acknowledged = count).err().map(|_| reply)
        });
        assert!(refusal.starts_with("-MISCONF Errors writing to the AOF file: Input/output error"));
        assert!(policy != "always" || acknowledged == 1);
        assert_eq!(client.run("EXISTS count"), "1");
        if !is_killed_while_failing {
            client.ok("DEBUG FAIL-SYNCS 0");
            acknowledged = wait_for("writes are taken again", || client.run("INCR count").parse().ok());
            assert!(!part(&node, "1.incr.aof").exists());
        }
        restart(&mut node);
        assert!((acknowledged..=acknowledged + 1).contains(&node.run("GET count").parse().unwrap()));
    }
}

#[test]
fn under_write_ack_no_message_crosses_the_bus_with_a_write_that_the_aof_lacks() {
    let nodes = crate::cluster::harness::primaries(2, "--appendonly yes --write-ack replica");
    let (mut client, mut listener) = (nodes[0].client(), nodes[1].client());
    listener.run("SUBSCRIBE news");
    nodes[0].limit_files(Some(ROOM));
    let script = "redis.call('set', KEYS[1], string.rep('v', ARGV[1])) return redis.call('publish', 'news', 'written')";
    assert!(client.run(&format!("EVAL \"{script}\" 1 b {ROOM}")).starts_with("-MISCONF"));
    assert_eq!(client.run("PUBLISH news later"), "0");
    assert_eq!(listener.receive(), "[message, news, later]");
}
