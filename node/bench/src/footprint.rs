//! What a node costs at rest, and whether its memory follows its data.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slotwise_testkit::Program;

use crate::load::{fill, key};
use crate::server::{clustered, fine_cpu_seconds, resident_bytes};
use crate::table::{self, PROGRAMS};

const IDLE: Duration = Duration::from_secs(5);
const CONNECTIONS: usize = 10_000;
const KEYS: usize = 1_000_000;
const MAXMEMORY: usize = 200 << 20;

pub fn run() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    table::header("Footprint");
    let [resident, cpu, connection] = table::medians(1, |program| idle(PROGRAMS[program]));
    table::row("Idle node: resident MB", 1, resident);
    table::row("Idle node: millicores", 1, cpu);
    table::row("kB for each of 10,000 idle connections", 1, connection);
    table::row("Resident MB after 1M keys are set and deleted", 0, PROGRAMS.map(emptied));
    table::row("Peak ÷ `maxmemory` as the size of values changes", 2, PROGRAMS.map(churned));
}

fn idle(program: Program) -> [f64; 3] {
    let node = clustered(program, "--maxclients 11000");
    let before = fine_cpu_seconds(&node);
    sleep(IDLE);
    let (resident, cpu) = (resident_bytes(&node), (fine_cpu_seconds(&node) - before) / IDLE.as_secs_f64());
    let connect = |_| {
        let mut client = node.client();
        client.run("PING");
        client
    };
    let _clients: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    // The peers shrink the buffers of idle clients.
    sleep(IDLE);
    [resident / 1e6, cpu * 1000.0, (resident_bytes(&node) - resident) / CONNECTIONS as f64 / 1000.0]
}

fn emptied(program: Program) -> f64 {
    let node = clustered(program, "");
    fill(&node, KEYS, |number| format!("SET {} {number:032}", key(number)));
    fill(&node, KEYS, |number| format!("DEL {}", key(number)));
    // jemalloc takes ten seconds to let go.
    sleep(IDLE * 5 / 2);
    resident_bytes(&node) / 1e6
}

/// Each size is written until it could have filled the memory once and a half.
fn churned(program: Program) -> f64 {
    let node = clustered(program, &format!("--maxmemory {MAXMEMORY} --maxmemory-policy allkeys-lru"));
    // As under the operator. A peer that is built without a defragmenter refuses it.
    if node.run("CONFIG SET active-defrag-ignore-bytes 8mb activedefrag yes") != "OK" {
        eprintln!("{program:?} has no defragmenter");
    }
    let mut peak: f64 = 0.0;
    for size in [300, 1000, 4000, 500, 20_000] {
        let (value, count) = ("v".repeat(size), MAXMEMORY / size / 10);
        for round in 0..15 {
            fill(&node, count, |number| format!("SET {size}:{round}:{number} {value}"));
            peak = peak.max(resident_bytes(&node));
        }
    }
    peak / MAXMEMORY as f64
}
