//! A node in a small container, and what the tests ask of it.

use std::fs;
use std::io::Write;

use slotwise_protocol::resp::encode_request;
use slotwise_testkit::{Client, Frame, Node, wait_until};

pub const MB: usize = 1 << 20;
pub const LIMIT: u64 = 96 << 20;
/// With its key, a value fills a block of 4 kB.
pub const VALUE_BYTES: usize = 4000;

/// A node with a `maxmemory` of 64 MB, where a memory cgroup can be made.
pub fn contained(options: &str) -> Option<Node> {
    Node::start_within(LIMIT, &format!("--maxmemory 64mb --repl-backlog-size 4mb {options}"))
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut noise);
    noise
}

/// Writes the keys `PREFIX0`, `PREFIX1` and so on, and returns how many.
#[track_caller]
pub fn fill(client: &mut Client, prefix: &str, megabytes: usize) -> usize {
    let value = noise(0, VALUE_BYTES);
    for step in 0..megabytes {
        let mut requests = Vec::new();
        for key in step * 256..(step + 1) * 256 {
            encode_request(&mut requests, &[b"SET", format!("{prefix}{key}").as_bytes(), &value]);
        }
        client.stream.write_all(&requests).unwrap();
        (0..256).for_each(|_| assert_eq!(client.receive(), "OK"));
    }
    megabytes * 256
}

#[track_caller]
pub fn set(client: &mut Client, key: &str, value: &[u8]) {
    assert_eq!(client.call(&[b"SET", key.as_bytes(), value]).unwrap(), Frame::Simple("OK".into()));
}

#[track_caller]
pub fn expect_bulk(client: &mut Client, value: &[u8]) {
    match client.read().unwrap() {
        Frame::Bulk(bytes) => assert!(bytes == value, "the value differs"),
        other => panic!("{other:?}"),
    }
}

pub fn repeated(words: &[&str], times: usize) -> Vec<u8> {
    let mut request = Vec::new();
    encode_request(&mut request, words);
    request.repeat(times)
}

#[track_caller]
pub fn number(node: &Node, field: &str) -> usize {
    node.client().info(field).unwrap().parse().unwrap()
}

/// By how much the node's resident memory has risen at most during the work.
pub fn growth(node: &Node, work: impl FnOnce()) -> usize {
    fs::write(format!("/proc/{}/clear_refs", node.pid()), "5").unwrap();
    let before = node.memory("VmRSS");
    work();
    node.memory("VmHWM").saturating_sub(before)
}

pub fn await_follower(primary: &Node, follower: &Node) {
    let field = |node: &Node, name| node.client().field("INFO replication", name);
    wait_until("the follower has caught up", || {
        field(follower, "master_link_status").as_deref() == Some("up")
            && field(follower, "master_repl_offset") == field(primary, "master_repl_offset")
    });
}

/// The node is alive, takes writes, and has evicted nothing.
#[track_caller]
pub fn assert_unharmed(node: &Node) {
    assert_eq!(node.cgroup.as_ref().unwrap().kills(), 0);
    node.client().ok("SET probe 1");
    assert_eq!(number(node, "evicted_keys"), 0);
}
