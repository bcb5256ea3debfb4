//! The node's own writes never fill its volume.

use std::fs;
use std::time::Duration;

use slotwise_testkit::happens_within;

use super::*;

/// Overwrites the keys several times, and returns the last value.
#[track_caller]
fn overwrite(node: &Node, count: usize, rounds: usize) -> String {
    let mut value = String::new();
    for _ in 0..rounds {
        value = noise(VALUE_SIZE);
        try_set(node, 0..count, &value).unwrap();
    }
    value
}

#[test]
fn data_that_fits_is_overwritten_for_ever_on_a_primary_and_its_follower() {
    let count = 5 * KEYS_A_MB / 2;
    for (file_system, size) in [(FileSystem::Tmpfs, 8 * MB), (FileSystem::Ext4, 12 * MB)] {
        let options = format!("{AOF} --auto-aof-rewrite-percentage 0");
        let Some(mut primary) = start_on(file_system, size, &options) else { continue };
        let follower = start_on(file_system, size, &options).unwrap();
        follow(&follower, &primary);
        await_caught_up(&follower, &primary);
        let value = overwrite(&primary, count, 6);
        await_caught_up(&follower, &primary);
        for node in [&primary, &follower] {
            assert!(!node.log().contains("full sync has failed"));
            assert!(!node.log().contains("No space left"));
        }
        crash_and_restart(&mut primary);
        assert_eq!(keys(&primary), count);
        assert!(primary.run(&format!("GET {}", key(count - 1))) == value);
    }
}

#[test]
fn writers_wait_for_a_slow_rewrite() {
    let Some(node) = start_on(FileSystem::Tmpfs, 8 * MB, &format!("{AOF} --rdb-key-save-delay 1000")) else { return };
    overwrite(&node, 2 * KEYS_A_MB, 6);
    assert!(!node.log().contains("No space left"));
}

#[test]
fn saves_and_rewrites_share_the_volume() {
    let Some(node) = start_on(FileSystem::Tmpfs, 16 * MB, &format!("{AOF} --save 1 1")) else { return };
    for _ in 0..6 {
        node.run("BGSAVE");
        overwrite(&node, 7 * KEYS_A_MB / 2, 1);
    }
    assert!(number(&node, "rdb_saves") > 0);
    assert!(!node.log().contains("could not be saved"));
    assert!(!node.log().contains("No space left"));
}

#[test]
fn a_save_cannot_take_the_room_of_the_next_rewrite() {
    let Some(node) = start_on(FileSystem::Tmpfs, 16 * MB, AOF) else { return };
    set(&node, 0..11 * KEYS_A_MB / 2);
    await_no_rewrite(&node);
    assert!(node.run("SAVE").contains("no room to rewrite the AOF"));
    overwrite(&node, 11 * KEYS_A_MB / 2, 2);
}

#[test]
fn growing_data_gets_oom_while_it_can_still_be_rewritten() {
    for options in [AOF, "--save 3600 1 --rdbcompression no"] {
        let Some(mut node) = start_on(FileSystem::Tmpfs, 16 * MB, options) else { return };
        assert_eq!(info(&node, "volume_state"), "ok");
        assert_eq!(number(&node, "volume_size_bytes"), 16 * MB);
        let error = try_set(&node, 0..16 * KEYS_A_MB, &noise(VALUE_SIZE)).unwrap_err();
        assert!(error.starts_with("-OOM") && error.contains(&format!("volume has {} bytes", 16 * MB)), "{error}");
        let count = keys(&node);
        assert!((6 * KEYS_A_MB..8 * KEYS_A_MB).contains(&count), "{count} keys");
        assert_ne!(info(&node, "volume_state"), "ok");

        delete(&node, 0..KEYS_A_MB);
        set(&node, KEYS_A_MB..count);
        assert!(node.terminate().success());
        node.launch();
        assert_eq!(keys(&node), count - KEYS_A_MB);
    }
}

#[test]
fn an_evicting_policy_evicts_for_the_volume_and_rewrites_end_with_the_writes() {
    let Some(node) = start_on(FileSystem::Tmpfs, 8 * MB, &format!("{AOF} --maxmemory-policy allkeys-lru")) else {
        return;
    };
    set(&node, 0..10 * KEYS_A_MB);
    assert!((2 * KEYS_A_MB..4 * KEYS_A_MB).contains(&keys(&node)), "{} keys", keys(&node));
    let rewrites = number(&node, "aof_rewrites");
    assert!(!happens_within(Duration::from_secs(1), || number(&node, "aof_rewrites") > rewrites + 2));
}

#[test]
fn data_that_compresses_may_be_larger_than_the_volume() {
    let Some(mut node) = start_on(FileSystem::Tmpfs, 8 * MB, "--appendonly yes") else { return };
    try_set(&node, 0..9 * KEYS_A_MB, &"v".repeat(VALUE_SIZE)).unwrap();
    crash_and_restart(&mut node);
    node.client().ok("SET after restart");

    // The same keys no longer fit once they do not compress.
    let error = try_set(&node, 0..9 * KEYS_A_MB, &noise(VALUE_SIZE)).unwrap_err();
    assert!(error.starts_with("-OOM"), "{error}");
    delete(&node, 0..8 * KEYS_A_MB);
    await_writes(&node);
    assert!(!node.log().contains("No space left"));
}

#[test]
fn a_write_that_is_larger_than_the_spare_room_is_refused() {
    let Some(node) = start_on(FileSystem::Tmpfs, 8 * MB, AOF) else { return };
    set(&node, 0..2 * KEYS_A_MB);
    let error = try_set(&node, 0..1, &"v".repeat(5 << 20)).unwrap_err();
    assert!(error.starts_with("-OOM") && error.contains("volume"), "{error}");
    try_set(&node, 0..1, &"v".repeat(512 << 10)).unwrap();
}

#[test]
fn volume_size_bounds_the_files_on_a_larger_file_system() {
    let node = Node::start(&format!("{AOF} --volume-size 8mb"));
    let taken = || -> u64 {
        let files = [node.dir().to_owned(), node.dir().join("appendonlydir")].map(|dir| fs::read_dir(dir).unwrap());
        files.into_iter().flatten().flatten().filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    };
    for _ in 0..8 {
        overwrite(&node, 2 * KEYS_A_MB, 1);
        assert!(taken() <= 8 * MB);
    }
    assert!(try_set(&node, 0..8 * KEYS_A_MB, &noise(VALUE_SIZE)).unwrap_err().starts_with("-OOM"));
    node.client().ok("CONFIG SET volume-size 32mb");
    wait_until("the limit has risen", || number(&node, "volume_max_data_bytes") > 12 * MB);
    set(&node, 0..8 * KEYS_A_MB);
}

#[test]
fn a_node_that_keeps_no_files_has_no_limit() {
    let node = Node::start("--volume-size 1mb");
    set(&node, 0..2 * KEYS_A_MB);
    assert_eq!(number(&node, "volume_max_data_bytes"), 0);
    assert_eq!(info(&node, "volume_state"), "ok");
}

#[test]
fn a_transaction_or_a_script_that_is_larger_than_the_volume_does_not_wedge_it() {
    let Some(node) = start_on(FileSystem::Tmpfs, 16 * MB, AOF) else { return };
    set(&node, 0..4 * KEYS_A_MB);
    let (mut client, value) = (node.client(), noise(VALUE_SIZE));
    let sets = (0..20 * KEYS_A_MB).map(|_| format!("SET {} {value}", key(0)));
    let replies = client.pipeline(["MULTI".into()].into_iter().chain(sets).chain(["EXEC".into()]));
    assert!(replies.last().unwrap().starts_with("-EXECABORT"));
    let script = "for i = 1, 1280 do redis.call('SET', KEYS[1], ARGV[1]) end";
    assert!(render(&client.call(&["EVAL", script, "1", &key(0), &value]).unwrap()).starts_with("-OOM"));
    set(&node, 0..4 * KEYS_A_MB);
}
