//! `activedefrag`.

use slotwise_testkit::{Frame, Node, wait_until};

const KEYS: usize = 20_000;

/// Some are kept in their entries, and some apart.
fn value(number: usize) -> String {
    format!("{number:0length$}", length = if number.is_multiple_of(100) { 20_000 } else { 1500 })
}

#[test]
fn sparse_pages_are_given_back_during_a_snapshot_and_no_key_changes() {
    let mut node = Node::start("--activedefrag yes --active-defrag-ignore-bytes 1gb --enable-debug-command yes");
    let mut client = node.client();
    for first in (0..KEYS).step_by(500) {
        client.pipeline((first..first + 500).map(|n| format!("SET k{n} {} EX {}", value(n), 9000 + n)));
    }
    // One key in seven stays, so no page becomes free.
    client.pipeline((0..KEYS).filter(|n| n % 7 != 0).map(|n| format!("DEL k{n}")));
    let (digest, resident) = (client.run("DEBUG DIGEST"), node.memory("RssAnon"));
    assert_eq!(client.info("active_defrag_hits").unwrap(), "0");

    client.ok("CONFIG SET rdb-key-save-delay 2000");
    client.run("BGSAVE");
    client.ok("CONFIG SET active-defrag-ignore-bytes 1mb");
    wait_until("18 of 29 MB are given back", || node.memory("RssAnon") + (18 << 20) < resident);
    wait_until("the moves are counted", || client.info("active_defrag_hits").unwrap() != "0");
    assert_eq!(client.run("DEBUG DIGEST"), digest);
    wait_until("the save is over", || client.info("rdb_bgsave_in_progress").unwrap() == "0");
    node.kill();
    node.launch();
    assert_eq!(node.run("DEBUG DIGEST"), digest);
}

#[test]
fn the_members_of_large_collections_are_moved_too() {
    let node = Node::start("--activedefrag yes --active-defrag-ignore-bytes 1gb --enable-debug-command yes");
    let mut client = node.client();
    // Each type has members of another size, and so pages of its own.
    let words = |n: usize| [500, 700, 1000].map(|length| format!("{n:0length$}"));
    for first in (0..10_000).step_by(250) {
        let add = |[a, b, c]: [String; 3]| [format!("HSET h {a} v"), format!("SADD s {b}"), format!("ZADD z 1 {c}")];
        client.pipeline((first..first + 250).map(words).flat_map(add));
    }
    let remove = |[a, b, c]: [String; 3]| [format!("HDEL h {a}"), format!("SREM s {b}"), format!("ZREM z {c}")];
    client.pipeline((0..10_000).filter(|n| n % 7 != 0).map(words).flat_map(remove));
    let (digest, resident) = (client.run("DEBUG DIGEST"), node.memory("RssAnon"));
    client.ok("CONFIG SET active-defrag-ignore-bytes 1mb");
    wait_until("16 of 23 MB are given back", || node.memory("RssAnon") + (16 << 20) < resident);
    assert_eq!(client.run("DEBUG DIGEST"), digest);
}

#[test]
fn info_shows_a_round_that_is_under_way() {
    let node = Node::start("--active-defrag-ignore-bytes 1 --enable-debug-command yes");
    let (mut client, mut sleeper) = (node.client(), node.client());
    assert_eq!(client.info("active_defrag_running").unwrap(), "0");
    // The first sleep locks every key, so the round begins and cannot end.
    for line in ["MULTI", "DEBUG SLEEP 0", "CONFIG SET activedefrag yes", "DEBUG SLEEP 600", "EXEC"] {
        sleeper.send(line);
    }
    wait_until("a round runs", || client.field("INFO memory", "active_defrag_running").unwrap() == "1");
}

#[test]
fn writes_to_keys_that_are_being_moved_are_all_kept() {
    const WRITERS: usize = 2;
    let node = Node::start("--activedefrag yes --active-defrag-ignore-bytes 1gb");
    let mut client = node.client();
    for first in (0..KEYS).step_by(500) {
        client.pipeline((first..first + 500).map(|n| format!("SET k{n} {}", value(n))));
    }
    client.pipeline((0..KEYS).filter(|n| n % 7 != 0).map(|n| format!("DEL k{n}")));
    let is_over = || node.client().info("active_defrag_hits").unwrap() != "0";
    // Each pass counts up in the first four bytes, so a write to a block that has been copied would be missing.
    let write = |share: usize| {
        let (mut writer, mut passes) = (node.client(), 0u32);
        let keys = || (7 * share..KEYS).step_by(7 * WRITERS);
        wait_until("keys have been moved", || {
            writer.pipeline(keys().map(|n| format!("BITFIELD k{n} INCRBY u32 0 1")));
            writer.ok("CONFIG SET active-defrag-ignore-bytes 1mb");
            passes += 1;
            is_over()
        });
        for n in keys() {
            let mut expected = value(n).into_bytes();
            expected[..4].copy_from_slice(&(u32::from_be_bytes(*b"0000") + passes).to_be_bytes());
            assert!(writer.call(&["GET", &format!("k{n}")]).unwrap() == Frame::Bulk(expected), "k{n}");
        }
    };
    std::thread::scope(|scope| (0..WRITERS).for_each(|share| _ = scope.spawn(move || write(share))));
}
