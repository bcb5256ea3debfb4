//! What `write-ack replica` costs.

use std::time::Instant;

use slotwise_testkit::Program;
use slotwise_testkit::cluster::{await_in_sync, form};

use crate::load::{Load, RANDOM_KEY, VALUE};
use crate::server::{Core, standalone};
use crate::table::median;

const OPTIONS: &str = "--cluster-enabled yes --appendonly yes --auto-aof-rewrite-percentage 0";
const ROUNDS: usize = 3;

pub fn run() {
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
