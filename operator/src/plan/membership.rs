//! Who knows whom: MEET and FORGET.

use std::collections::BTreeSet;

use slotwise_protocol::{NodeId, NodeLine};

use super::world::{Member, World};
use super::{Next, Step};
use crate::observation::{Place, Volume};

/// The most nodes that are told of others in one pass. Gossip does much of the rest before the next.
const INTRODUCTIONS: usize = 16;

/// Introduces members that do not know each other, or know an address that has changed.
pub fn meet(world: &World) -> Option<Next> {
    let step = |node: Member| {
        let peers: Vec<_> = world.members().filter(|&peer| must_meet(node, peer)).map(Member::target).collect();
        (!peers.is_empty()).then(|| Step::Meet { node: node.target(), peers })
    };
    let steps = world.members().filter_map(step).take(INTRODUCTIONS).collect();
    Next::act("Joining", "Introducing the nodes to each other", steps)
}

fn must_meet(node: Member, peer: Member) -> bool {
    let is_at = |line: &NodeLine, member: Member| line.ip.parse() == Ok(member.view.ip) && !line.flags.no_address;
    let greeting = |from: Member, to: Member| from.view.peers.iter().any(|l| l.flags.handshake && is_at(l, to));
    if node.place == peer.place || greeting(node, peer) {
        return false;
    }
    match node.view.line(peer.id()) {
        Some(line) => !is_at(line, peer),
        // Between two strangers, one MEET serves both.
        None => peer.view.line(node.id()).is_some() || (node.place < peer.place && !greeting(peer, node)),
    }
}

/// Forgets nodes that have left. None of them has slots, since the stages before this one are content.
pub fn forget(world: &World) -> Option<Next> {
    let lines = world.members().flat_map(|member| &member.view.peers);
    let gone: BTreeSet<NodeId> = lines
        .filter(|line| is_gone_for_good(world, line) || is_silent_guest(world, line))
        .map(|line| line.id)
        .collect();
    let step = |gone: NodeId| {
        // A node cannot forget its own primary. It is given another, or removed, in its turn.
        let knowing = world.members().filter(|m| m.view.line(gone).is_some() && m.follows() != Some(gone));
        let nodes: Vec<_> = knowing.map(Member::target).collect();
        (!nodes.is_empty()).then_some(Step::Forget { gone, nodes })
    };
    Next::act("Forgetting", "Forgetting nodes that have left", gone.into_iter().filter_map(step).collect())
}

/// Whether there is proof that a node will not come back with data that counts: its volume is gone or retired, or the
/// user has finished the adoption of its cluster. In a cache the pod is the volume.
pub fn is_gone_for_good(world: &World, line: &NodeLine) -> bool {
    if line.flags.handshake || world.is_said_to_own(line.id) {
        return false;
    }
    let is_adopted = world.seen.wishes.adopts && world.cluster_id().is_some();
    match volume_of(world, line.id) {
        Some((place, volume)) => volume.retired && !world.seen.pods.contains_key(place),
        None => is_adopted || world.announced_place(line).is_some(),
    }
}

/// A node that someone added by hand has no volume that could prove anything, and is left alone for as long as it
/// answers. It also stays while its primary loads or recovers, since it may then have the shard's only complete copy.
fn is_silent_guest(world: &World, line: &NodeLine) -> bool {
    let primary = line.primary.and_then(|id| world.member(id));
    let is_needed = world.is_said_to_own(line.id) || primary.is_some_and(|primary| !primary.copy().is_complete());
    !line.flags.handshake && !is_needed && volume_of(world, line.id).is_none() && !world.is_heard(line.id)
}

fn volume_of<'a>(world: &World<'a>, id: NodeId) -> Option<(&'a Place, &'a Volume)> {
    world.seen.volumes.iter().find(|(_, volume)| volume.node() == Some(id))
}
