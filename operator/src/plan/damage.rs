//! What is broken, as opposed to unfinished. It decides the condition `Degraded`, on which people are paged.

use slotwise_protocol::{CopyState, NodeLine, SlotSet};

use super::world::{Member, World, not_in_sync};
use super::{Cause, deleted_volumes, fullness, growth, room, tie_break};
use crate::observation::{Place, WriteRefusal};

const SLOTS_NOT_SERVED: &str = "SlotsNotServed";
const POD_DOWN: &str = "PodDown";
const POD_CANNOT_START: &str = "PodCannotStart";
pub const FAILOVER_UNSAFE: &str = "FailoverUnsafe";
/// The reasons of `Degraded` that tell of pods which should be there and are not.
pub const OF_ABSENT_PODS: [&str; 4] = [SLOTS_NOT_SERVED, POD_DOWN, POD_CANNOT_START, FAILOVER_UNSAFE];

/// A PVC that is being deleted is always named, since the usual cure of deleting a pod would destroy its data.
pub fn find(world: &World) -> Option<Cause> {
    match (outage(world), deleted_volumes::damage(world)) {
        (Some(outage), Some(deletion)) => Some(outage.followed_by(&deletion)),
        (outage, deletion) => outage.or(deletion).or_else(|| failing_sidecar(world)),
    }
}

/// A lack of memory or disk is the likely cause of whatever else is broken, so it is always named.
fn outage(world: &World) -> Option<Cause> {
    let lack = fullness::out_of_memory(world).or_else(|| fullness::full_volume(world));
    // While followers restart as planned, they are too few as planned.
    let refusal = refused_writes(world, |refusal| refusal != WriteRefusal::TooFewFollowers);
    match (loss(world), lack) {
        (Some(loss), Some(lack)) if loss.reason == SLOTS_NOT_SERVED => Some(loss.followed_by(&lack)),
        (_, Some(lack)) => Some(lack),
        (Some(loss), None) => Some(refused_writes(world, |_| true).iter().fold(loss, Cause::followed_by)),
        (None, None) => refusal.or_else(|| pod_that_cannot_start(world)).or_else(|| growth::failure(world)),
    }
}

/// Whether pods are restarting in good order, and that explains all that is missing.
///
/// Kubernetes cannot tell who ended a pod, so a pod that is deleted and comes back in good time counts as planned work.
/// Once a pod has been reported as down, its replacement does not: the condition would flap with each attempt.
pub fn is_planned_absence(world: &World) -> bool {
    !world.seen.had_absent_pods
        && !has_lost_a_primarys_volume(world)
        && world.silent_volumes().all(|(place, _)| world.is_in_transit(place))
}

/// The pod that starts in its place is new and in good order, and will never bring the data back.
fn has_lost_a_primarys_volume(world: &World) -> bool {
    let unserved = world.unserved();
    let mut lines = world.members().flat_map(|member| &member.view.peers);
    let has_volume = |line: &NodeLine| world.seen.volumes.values().any(|volume| volume.node() == Some(line.id));
    !world.seen.wishes.is_cache
        && lines.any(|line| line.slots.overlaps(&unserved) && world.is_ours(line) && !has_volume(line))
}

/// Whether some pod is away, or has only just come back.
pub fn is_restarting(world: &World) -> bool {
    world.silent_volumes().next().is_some() || world.seen.pods.values().any(|pod| pod.is_new)
}

/// What a formed cluster has lost: slots first, then copies.
fn loss(world: &World) -> Option<Cause> {
    world.cluster_id()?;
    let is_planned = is_planned_absence(world);
    let is_restarting = is_restarting(world);
    let unserved = unserved(world);
    let is_planned_restart = is_planned && is_restarting;
    if !unserved.is_empty() && !is_planned_restart {
        let detail = absent_owner(world, &unserved).map(|place| format!(". {}", world.absence(place)));
        let message = format!("{} slots have no primary that answers{}", unserved.len(), detail.unwrap_or_default());
        return Some(Cause::new(SLOTS_NOT_SERVED, message));
    }
    let is_excused = |primary: Member| {
        let has_crashed = world.seen.pods[&primary.place].has_restarted;
        is_planned && !has_crashed && (is_restarting || primary.copy() == CopyState::Loading)
    };
    let mut waiting = world.members().filter(|member| member.has_slots() && !member.copy().is_complete());
    if let Some(primary) = waiting.find(|&primary| !is_excused(primary)) {
        let (count, name) = (primary.slots().len(), world.name(primary.place));
        let reason = primary.view.waiting_because.as_deref().unwrap_or(primary.copy().describe());
        return Some(Cause::new(SLOTS_NOT_SERVED, format!("{count} slots wait for {name}: {reason}")));
    }
    let absent = world.silent_volumes().map(|(place, _)| place).min_by_key(|&place| world.is_in_transit(place));
    if let Some(absence) = absent.filter(|_| !is_planned).map(|place| world.absence(place)) {
        return Some(match tie_break::outvoted_primary(world).map(|primary| world.name(primary.place)) {
            Some(name) => Cause::new(SLOTS_NOT_SERVED, format!("{name} reaches too few voters. {absence}")),
            None => Cause::new(POD_DOWN, absence),
        });
    }
    let diverged = world.members().find(|member| member.copy() == CopyState::Diverged)?;
    Some(Cause::new("CopyDiverged", not_in_sync(&world.name(diverged.place), CopyState::Diverged)))
}

/// The nodes are asked one after another. If slots change hands meanwhile, the old owner may have let go when it is
/// asked, and the new one not have had them yet. Then the old one names the new one.
fn unserved(world: &World) -> SlotSet {
    let lines = world.members().flat_map(|member| &member.view.peers);
    lines
        .filter(|line| world.member(line.id).is_some())
        .fold(world.unserved(), |rest, line| rest.difference(&line.slots))
}

/// The silent pod that had these slots, or failing that a silent one in a shard that serves none.
fn absent_owner(world: &World, slots: &SlotSet) -> Option<Place> {
    let mut lines = world.members().flat_map(|member| &member.view.peers);
    let named = lines.find_map(|line| world.home(line.id).filter(|_| line.slots.overlaps(slots)));
    let mut silent = world.silent_volumes().map(|(place, _)| place);
    named.or_else(|| silent.find(|place| !world.shard(place.shard).any(Member::has_slots)))
}

/// A wanted pod that has never joined, as in a new cluster or a new shard.
fn pod_that_cannot_start(world: &World) -> Option<Cause> {
    let is_silent = |place: &Place| world.seen.pods.get(place).is_none_or(|pod| pod.view.is_err());
    let place = world.seen.shape.places().filter(is_silent).find(|&place| !world.is_in_transit(place))?;
    Some(Cause::new(POD_CANNOT_START, world.absence(place)))
}

fn failing_sidecar(world: &World) -> Option<Cause> {
    let (&place, why) = world.seen.pods.iter().find_map(|(place, pod)| Some((place, pod.failing_sidecar.as_ref()?)))?;
    let cure = "Read that container's log, and correct spec.podTemplate or whatever injects it";
    Some(Cause::new("SidecarNotReady", format!("No Service leads to {}, since {why}. {cure}", world.name(place))))
}

/// A primary that serves its slots, and refuses writes for a reason that `counts`.
pub fn refused_writes(world: &World, counts: fn(WriteRefusal) -> bool) -> Option<Cause> {
    world.members().filter(|member| member.has_slots()).find_map(|primary| {
        let usage = &primary.view.usage;
        let is_full = usage.is_over_capacity() && !usage.eviction.can_shrink() && !room::is_stale(world, primary);
        let why = match primary.view.write_refusal.filter(|&refusal| counts(refusal)) {
            Some(WriteRefusal::AofFails) => "it cannot write its AOF. Its log names the error of its volume".into(),
            Some(WriteRefusal::SaveFails) => "its last snapshot has failed. Its log names the error".into(),
            Some(WriteRefusal::Paused) => "somebody has sent it CLIENT PAUSE. CLIENT UNPAUSE ends that".into(),
            Some(WriteRefusal::TooFewFollowers) => "it has fewer followers in step than min-replicas-to-write. \
                Lower that in spec.config, or raise spec.followersPerShard"
                .into(),
            None if is_full => {
                let is_memory = usage.capacity() == usage.maxmemory;
                let field = if is_memory { room::memory_field(world) } else { room::volume_field(world) };
                format!("it is full. Raise {field}, add shards, or delete keys")
            }
            None => return None,
        };
        Some(Cause::new("WritesRefused", format!("{} refuses writes, since {why}", world.name(primary.place))))
    })
}
