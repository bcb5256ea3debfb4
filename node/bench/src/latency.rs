//! The slowest thousandth of requests at a fixed rate.

use std::time::{Duration, Instant};

use slotwise_protocol::Slot;
use slotwise_testkit::cluster::{form, id};
use slotwise_testkit::{Node, Program};

use crate::load::{fill, key};
use crate::server::{Core, clustered, standalone};
use crate::table::{self, PROGRAMS};

const KEYS: usize = 1_000_000;
const PERIOD: Duration = Duration::from_micros(500);
const REQUESTS: usize = 10_000;
/// The request at which a disturbance is ordered.
const ONSET: usize = 500;
/// It is in the last slots, which do not move.
const PROBE: &str = "GET a";

pub fn run() {
    table::header("p99.9 latency at 2,000 requests a second, ms");
    let [growing, calm, saving, expiring] = table::medians(1, |program| on_one_node(PROGRAMS[program]));
    table::row("Nothing else happens", 2, calm);
    table::row("Tables grow to 1M keys, by 100 a request", 2, growing);
    table::row("1M keys expire at once", 2, expiring);
    table::row("A snapshot of 1M keys is saved", 2, saving);
    let moving = |program| if program == Program::Redis { f64::NAN } else { while_slots_move(program) };
    table::row("Half of 1M keys move atomically", 2, PROGRAMS.map(moving));
}

fn set(number: usize) -> String {
    format!("SET {} {number:032}", key(number))
}

fn on_one_node(program: Program) -> [f64; 4] {
    let node = clustered(program, "");
    let batch = KEYS / REQUESTS;
    let growing = measure(&node, |request| (request * batch..).take(batch).map(set).collect());
    std::thread::sleep(Duration::from_secs(3));
    let (calm, saving) = (measure(&node, |_| vec![PROBE.into()]), disturbed(&node, "BGSAVE"));

    let time = node.run("TIME");
    let now: u64 = time.trim_start_matches('[').split(',').next().unwrap().parse().unwrap();
    let (began, lead) = (Instant::now(), Duration::from_secs(10));
    fill(&node, KEYS, |number| format!("EXPIREAT {} {}", key(number), now + lead.as_secs()));
    std::thread::sleep(
        (lead - Duration::from_secs(1)).checked_sub(began.elapsed()).expect("deadlines are set in time"),
    );
    [growing, calm, saving, measure(&node, |_| vec![PROBE.into()])]
}

/// The target shares the client's core.
fn while_slots_move(program: Program) -> f64 {
    let start = |core| standalone(program, core, "--cluster-enabled yes --cluster-allow-replica-migration no");
    let nodes = form(vec![start(Core::Load), start(Core::Server)], 2);
    let is_held = |line: &String| Slot::of_key(line.split(' ').nth(1).unwrap().as_bytes()).index() >= 8192;
    let lines: Vec<_> = (0..).map(set).filter(is_held).take(KEYS).collect();
    fill(&nodes[1], KEYS, |number| lines[number].clone());
    disturbed(&nodes[1], &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 8192 12287 NODE {}", id(&nodes[0])))
}

fn disturbed(node: &Node, order: &str) -> f64 {
    let mut other = node.client();
    let slowest = measure(node, |request| {
        if request == ONSET {
            other.send(order);
        }
        vec![PROBE.into()]
    });
    assert!(!other.receive().starts_with('-'), "{order} was refused");
    slowest
}

/// A request's time runs from when it was due, so that a stall counts against all that it holds up.
fn measure(node: &Node, mut lines: impl FnMut(usize) -> Vec<String>) -> f64 {
    let (mut client, start) = (node.client(), Instant::now());
    let time = |request| {
        let (lines, due) = (lines(request), start + PERIOD * request as u32);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        assert!(client.pipeline(lines).iter().all(|reply| !reply.starts_with('-')));
        due.elapsed()
    };
    let mut times: Vec<_> = (0..REQUESTS).map(time).collect();
    times.sort();
    times[REQUESTS - REQUESTS / 1000].as_secs_f64() * 1000.0
}
