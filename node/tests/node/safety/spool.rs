//! A follower with much data spools a full sync to disk before it loads it, and the disk does not give it back.
#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::path::PathBuf;

use super::*;

/// They come to 20 MiB, which is more than a follower loads beside its old data.
const LARGE_KEYS: usize = 320;
const LARGE_VALUE_SIZE: usize = 64 * 1024;
/// They come to more than the primary's backlog holds.
const MISSED_KEYS: usize = 3000;

/// The spool has no name, so it is found among the node's open files.
fn spool_of(node: &Node) -> Option<PathBuf> {
    let folder = node.dir().canonicalize().unwrap();
    let is_spool = |descriptor: &PathBuf| {
        let is_nameless = |file: PathBuf| file.parent() == Some(&folder) && !file.exists();
        fs::read_link(descriptor).is_ok_and(is_nameless)
            && fs::metadata(descriptor).is_ok_and(|file| file.len() > 1 << 20)
    };
    fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().flatten().map(|entry| entry.path()).find(is_spool)
}

fn aof_size(node: &Node) -> u64 {
    let files = fs::read_dir(node.dir().join("appendonlydir")).unwrap().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

#[test]
fn a_follower_whose_spool_cannot_be_read_back_keeps_its_files() {
    let mut shard = Shard::unsynced(1, &format!("{AOF} --repl-backlog-size 1"));
    let large = (0..LARGE_KEYS).map(|number| format!("SETRANGE {{b}}large{number} {} x", LARGE_VALUE_SIZE - 1));
    shard.primary.client().pipeline(large);
    shard.replicate();
    shard.await_complete_follower();

    shard.link.refuse_connections();
    shard.link.cut();
    wait_until("the link is gone", || info(&shard.primary, "connected_slaves") == "0");
    fill(&shard.primary, 0..MISSED_KEYS);
    shard.link.allow(8 << 20);
    shard.link.accept_connections();
    let spool = wait_for("the follower spools the transfer", || spool_of(&shard.follower));
    File::options().write(true).open(spool).unwrap().set_len(0).unwrap();
    shard.link.refuse_connections();
    shard.link.open();
    wait_until("the sync has ended", || info(&shard.follower, "master_sync_in_progress") == "0");

    assert_ne!(copy(&shard.follower), CopyState::Complete);
    assert_eq!(shard.follower.probe("/ready"), 503);
    let reply = read_only(&shard.follower, "{b}large0");

    happens_within(WATCH, || aof_size(&shard.follower) < (LARGE_KEYS * LARGE_VALUE_SIZE) as u64);
    shard.follower.kill();
    shard.follower.launch();
    assert_eq!(keys_in_slot(&shard.follower), LARGE_KEYS, "keys in the follower's files");
    assert_ne!(reply, "nil", "a reader's reply after the failed sync");
    shard.expect_keys_after_healing(LARGE_KEYS + MISSED_KEYS);
}
