//! What `write-ack replica` costs.

use std::thread::sleep;
use std::time::{Duration, Instant};

use slotwise_testkit::Program;
use slotwise_testkit::cluster::{await_in_sync, form};

use crate::load::{Load, RANDOM_KEY, VALUE};
use crate::server::{Core, standalone};
use crate::table::median;

const OPTIONS: &str = "--cluster-enabled yes --appendonly yes --auto-aof-rewrite-percentage 0";
const ROUNDS: usize = 5;
const READS: usize = 2000;

pub fn run() {
    throughput();
    reads();
}

/// The writer has one connection, so that it takes little of the processor and always has a write under way.
fn reads() {
    println!("\n| Median µs, with the follower 2 ms away | `primary` | `replica` |\n| --- | --- | --- |");
    let [free, gated] = ["primary", "replica"].map(|mode| {
        let start = |core| standalone(Program::Slotwise, core, &format!("{OPTIONS} --write-ack {mode}"));
        let nodes = vec![start(Core::Server), start(Core::Load)];
        let proxy = crate::delay::start(nodes[0].port(), Duration::from_millis(2));
        nodes[0].client().ok(&format!("CONFIG SET cluster-announce-port {proxy}"));
        let nodes = form(nodes, 1);
        if mode == "replica" {
            await_in_sync(&nodes);
        }
        let time = |line: &str, count| {
            let mut client = nodes[0].client();
            median((0..count).map(|_| {
                sleep(Duration::from_micros(200));
                let start = Instant::now();
                client.run(line);
                start.elapsed().as_secs_f64() * 1e6
            }))
        };
        let alone = time("GET other", READS);
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| [alone, time("GET other", READS), time("GET written", READS / 10)]);
            let mut writer = nodes[0].client();
            while !reader.is_finished() {
                writer.ok("SET written 1");
                sleep(Duration::from_micros(100));
            }
            reader.join().unwrap()
        })
    });
    for (row, name) in
        ["GET, with no writes", "GET, with writes to another slot", "GET of the written key"].iter().enumerate()
    {
        println!("| {name} | {:.0} | {:.0} |", free[row], gated[row]);
    }
}

fn throughput() {
    println!(
        "\n| Thousand SETs a second, with AOF and a follower | `primary` | `replica` | Ratio |\n| --- | --- | --- | --- |"
    );
    let pairs = ["primary", "replica"].map(|mode| {
        let start = |core| standalone(Program::Slotwise, core, &format!("{OPTIONS} --write-ack {mode}"));
        form(vec![start(Core::Server), start(Core::Load)], 1)
    });
    await_in_sync(&pairs[1]);
    for (name, pipeline, requests) in [("Pipeline 32", 32, 1_500_000), ("No pipeline", 1, 150_000)] {
        let round = |_| {
            pairs.each_ref().map(|pair| {
                let start = Instant::now();
                Load::start(&pair[0], 1_000_000, pipeline, requests, &["SET", RANDOM_KEY, VALUE]).finish();
                requests as f64 / start.elapsed().as_secs_f64() / 1000.0
            })
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let [free, gated] = [0, 1].map(|mode| median(rounds.iter().map(|round| round[mode])));
        println!("| {name} | {free:.0} | {gated:.0} | {:.2} |", gated / free);
    }
    assert!(!pairs[1][0].log().contains("has left the in-sync set"), "writes went on without the follower");
}
