//! Real processes on a test network, under random faults, with a checker of what their clients saw.
//!
//! A failure names its seed, and `SLOTWISE_SEED=N` makes the same choices again.

mod history;
mod nemesis;
mod workload;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use slotwise_testkit::cluster::form;
use slotwise_testkit::{Frame, Network, Node, Program, is_soak, wait_for};

use self::history::{Anomaly, Event, Findings, Observation, Value};
use self::nemesis::{NODE_TIMEOUT, Nemesis, Terms};
use self::workload::{Workload, values_of};

const SHARDS: usize = 3;

struct Trial {
    program: Program,
    terms: Terms,
    followers: usize,
    seed: u64,
    rounds: usize,
}

impl Trial {
    /// Returns the nodes too, which show their logs if the caller then fails.
    fn run(&self, network: &Network) -> (Findings, Vec<Node>) {
        println!("SLOTWISE_SEED={}: {:?}, {:?}, {} followers", self.seed, self.program, self.terms, self.followers);
        let start = |_| Node::start_on(network.add_host(), self.program, &self.options());
        let nodes = form((0..SHARDS * (1 + self.followers)).map(start).collect(), SHARDS);
        let began = Instant::now();
        let mut nemesis = Nemesis::new(nodes, self.terms, self.seed, began);
        let workload = Workload::start(&network.add_host(), &nemesis.hosts, self.seed, began);
        workload.await_progress();
        nemesis.depose_a_primary();
        if self.program == Program::Slotwise {
            nemesis.complete_a_move();
        }
        for _ in 0..self.rounds {
            workload.await_progress();
            nemesis.round();
        }
        workload.await_progress();
        let events = workload.finish();
        nemesis.heal();

        let findings = history::check(&events, &final_lists(&nemesis.nodes, &events));
        report(&events, &findings);
        (findings, nemesis.nodes)
    }

    fn options(&self) -> String {
        let fsync = if self.terms.syncs_every_write { "always" } else { "everysec" };
        let ack = if self.terms.acks_from_followers { "--write-ack replica" } else { "" };
        format!(
            "--cluster-enabled yes --cluster-node-timeout {NODE_TIMEOUT} --cluster-allow-replica-migration no \
             --cluster-require-full-coverage no --repl-diskless-sync-delay 0 --appendonly yes --appendfsync {fsync} {ack}"
        )
    }
}

/// Each list, from the primary that serves it. The others redirect.
fn final_lists(nodes: &[Node], events: &[Event]) -> BTreeMap<String, Vec<Value>> {
    let keys: BTreeSet<_> = events.iter().map(|event| &event.key).collect();
    let read = |node: &Node, key: &str| {
        node.client().call(&["LRANGE", key, "0", "-1"]).ok().filter(|reply| matches!(reply, Frame::Array(_)))
    };
    let list = |key| values_of(&wait_for("the list is served", || nodes.iter().find_map(|node| read(node, key))));
    keys.into_iter().map(|key| (key.clone(), list(key))).collect()
}

fn report(events: &[Event], findings: &Findings) {
    let count = |test: fn(&Observation) -> bool| events.iter().filter(|event| test(&event.observation)).count();
    let acknowledged = count(|seen| matches!(seen, Observation::Acknowledged(..)));
    let unanswered = count(|seen| matches!(seen, Observation::Unanswered(_)));
    let reads = count(|seen| matches!(seen, Observation::Read(values) if !values.is_empty()));
    println!("{acknowledged} writes acknowledged, {unanswered} unanswered, {reads} reads");
    assert!(acknowledged > 0 && reads > 0, "the clients got nowhere");
    for (anomaly, cases) in findings {
        println!("{anomaly:?}: {} times, first {}", cases.len(), cases[0]);
    }
}

fn seeds() -> Vec<u64> {
    match std::env::var("SLOTWISE_SEED") {
        Ok(seed) => vec![seed.parse().expect("SLOTWISE_SEED is a number")],
        Err(_) => (1..=if is_soak() { 8 } else { 1 }).collect(),
    }
}

fn expect_nothing_lost(syncs_every_write: bool) {
    let terms = Terms { acks_from_followers: true, syncs_every_write };
    for seed in seeds() {
        let Some(network) = Network::create() else { return };
        let followers = if seed % 2 == 0 { 2 } else { 1 };
        let rounds = if is_soak() { 30 } else { 8 };
        let (findings, _nodes) = Trial { program: Program::Slotwise, terms, followers, seed, rounds }.run(&network);
        assert!(findings.is_empty(), "SLOTWISE_SEED={seed} gave {:?}", findings.keys());
    }
}

fn expect_losses(program: Program) {
    let Some(network) = Network::create() else { return };
    let terms = Terms { acks_from_followers: false, syncs_every_write: true };
    let rounds = if is_soak() { 8 } else { 0 };
    let (findings, _nodes) = Trial { program, terms, followers: 1, seed: seeds()[0], rounds }.run(&network);
    assert!(findings.contains_key(&Anomaly::LostWrite) && findings.contains_key(&Anomaly::VanishedRead));
}

#[test]
fn write_ack_replica_loses_nothing_while_a_copy_keeps_running() {
    expect_nothing_lost(false);
}

#[test]
fn write_ack_replica_loses_nothing_when_every_write_is_synced() {
    expect_nothing_lost(true);
}

#[test]
fn the_checker_finds_losses_on_redis() {
    expect_losses(Program::Redis);
}

#[test]
fn the_checker_finds_losses_under_write_ack_primary() {
    expect_losses(Program::Slotwise);
}
