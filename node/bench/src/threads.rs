//! What a second worker thread adds.

use std::time::Instant;

use slotwise_testkit::Program;

use crate::load::{Load, RANDOM_KEY, fill, key};
use crate::server::{Core, standalone};
use crate::table::median;

const KEYS: usize = 200;
const REQUESTS: usize = 20_000;

pub fn run() {
    let nodes = [1, 2].map(|threads| standalone(Program::Slotwise, Core::Both, &format!("--threads {threads}")));
    let elements = " element".repeat(10_000);
    nodes.iter().for_each(|node| fill(node, KEYS, |number| format!("RPUSH {}{elements}", key(number))));
    let round = |_| {
        nodes.each_ref().map(|node| {
            let start = Instant::now();
            Load::start(node, KEYS, 8, REQUESTS, &["LPOS", RANDOM_KEY, "absent!"]).finish();
            REQUESTS as f64 / start.elapsed().as_secs_f64() / 1000.0
        })
    };
    let rounds: Vec<_> = (0..3).map(round).collect();
    let [one, two] = [0, 1].map(|node| median(rounds.iter().map(|round| round[node])));
    println!("\n| Thousand commands a second | One thread | Two | Ratio |\n| --- | --- | --- | --- |");
    println!("| LPOS through 10,000 elements | {one:.1} | {two:.1} | {:.2} |", two / one);
}
