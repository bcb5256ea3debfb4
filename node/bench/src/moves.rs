//! The time to move half of all slots, with their keys, from one primary to another.

use std::time::{Duration, Instant};

use slotwise_protocol::Slot;
use slotwise_testkit::cluster::{form, id};
use slotwise_testkit::{Client, Frame, Node, PATIENCE, Program, render, wait_until};

use crate::load::{fill, key};
use crate::server::{Core, standalone};
use crate::table::{self, PROGRAMS};

const KEYS: usize = 500_000;
const SLOTS: usize = Slot::COUNT / 2;
const VALUE_BYTES: usize = 100;
const KEYS_PER_MIGRATE: usize = 1000;

pub fn run() {
    let [moved, emptied] = table::medians(3, |program| round(PROGRAMS[program]));
    table::header("8,192 slots with 500k keys of 100 bytes");
    table::row("Seconds until both nodes name the new owner", 2, moved);
    table::row("Seconds until the source has deleted its keys too", 2, emptied);
}

fn round(program: Program) -> [f64; 2] {
    let options = "--cluster-enabled yes --cluster-allow-replica-migration no";
    let nodes = form(vec![standalone(program, Core::Both, options), standalone(program, Core::Both, options)], 2);
    let keys: Vec<_> = (0..).map(key).filter(|key| Slot::of_key(key.as_bytes()).index() < SLOTS).take(KEYS).collect();
    fill(&nodes[0], KEYS, |number| format!("SET {} {number:0VALUE_BYTES$}", keys[number]));
    let (mut source, mut target) = (nodes[0].client(), nodes[1].client());

    let start = Instant::now();
    if program == Program::Redis {
        move_key_by_key(&nodes[0], &nodes[1]);
    } else {
        source.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 {} NODE {}", SLOTS - 1, id(&nodes[1])));
    }
    let probe = format!("EXISTS {}", keys[KEYS - 1]);
    poll(|| target.run(&probe) == "1" && source.run(&probe).starts_with("-MOVED"));
    let moved = start.elapsed().as_secs_f64();
    poll(|| !source.run("INFO keyspace").contains("db0"));
    let emptied = start.elapsed().as_secs_f64();
    wait_until("the target has every key", || target.run("DBSIZE") == KEYS.to_string());
    [moved, emptied]
}

fn poll(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < PATIENCE, "the move did not end");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The steps of `redis-cli --cluster reshard`, with all of a slot's keys in one `MIGRATE`.
fn move_key_by_key(from: &Node, to: &Node) {
    let ([mut source, mut target], [source_id, target_id]) = ([from, to].map(Node::client), [from, to].map(id));
    for slot in 0..SLOTS {
        target.ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
        source.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
        while let Some(keys) = some_keys(&mut source, slot) {
            source.ok(&format!("MIGRATE 127.0.0.1 {} \"\" 0 60000 KEYS {keys}", to.port()));
        }
        for end in [&mut target, &mut source] {
            end.ok(&format!("CLUSTER SETSLOT {slot} NODE {target_id}"));
        }
    }
}

fn some_keys(source: &mut Client, slot: usize) -> Option<String> {
    source.send(&format!("CLUSTER GETKEYSINSLOT {slot} {KEYS_PER_MIGRATE}"));
    let Frame::Array(keys) = source.read().unwrap() else { panic!("GETKEYSINSLOT gave no list") };
    (!keys.is_empty()).then(|| keys.iter().map(render).collect::<Vec<_>>().join(" "))
}
