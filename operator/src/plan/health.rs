//! The states to wait for before going on.

use slotwise_protocol::{CopyState, NodeLine, Slot};

use super::Next;
use super::world::{Member, World, not_in_sync};
use crate::observation::{Origin, Place};

/// The Services open and the bus closes by what the status says, which is a pass behind the volumes.
pub fn await_record(world: &World) -> Option<Next> {
    world.cluster_id().filter(|_| world.seen.wishes.origin != Origin::Fresh)?;
    Next::wait("Updating", "Recording that the cluster has formed")
}

/// A primary that returns after a failover claims its old slots until it hears better. Acting on that claim could
/// make the newer copy follow the older, so nothing is touched while any node names another owner.
pub fn await_owners(world: &World) -> Option<Next> {
    let claimed: usize = world.members().map(|member| member.slots().len()).sum();
    if claimed > Slot::COUNT {
        return Next::wait("WaitingForAgreement", "Two nodes claim the same slots");
    }
    let is_mistaken = |line: &NodeLine| match world.member(line.id) {
        Some(owner) => !line.slots.difference(owner.slots()).is_empty(),
        None => !line.slots.is_empty(),
    };
    let behind = world.members().find(|member| member.view.peers.iter().any(is_mistaken))?;
    Next::wait("WaitingForAgreement", format!("{} names another owner for some slots", world.name(behind.place)))
}

pub fn await_copies(world: &World) -> Option<Next> {
    world.seen.shape.places().find_map(|place| {
        let Some(member) = world.at(place) else {
            return Next::wait("WaitingForPods", world.absence(place));
        };
        let state = match world.primary(place.shard) {
            Some(_) => world.copy_state(member),
            None => CopyState::NotSynced,
        };
        if state.is_complete() { None } else { Next::wait("WaitingForSync", not_in_sync(&world.name(place), state)) }
    })
}

/// Votes and slot moves rely on each node knowing the role and slots of every other.
pub fn await_agreement(world: &World) -> Option<Next> {
    let knows = |node: Member, other: Member| {
        node.view.line(other.id()).is_some_and(|line| {
            let is_doubted = line.flags.failed || line.flags.suspected;
            !is_doubted && line.primary == other.follows() && line.slots == *other.slots()
        })
    };
    let behind =
        world.members().find(|&node| !node.view.serving || !world.members().all(|other| knows(node, other)))?;
    Next::wait("WaitingForAgreement", format!("{} does not yet see the cluster as it is", world.name(behind.place)))
}

/// Nothing that forms or heals a cluster waits for this, since a pod is ready only once its shard has slots.
pub fn await_readiness(world: &World) -> Option<Next> {
    let is_due = |place: Place| world.seen.shape.wants(place) && world.shard(place.shard).any(Member::has_slots);
    let (&place, _) = world.seen.pods.iter().find(|(place, pod)| !pod.ready && !pod.outdated && is_due(**place))?;
    Next::wait("WaitingForPods", format!("{} is not ready", world.name(place)))
}
