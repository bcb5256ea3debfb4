//! The states to wait for before going on, and what counts as damage.

use slotwise_protocol::{CopyState, NodeLine, Slot};

use super::world::{Member, World, not_in_sync};
use super::{Cause, Next, fullness, tie_break};
use crate::observation::{Origin, Place};

/// What is broken. A lack of memory or disk is the likely cause of whatever else is, so it is always named.
pub fn damage(world: &World) -> Option<Cause> {
    match (loss(world), fullness::out_of_memory(world).or_else(|| fullness::full_volume(world))) {
        (Some(loss), Some(lack)) if loss.reason == "SlotsNotServed" => Some(loss.followed_by(&lack)),
        (loss, lack) => lack.or(loss),
    }
}

/// What a formed cluster has lost: slots first, then copies.
fn loss(world: &World) -> Option<Cause> {
    world.cluster_id()?;
    let absence = world.silent_volumes().next().map(|(place, _)| world.absence(place));
    if let count @ 1.. = world.unserved().len() {
        let detail = absence.map(|absence| format!(" ({absence})")).unwrap_or_default();
        return Some(Cause::new("SlotsNotServed", format!("{count} slots have no primary that answers{detail}")));
    }
    if let Some(primary) = world.members().find(|member| member.has_slots() && !member.copy().is_complete()) {
        let (count, name) = (primary.slots().len(), world.name(primary.place));
        let reason = primary.view.waiting_because.as_deref().unwrap_or(primary.copy().describe());
        return Some(Cause::new("SlotsNotServed", format!("{count} slots wait for {name}: {reason}")));
    }
    if let Some((primary, absence)) = tie_break::outvoted_primary(world).zip(absence.as_ref()) {
        return Some(Cause::new(
            "SlotsNotServed",
            format!("{} reaches too few voters ({absence})", world.name(primary.place)),
        ));
    }
    if let Some(absence) = absence {
        return Some(Cause::new("PodDown", absence));
    }
    let diverged = world.members().find(|member| member.copy() == CopyState::Diverged)?;
    Some(Cause::new("CopyDiverged", not_in_sync(&world.name(diverged.place), CopyState::Diverged)))
}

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
