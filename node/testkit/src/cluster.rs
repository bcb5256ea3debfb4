//! Forming clusters, and asking their nodes what they know.

use slotwise_protocol::{NodeLine, NodeReport, Slot};

use crate::{Node, Program, wait_for, wait_until};

pub fn id(node: &Node) -> String {
    node.run("CLUSTER MYID")
}

pub fn lines(node: &Node) -> Vec<NodeLine> {
    NodeLine::parse_all(&node.run("CLUSTER NODES")).unwrap()
}

/// What `observer` knows of the node with this id.
pub fn line_about(observer: &Node, id: &str) -> Option<NodeLine> {
    lines(observer).into_iter().find(|line| line.id.as_str() == id)
}

pub fn own_line(node: &Node) -> NodeLine {
    lines(node).into_iter().find(|line| line.flags.myself).unwrap()
}

pub fn cluster_info(node: &Node, field: &str) -> String {
    node.client().field("CLUSTER INFO", field).unwrap_or_default()
}

/// The node's answer to `CLUSTER REPORT`.
#[track_caller]
pub fn report(node: &Node) -> NodeReport {
    let reply = node.run("CLUSTER REPORT");
    serde_json::from_str(&reply).unwrap_or_else(|error| panic!("{reply} is no report: {error}"))
}

/// A key of the slot.
pub fn key_in(slot: u16) -> String {
    (0..).map(|number| format!("k{number}")).find(|key| Slot::of_key(key.as_bytes()).number() == slot).unwrap()
}

/// Makes the first `shards` nodes primaries, and deals the others out to them as followers.
pub fn form(nodes: Vec<Node>, shards: usize) -> Vec<Node> {
    deal_slots(&nodes, shards);
    nodes[1..].iter().for_each(|node| meet(&nodes[0], node));
    settle(&nodes);
    deal_followers(&nodes, shards);
    settle(&nodes);
    nodes
}

/// Gives each new node an epoch of its own, and the first `shards` equal shares of the slots.
pub fn deal_slots(nodes: &[Node], shards: usize) {
    for (at, node) in nodes.iter().enumerate() {
        node.client().ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
        if at < shards {
            let (first, end) = (at * Slot::COUNT / shards, (at + 1) * Slot::COUNT / shards);
            node.client().ok(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
    }
}

pub fn deal_followers(nodes: &[Node], shards: usize) {
    for (at, follower) in nodes.iter().enumerate().skip(shards) {
        follower.client().ok(&format!("CLUSTER REPLICATE {}", id(&nodes[at % shards])));
    }
}

pub fn meet(node: &Node, other: &Node) {
    node.client().ok(&format!("CLUSTER MEET {} {}", other.ip(), other.port()));
}

/// Waits until these nodes are up, each sees the others as they see themselves, and the followers are complete.
#[track_caller]
pub fn settle<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes: Vec<_> = nodes.into_iter().collect();
    wait_until("the nodes agree", || {
        let truth: Vec<_> = nodes.iter().map(|node| own_line(node)).collect();
        nodes.iter().zip(&truth).all(|(node, own)| {
            let seen = lines(node);
            let agrees = |real: &NodeLine| {
                let same =
                    |line: &NodeLine| (line.id, line.primary, &line.slots) == (real.id, real.primary, &real.slots);
                seen.iter().any(|line| same(line) && line.connected && !line.flags.failed && !line.flags.suspected)
            };
            truth.iter().all(agrees)
                && cluster_info(node, "cluster_state") == "ok"
                && (own.primary.is_none() || is_complete(node))
        })
    });
}

/// Redis and Valkey say only that their link is up.
fn is_complete(follower: &Node) -> bool {
    match follower.program {
        Program::Slotwise => report(follower).copy.is_complete(),
        _ => follower.client().info("master_link_status").as_deref() == Some("up"),
    }
}

#[track_caller]
pub fn await_primary(node: &Node) {
    wait_until("the follower has taken over", || !own_line(node).slots.is_empty());
}

/// The place of the node that claims the slot. The nodes must have settled.
#[track_caller]
pub fn owner_of(nodes: &[Node], slot: Slot) -> usize {
    wait_for("a node claims the slot", || nodes.iter().position(|node| own_line(node).slots.contains(slot)))
}

/// Waits until each primary counts all its followers as in sync, as it does under `write-ack replica`.
#[track_caller]
pub fn await_in_sync(nodes: &[Node]) {
    wait_until("every follower is in sync", || {
        let lines: Vec<_> = nodes.iter().map(own_line).collect();
        nodes.iter().zip(&lines).filter(|(_, line)| line.primary.is_none()).all(|(node, primary)| {
            let followers = lines.iter().filter(|line| line.primary == Some(primary.id)).count();
            cluster_info(node, "cluster_in_sync_followers") == followers.to_string()
        })
    });
}
