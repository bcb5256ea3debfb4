//! Nodes on small file systems that really fill up.
#![cfg(target_os = "linux")]

mod cluster;
mod filling;
mod full;
mod syncs;

use std::ops::Range;

use slotwise_testkit::{FileSystem, Node, Program, SmallVolume, render, wait_until};

const MB: u64 = 1 << 20;
const VALUE_SIZE: usize = 16 * 1024;
/// So many values make a megabyte.
const KEYS_A_MB: usize = 64;
/// Compression is slow in a debug build, and gains nothing on these values.
const AOF: &str = "--appendonly yes --rdbcompression no";

fn start_on(file_system: FileSystem, size: u64, options: &str) -> Option<Node> {
    let mut node = Node::prepare(Program::Slotwise, options);
    node.volume = Some(SmallVolume::create(file_system, size)?);
    node.launch();
    Some(node)
}

fn volume(node: &Node) -> &SmallVolume {
    node.volume.as_ref().unwrap()
}

fn info(node: &Node, field: &str) -> String {
    node.client().info(field).unwrap()
}

fn number(node: &Node, field: &str) -> u64 {
    info(node, field).parse().unwrap()
}

fn keys(node: &Node) -> usize {
    node.run("DBSIZE").parse().unwrap()
}

fn key(number: usize) -> String {
    format!("{{b}}{number}")
}

/// Text that does not compress.
fn noise(size: usize) -> String {
    String::from_iter((0..size).map(|_| fastrand::alphanumeric()))
}

/// Sets these keys as fast as it can, and stops after the first batch with an error, which it returns.
fn try_set(node: &Node, numbers: Range<usize>, value: &str) -> Result<(), String> {
    let mut client = node.client();
    for batch in Vec::from_iter(numbers).chunks(8) {
        for &number in batch {
            client.write(&["SET", &key(number), value]).unwrap();
        }
        let replies = Vec::from_iter(batch.iter().map(|_| render(&client.read().unwrap())));
        if let Some(error) = replies.into_iter().find(|reply| reply != "OK") {
            return Err(error);
        }
    }
    Ok(())
}

#[track_caller]
fn set(node: &Node, numbers: Range<usize>) {
    try_set(node, numbers, &noise(VALUE_SIZE)).unwrap();
}

#[track_caller]
fn delete(node: &Node, numbers: Range<usize>) {
    let replies = node.client().pipeline(numbers.map(|number| format!("DEL {}", key(number))));
    assert!(replies.iter().all(|reply| reply == "1"), "{replies:?}");
}

fn crash_and_restart(node: &mut Node) {
    node.kill();
    node.launch();
}

#[track_caller]
fn await_writes(node: &Node) {
    wait_until("writes are taken", || node.run("SET {b}later 1") == "OK");
}

fn await_no_rewrite(node: &Node) {
    wait_until("no rewrite runs", || info(node, "aof_rewrite_in_progress") == "0");
}

fn follow(follower: &Node, primary: &Node) {
    follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
}

#[track_caller]
fn await_caught_up(follower: &Node, primary: &Node) {
    wait_until("the follower has everything in its files", || {
        info(follower, "master_link_status") == "up"
            && info(follower, "master_repl_offset") == info(primary, "master_repl_offset")
            && info(follower, "aof_last_write_status") == "ok"
            && info(follower, "aof_rewrite_in_progress") == "0"
    });
}
