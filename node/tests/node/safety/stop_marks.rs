//! Under `write-ack replica`, a primary returns with files that look whole, but lack acknowledged writes. Its follower
//! has kept running, and must not be overwritten.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use slotwise_testkit::PowerSupply;

use super::*;

/// How many keys the primary's files hold when it returns.
const OLD_KEYS: usize = 10;
const ALL_KEYS: usize = 100;

fn in_sync(appendfsync: &str) -> Shard {
    let shard = Shard::synced(1, OLD_KEYS, &format!("{AOF} --write-ack replica --appendfsync {appendfsync}"));
    await_in_sync_follower(&shard);
    shard
}

fn await_in_sync_follower(shard: &Shard) {
    shard.await_agreement();
    wait_until("the follower is in sync", || {
        cluster_info(&shard.primary, "cluster_in_sync_followers") == "1"
            && cluster_info(&shard.follower, "cluster_in_sync") == "1"
    });
}

fn write_the_rest(shard: &Shard) {
    await_in_sync_follower(shard);
    fill(&shard.primary, OLD_KEYS..ALL_KEYS);
    await_in_sync_follower(shard);
}

/// Stops the primary in good order, without a handover.
fn stop_cleanly(primary: &mut Node) {
    let mut client = primary.client();
    client.send("SHUTDOWN NOW");
    assert!(primary.wait().success());
}

fn aof_folder(node: &Node) -> PathBuf {
    node.dir().join("appendonlydir")
}

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// Stops the primary, copies its AOF, and lets it take more writes. After `end`, the copy replaces the AOF.
fn return_with_older_aof(end: impl FnOnce(&mut Node)) -> Shard {
    let mut shard = in_sync("everysec");
    stop_cleanly(&mut shard.primary);
    let folder = aof_folder(&shard.primary);
    let older = shard.primary.dir().join("older");
    fs::create_dir(&older).unwrap();
    for file in files_in(&folder) {
        fs::copy(&file, older.join(file.file_name().unwrap())).unwrap();
    }
    shard.primary.launch();
    write_the_rest(&shard);

    end(&mut shard.primary);
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(&older, &folder).unwrap();
    shard.primary.launch();
    shard
}

#[test]
fn a_power_loss_just_after_a_clean_restart_loses_nothing() {
    let Some(power) = PowerSupply::create() else { return };
    // This stretches the second before the first periodic sync over the whole test.
    let mut shard = in_sync("no");
    stop_cleanly(&mut shard.primary);
    power.launch(&mut shard.primary);
    write_the_rest(&shard);

    let lost_bytes = power.cut(&mut shard.primary);
    assert!(lost_bytes > 0, "the writes were synced, so the power loss tests nothing");
    shard.primary.launch();
    shard.expect_keys_after_healing(ALL_KEYS);
}

#[test]
fn an_older_aof_put_back_after_a_clean_stop_does_not_overwrite_the_follower() {
    return_with_older_aof(stop_cleanly).expect_keys_after_healing(ALL_KEYS);
}

#[test]
fn an_older_aof_put_back_after_a_crash_does_not_overwrite_the_follower() {
    return_with_older_aof(Node::kill).expect_keys_after_healing(ALL_KEYS);
}

#[test]
fn an_aof_truncated_under_appendfsync_always_does_not_overwrite_the_follower() {
    let mut shard = in_sync("always");
    let is_increment = |file: &PathBuf| file.to_string_lossy().ends_with(".incr.aof");
    let increment = files_in(&aof_folder(&shard.primary)).find(is_increment).unwrap();
    let old_length = fs::metadata(&increment).unwrap().len();
    write_the_rest(&shard);

    shard.primary.kill();
    File::options().write(true).open(&increment).unwrap().set_len(old_length).unwrap();
    shard.primary.launch();
    shard.expect_keys_after_healing(ALL_KEYS);
}
