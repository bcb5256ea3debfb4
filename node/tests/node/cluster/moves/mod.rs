//! Moving slots: atomically, and key by key where a node dies half way.

mod atomicity;
mod contents;
mod kills;
mod libraries;
mod load;
mod orders;

use std::collections::BTreeMap;

use slotwise_testkit::{Frame, Node, render, wait_for, wait_until};

use super::harness::*;

/// The slot of `{b}`, which the first of two or three shards has.
const SLOT: u16 = 3300;
const STAY: &str = "--cluster-allow-replica-migration no";

pub fn order(source: &Node, target: &Node, ranges: &str) {
    source.client().ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {}", id(target)));
}

/// The fields of the node's newest move.
pub fn newest(node: &Node) -> BTreeMap<String, String> {
    let Frame::Array(jobs) = node.client().call(&["CLUSTER", "GETSLOTMIGRATIONS"]).unwrap() else { panic!() };
    let Some(Frame::Array(words)) = jobs.first() else { return BTreeMap::new() };
    words.as_chunks().0.iter().map(|[name, value]| (render(name), render(value))).collect()
}

#[track_caller]
pub fn await_state(node: &Node, state: &str) {
    wait_until(&format!("the move is {state}"), || newest(node).get("state").is_some_and(|now| now == state));
}

/// The last state of the node's newest move, and its message.
#[track_caller]
pub fn outcome(node: &Node) -> String {
    let has_ended = |job: &BTreeMap<String, String>| ["success", "failed", "cancelled"].contains(&&*job["state"]);
    let job = wait_for("the move has ended", || Some(newest(node)).filter(has_ended));
    format!("{} {}", job["state"], job["message"]).trim_end().into()
}

#[track_caller]
pub fn move_slots(source: &Node, target: &Node, ranges: &str) {
    order(source, target, ranges);
    assert_eq!(outcome(source), "success");
}

/// Whether they show or not.
pub fn keys_in_slot(node: &Node) -> usize {
    node.run(&format!("CLUSTER COUNTKEYSINSLOT {SLOT}")).parse().unwrap()
}

fn fill_slot(node: &Node, count: usize) {
    let replies = node.client().pipeline((0..count).map(|number| format!("SET {{b}}{number} {number}")));
    assert!(replies.iter().all(|reply| reply == "OK"));
}

/// Has the node ignore what the bus says of moves, which holds a move at the step that needs it.
pub fn set_deaf(node: &Node, is_deaf: bool) {
    node.client().ok(&format!("DEBUG DROP-CLUSTER-PACKET-FILTER {}", if is_deaf { 0x5302 } else { -1 }));
}
