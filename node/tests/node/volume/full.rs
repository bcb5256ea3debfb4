//! A volume that is full all the same: another program has filled it, or a version that kept no reserve.

use std::fs;

use super::*;

/// Has another program take the whole volume, and waits until the node knows.
pub fn fill(node: &Node) {
    await_no_rewrite(node);
    wait_until("the volume is full", || {
        volume(node).fill();
        info(node, "volume_state") == "full"
    });
}

/// Leaves the files as version 0.1.0 did when its AOF had filled the volume: no reserve, and not one free block.
pub fn restart_with_no_room(node: &mut Node) {
    node.kill();
    fs::remove_file(volume(node).path("slotwise.reserve")).unwrap();
    volume(node).fill();
    node.launch();
}

#[test]
fn deletions_are_durable_and_reach_followers_and_writes_resume() {
    for file_system in [FileSystem::Tmpfs, FileSystem::Ext4] {
        let Some(mut node) = start_on(file_system, 24 * MB, &format!("{AOF} --appendfsync always")) else { continue };
        let follower = Node::start("");
        follow(&follower, &node);
        set(&node, 0..2 * KEYS_A_MB);
        assert_eq!(node.run("RPUSH list a b"), "2");
        fill(&node);

        assert!(node.run("SET refused 1").starts_with("-MISCONF"));
        assert_eq!(node.run("LPOP list"), "a");
        assert_eq!(node.run("PEXPIRE list 1"), "1");
        assert_eq!(node.run("EVAL \"return redis.call('del', KEYS[1])\" 1 {b}0"), "1");
        let transaction = node.client().pipeline(["MULTI", "DEL {b}1", "EXEC"].map(String::from));
        assert_eq!(transaction, ["OK", "QUEUED", "[1]"]);
        delete(&node, 2..KEYS_A_MB);
        wait_until("the follower has the deletions", || keys(&follower) == KEYS_A_MB);
        node.kill();
        volume(&node).fill();
        node.launch();
        assert_eq!(keys(&node), KEYS_A_MB);
        assert!(node.run("SET refused 1").starts_with("-MISCONF"));

        volume(&node).unfill();
        await_writes(&node);
    }
}

#[test]
fn deleting_the_data_frees_the_volume() {
    for (file_system, flushes) in [(FileSystem::Tmpfs, false), (FileSystem::Ext4, true)] {
        let Some(mut node) = start_on(file_system, 24 * MB, AOF) else { continue };
        set(&node, 0..3 * KEYS_A_MB);
        fill(&node);
        if flushes {
            node.client().ok("FLUSHALL");
        } else {
            delete(&node, 2..3 * KEYS_A_MB);
        }
        await_writes(&node);
        set(&node, 0..8);
        crash_and_restart(&mut node);
        assert_eq!(keys(&node), 9);
    }
}

#[test]
fn a_node_with_only_an_rdb_file_deletes_its_way_out() {
    let Some(mut node) = start_on(FileSystem::Tmpfs, 8 * MB, "--save 3600 1 --rdbcompression no") else { return };
    set(&node, 0..KEYS_A_MB);
    node.client().ok("SAVE");
    wait_until("it has a reserve", || volume(&node).path("slotwise.reserve").exists());
    volume(&node).fill();
    assert!(node.run("SAVE").contains("No space left"));
    assert!(node.run("SET refused 1").starts_with("-MISCONF"));
    delete(&node, 1..KEYS_A_MB);
    node.client().ok("SAVE");
    crash_and_restart(&mut node);
    assert_eq!(keys(&node), 1);
}

#[test]
fn a_flush_needs_no_room_at_all() {
    for (file_system, is_aof_failing) in [(FileSystem::Tmpfs, true), (FileSystem::Ext4, false)] {
        let Some(mut node) = start_on(file_system, 24 * MB, &format!("{AOF} --appendfsync always")) else { continue };
        set(&node, 0..2 * KEYS_A_MB);
        node.client().ok("SAVE");
        restart_with_no_room(&mut node);
        assert_eq!(keys(&node), 2 * KEYS_A_MB);
        if is_aof_failing {
            let long_name = "n".repeat(VALUE_SIZE);
            assert!(node.run(&format!("DEL {} {long_name}", key(0))).starts_with("-MISCONF"));
        }
        node.client().ok("FLUSHALL");
        crash_and_restart(&mut node);
        assert_eq!(keys(&node), 0);
        await_writes(&node);
    }
}

#[test]
fn a_follower_with_no_room_replaces_its_files_only_while_its_primary_is_there() {
    let Some(mut follower) = start_on(FileSystem::Tmpfs, 16 * MB, AOF) else { return };
    let primary = Node::start(AOF);
    follow(&follower, &primary);
    await_caught_up(&follower, &primary);
    for _ in 0..4 {
        set(&primary, 0..KEYS_A_MB);
    }
    await_caught_up(&follower, &primary);

    follower.add_option("replicaof", format!("127.0.0.1 {}", primary.port()));
    primary.freeze();
    restart_with_no_room(&mut follower);
    follower.run("BGREWRITEAOF");
    wait_until("the rewrite has failed", || info(&follower, "aof_last_bgrewrite_status") == "err");
    crash_and_restart(&mut follower);
    assert_eq!(keys(&follower), KEYS_A_MB);

    primary.thaw();
    set(&primary, KEYS_A_MB..KEYS_A_MB + 8);
    await_caught_up(&follower, &primary);
    assert_eq!(info(&primary, "sync_full"), "1");
    primary.freeze();
    crash_and_restart(&mut follower);
    assert_eq!(keys(&follower), KEYS_A_MB + 8);
}
