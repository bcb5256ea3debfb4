//! Taking pods out: hand over or drain, then retire. Once a volume is retired, upkeep stops its pod.

use super::world::{World, object};
use super::{Consent, Next, Step, roles};
use crate::observation::Place;

/// Retires the unwanted pods that hold nothing of their own, from the top of each StatefulSet down.
pub fn retire(world: &World) -> Option<Next> {
    let mut steps = Vec::new();
    let mut held_shard = None;
    for (place, volume) in world.live_volumes().rev() {
        if held_shard == Some(place.shard) || !is_spare(world, place) {
            held_shard = Some(place.shard);
            continue;
        }
        if let Some(member) = world.at(place).filter(|&member| roles::has_stray_keys(world, member)) {
            return roles::stray_keys(world, member);
        }
        let staying = world.whole_shard(place.shard).filter(|_| place.shard < world.seen.shape.shards);
        steps.push(Step::Retire { volume: object(place, &volume.uid), staying });
    }
    Next::act("RemovingPods", "Retiring the pods that are no longer wanted", steps)
}

fn is_spare(world: &World, place: Place) -> bool {
    let shape = world.seen.shape;
    if shape.wants(place) {
        return false;
    }
    if place.shard >= shape.shards {
        // The followers of a shard stay until its last slot has left.
        return !world.shard(place.shard).any(|member| member.has_slots());
    }
    world.whole_shard(place.shard).is_some_and(|staying| staying.primary.place != place)
        && !world.at(place).is_some_and(|member| member.has_slots())
}

/// Where the primary is one of the pods to go, a follower that stays takes over first.
pub fn hand_over(world: &World) -> Option<Next> {
    let shape = world.seen.shape;
    let step = (0..shape.shards).find_map(|shard| {
        let primary = world.primary(shard).filter(|primary| !shape.wants(primary.place))?;
        let follower = world.shard(shard).find(|member| shape.wants(member.place) && member.is_copy_of(primary))?;
        Some(follower.succeed(primary.id(), Consent::Primary))
    })?;
    Next::act("HandingOver", "Moving a primary off a pod that is no longer wanted", vec![step])
}

pub fn await_departure(world: &World) -> Option<Next> {
    let unwanted = world.seen.pods.keys().copied().filter(|&place| !world.seen.shape.wants(place));
    let place = unwanted.chain(world.retired_volumes().map(|(place, _)| place)).next()?;
    Next::wait("RemovingPods", format!("Waiting for {} and its volume to go", world.name(place)))
}
