//! Time and peak memory of saving, loading and a full sync.

use std::time::{Duration, Instant};

use slotwise_testkit::{Node, PATIENCE, Program};

use crate::load::{Load, RANDOM_KEY, fill, key};
use crate::server::{Core, launch, resident_bytes, standalone};
use crate::table::{self, PROGRAMS};

const KEYS: usize = 2_000_000;
const VALUE_BYTES: usize = 256;
/// More overwrites than any server gets through while it is watched.
const OVERWRITES: usize = 200_000_000;

pub fn run() {
    let [save_peak, sync_peak, save, sync, load] = table::medians(3, |program| round(PROGRAMS[program]));
    table::header("2M keys of 256 bytes");
    table::row("Peak ÷ resting memory, BGSAVE under overwrites", 2, save_peak);
    table::row("Peak ÷ resting memory, full sync under overwrites", 2, sync_peak);
    table::row("Seconds to save under overwrites", 2, save);
    table::row("Seconds for a full sync under overwrites", 2, sync);
    table::row("Seconds to start and load", 2, load);
}

/// Text that does not compress, so that every byte is written.
fn value(seed: usize) -> String {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let states = std::iter::successors(Some(seed as u64), next).skip(2);
    states.take(VALUE_BYTES).map(|state| char::from(b'0' + ((state >> 33) % 75) as u8)).collect()
}

fn round(program: Program) -> [f64; 5] {
    // Without a limit on the follower's buffer, the peers' syncs would start over again and again.
    let mut node = standalone(program, Core::Both, "--client-output-buffer-limit replica 0 0 0");
    fill(&node, KEYS, |number| format!("SET {} {}", key(number), value(number)));
    let (resting, mut client) = (resident_bytes(&node), node.client());
    let overwrite = || Load::start(&node, KEYS, 1, OVERWRITES, &["SET", RANDOM_KEY, &value(KEYS)]);

    let load = overwrite();
    client.run("BGSAVE");
    let (save, save_peak) = watch(&node, || client.info("rdb_bgsave_in_progress").as_deref() == Some("0"));
    assert_eq!(client.info("rdb_last_bgsave_status").as_deref(), Some("ok"));

    let follower = standalone(program, Core::Both, "");
    let mut follower_client = follower.client();
    follower_client.ok(&format!("REPLICAOF 127.0.0.1 {}", node.port()));
    let (sync, sync_peak) = watch(&node, || follower_client.info("master_link_status").as_deref() == Some("up"));
    assert_eq!(follower_client.run("DBSIZE"), KEYS.to_string());
    drop((load, follower));

    node.kill();
    let start = Instant::now();
    launch(&mut node, Core::Both);
    let loading = start.elapsed().as_secs_f64();
    assert_eq!(node.run("DBSIZE"), KEYS.to_string());
    [save_peak / resting, sync_peak / resting, save, sync, loading]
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
