//! The same requests through the gateway of three shards, against a standalone Valkey. Keyspace events are left out,
//! since each node has its own.

use std::collections::BTreeSet;

use slotwise_protocol::Slot;
use slotwise_protocol::resp::Frame;
use slotwise_testkit::{Client, Node, Program};

use super::compare::items;
use super::pair::{Pair, Side};
use super::script::Step;
use super::templates::EXEMPT;
use super::{MAX_EXTRA_ROUNDS, data_commands, expect_agreement, rounds, script};
use crate::gateway::Gateways;

const SPLIT: [&str; 6] = ["mget", "mset", "del", "unlink", "exists", "touch"];
const WHOLE: [&str; 6] = ["keys", "scan", "dbsize", "randomkey", "flushall", "flushdb"];
const OF_DATABASES: [&str; 3] = ["select", "move", "swapdb"];

/// Whether the gateway promises to carry a step.
fn is_carried(step: &Step, node: &mut Client) -> bool {
    let mut slots = BTreeSet::new();
    for request in step {
        let name = request.name();
        let follows_patterns = name.starts_with("sort") && (request.has("BY") || request.has("GET"));
        let leaves_database = OF_DATABASES.contains(&&*name) || (name == "copy" && request.has("DB"));
        // A watch would last into the steps that follow.
        let needs_other_place = if step.len() > 1 { WHOLE.contains(&&*name) } else { name == "watch" };
        if follows_patterns || leaves_database || needs_other_place {
            return false;
        }
        let keys = node.call(&[&[b"COMMAND".to_vec(), b"GETKEYS".to_vec()], &request.0[..]].concat()).unwrap();
        // With a wrong count of keys it lists none, though a destination still ties a transaction to its slot.
        if step.len() > 1 && matches!(&keys, Frame::Error(text) if text.starts_with("ERR Invalid arguments")) {
            return false;
        }
        slots.extend(
            items(&keys)
                .iter()
                .filter_map(|key| if let Frame::Bulk(key) = key { Some(Slot::of_key(key)) } else { None }),
        );
    }
    slots.len() <= 1 || (step.len() == 1 && SPLIT.contains(&&*step[0].name()))
}

#[test]
fn every_data_command_agrees_through_the_gateway() {
    let mut unproven = data_commands();
    unproven.retain(|name| !EXEMPT.iter().any(|(exempt, _)| exempt == name) && !OF_DATABASES.contains(&&**name));
    for protocol in [2, 3] {
        let (mut cluster, valkey) =
            (Gateways::start(3, 3, "--hz 500"), Node::start_program(Program::Valkey, "--hz 500"));
        let (mut script, mut oracle) = (script(u64::from(protocol) + 10, 12), cluster.nodes[0].client());
        (script.vocabulary.tags_keys, script.fits) = (true, Box::new(move |step: &Step| is_carried(step, &mut oracle)));
        let ours = Side::at(cluster.ports[0].number, cluster.nodes.remove(0), protocol);
        let mut pair = Pair::of(ours, Side::at(valkey.port(), valkey, protocol), script, 1);
        expect_agreement(&mut pair, rounds(16));
        for _ in 0..MAX_EXTRA_ROUNDS {
            unproven.retain(|name| !pair.succeeded.contains(name));
            expect_agreement(&mut pair, unproven.len().min(1));
        }
    }
    assert!(unproven.is_empty(), "these never succeeded: {unproven:?}");
}
