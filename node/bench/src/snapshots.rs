//! Time and peak memory of saving, rewriting the AOF, a full sync and loading.

use std::time::{Duration, Instant};

use slotwise_testkit::{Node, PATIENCE, Program};

use crate::load::{Load, RANDOM_KEY, fill, key};
use crate::server::{Core, launch, resident_bytes, standalone};
use crate::table::{self, PROGRAMS};

const KEYS: usize = 2_000_000;
const VALUE_BYTES: usize = 256;
/// More overwrites than any server gets through while it is watched.
const OVERWRITES: usize = 200_000_000;

/// How many elements of 256 bytes a large key has, and how many small keys are beside it.
const ELEMENTS: usize = KEYS / 2;

struct LargeKey {
    name: &'static str,
    /// The command that adds an element, from its number and its value.
    add: fn(usize, &str) -> String,
    /// The command that changes the key without growing it. `VALUE` stands for a value.
    change: &'static str,
    /// The bound of the random numbers in that command.
    range: usize,
}

const LARGE_KEYS: [LargeKey; 6] = [
    LargeKey {
        name: "Hash",
        add: |number, value| format!("HSET big {number:012} {value}"),
        change: "HSET big __rand_int__ VALUE",
        range: ELEMENTS,
    },
    LargeKey {
        name: "Set",
        add: |number, _| format!("SADD big {number:012}{}", value(KEYS)),
        change: "EVAL redis.call('SREM',KEYS[1],ARGV[1])redis.call('SADD',KEYS[1],ARGV[1]) 1 big __rand_int__VALUE",
        range: ELEMENTS,
    },
    LargeKey {
        name: "Sorted set",
        add: |number, _| format!("ZADD big {number} {number:012}{}", value(KEYS)),
        change: "ZADD big __rand_int__ __rand_int__VALUE",
        range: ELEMENTS,
    },
    // An index with zeros in front, as redis-benchmark writes it, is no integer. So the list is turned instead.
    LargeKey {
        name: "List",
        add: |_, value| format!("RPUSH big {value}"),
        change: "LMOVE big big LEFT RIGHT",
        range: 1,
    },
    LargeKey {
        name: "Stream",
        add: |_, value| format!("XADD big * f {value}"),
        change: "XADD big MAXLEN ~ 1000000 * f VALUE",
        range: 1,
    },
    LargeKey {
        name: "String",
        add: |_, value| format!("APPEND big {value}"),
        change: "EVAL redis.call('SETRANGE',KEYS[1],ARGV[1]*256,ARGV[2]) 1 big __rand_int__ VALUE",
        range: ELEMENTS,
    },
];

pub fn run() {
    let [save_peak, rewrite_peak, sync_peak, save, sync, load] = table::medians(3, |program| round(PROGRAMS[program]));
    table::header("2M keys of 256 bytes");
    table::row("Peak ÷ resting memory, BGSAVE under overwrites", 2, save_peak);
    table::row("Peak ÷ resting memory, AOF rewrite under overwrites", 2, rewrite_peak);
    table::row("Peak ÷ resting memory, full sync under overwrites", 2, sync_peak);
    table::row("Seconds to save under overwrites", 2, save);
    table::row("Seconds for a full sync under overwrites", 2, sync);
    table::row("Seconds to start and load", 2, load);
    table::header("Peak ÷ resting memory while one key, half of the data, is overwritten");
    for large in &LARGE_KEYS {
        let peaks: [_; 3] = table::medians(1, |program| large_key_round(PROGRAMS[program], large));
        for (snapshot, peak) in ["BGSAVE", "AOF rewrite", "full sync"].into_iter().zip(peaks) {
            table::row(&format!("{}, {snapshot}", large.name), 2, peak);
        }
    }
}

/// Text that does not compress, so that every byte is written.
fn value(seed: usize) -> String {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let states = std::iter::successors(Some(seed as u64), next).skip(2);
    states.take(VALUE_BYTES).map(|state| char::from(b'0' + ((state >> 33) % 75) as u8)).collect()
}

fn start(program: Program, keys: usize) -> Node {
    // Without a limit on the follower's buffer, the peers' syncs would start over again and again.
    let node = standalone(program, Core::Both, "--client-output-buffer-limit replica 0 0 0");
    fill(&node, keys, |number| format!("SET {} {}", key(number), value(number)));
    node
}

fn round(program: Program) -> [f64; 6] {
    let mut node = start(program, KEYS);
    let resting = resident_bytes(&node);
    let load = Load::start(&node, KEYS, 1, OVERWRITES, &["SET", RANDOM_KEY, &value(KEYS)]);
    let [(save, save_peak), (_, rewrite_peak), (sync, sync_peak)] = snapshots(&node);
    drop(load);

    node.kill();
    let start = Instant::now();
    launch(&mut node, Core::Both);
    let loading = start.elapsed().as_secs_f64();
    assert_eq!(node.run("DBSIZE"), KEYS.to_string());
    [save_peak / resting, rewrite_peak / resting, sync_peak / resting, save, sync, loading]
}

fn large_key_round(program: Program, large: &LargeKey) -> [f64; 3] {
    let node = start(program, ELEMENTS);
    fill(&node, ELEMENTS, |number| (large.add)(number, &value(number)));
    let resting = resident_bytes(&node);
    let words: Vec<_> = large.change.split(' ').map(|word| word.replace("VALUE", &value(KEYS))).collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let mut load = Load::start(&node, large.range, 1, OVERWRITES, &words);
    let peaks = snapshots(&node).map(|(_, peak)| peak / resting);
    assert!(load.is_running(), "{:?} has refused {}", node.program, large.change);
    peaks
}

/// The seconds and the peak memory of a `BGSAVE`, an AOF rewrite and a full sync.
fn snapshots(node: &Node) -> [(f64, f64); 3] {
    let mut client = node.client();
    client.run("BGSAVE");
    let save = watch(node, || client.info("rdb_bgsave_in_progress").as_deref() == Some("0"));
    assert_eq!(client.info("rdb_last_bgsave_status").as_deref(), Some("ok"));

    client.run("BGREWRITEAOF");
    let is_over = ["aof_rewrite_scheduled", "aof_rewrite_in_progress"];
    let rewrite = watch(node, || is_over.iter().all(|field| client.info(field).as_deref() == Some("0")));
    assert_eq!(client.info("aof_last_bgrewrite_status").as_deref(), Some("ok"));

    let follower = standalone(node.program, Core::Both, "");
    let mut follower_client = follower.client();
    follower_client.ok(&format!("REPLICAOF 127.0.0.1 {}", node.port()));
    let sync = watch(node, || follower_client.info("master_link_status").as_deref() == Some("up"));
    assert_eq!(follower_client.run("DBSIZE"), client.run("DBSIZE"));
    [save, rewrite, sync]
}

/// The seconds until `is_done`, and the most memory that the node had meanwhile.
fn watch(node: &Node, mut is_done: impl FnMut() -> bool) -> (f64, f64) {
    let (start, mut peak) = (Instant::now(), 0.0);
    while !is_done() {
        assert!(start.elapsed() < PATIENCE, "{:?} did not finish", node.program);
        peak = resident_bytes(node).max(peak);
        std::thread::sleep(Duration::from_millis(50));
    }
    (start.elapsed().as_secs_f64(), peak)
}
