//! PVCs that somebody has deleted, and that Kubernetes keeps only for as long as their pods run.
//!
//! Such a pod serves as if nothing were wrong, and its data is gone the moment that it stops. A deletion cannot be taken
//! back. So the operator replaces these pods one at a time, each only while another pod holds a complete copy, and
//! until then it stops no pod for any other reason. The shard's PodDisruptionBudget refuses evictions meanwhile, but
//! nothing keeps a person from deleting such a pod.

use super::world::{Member, World, object};
use super::{Cause, Consent, Next, Step};
use crate::observation::{Phase, Place};

const REASON: &str = "VolumeBeingDeleted";

/// Whether stopping this pod would destroy a volume that may hold something.
pub fn is_held_by_pod(world: &World, place: Place) -> bool {
    let volume = world.seen.volumes.get(&place).filter(|volume| volume.node().is_some() && !volume.retired);
    let is_running = world.seen.pods.get(&place).is_some_and(|pod| pod.phase != Phase::Terminating);
    is_running && volume.is_some_and(|volume| volume.deleting)
}

pub fn held_places(world: &World) -> impl Iterator<Item = Place> {
    world.seen.volumes.keys().copied().filter(|&place| is_held_by_pod(world, place))
}

pub fn damage(world: &World) -> Option<Cause> {
    let place = held_places(world).next()?;
    let cure = if has_other_pod(world, place) {
        "The operator replaces it once another pod of its shard has a complete copy"
    } else {
        "Raise spec.followersPerShard, so that the operator can copy the data and replace the PVC"
    };
    let name = world.name(place);
    let message = format!("The PVC of {name} is being deleted, and its data goes when that pod stops. {cure}");
    Some(Cause::new(REASON, message))
}

fn has_other_pod(world: &World, place: Place) -> bool {
    let mut others = world.shard(place.shard).map(|member| member.place).chain(world.seen.shape.places_in(place.shard));
    others.any(|other| other != place)
}

/// The shards that a scale-in removes are left alone, since moving their slots saves their data too.
pub fn replace(world: &World) -> Option<Next> {
    let mut shards: Vec<u16> = held_places(world).map(|place| place.shard).collect();
    shards.retain(|&shard| shard < world.seen.shape.shards);
    shards.dedup();
    shards.first()?;
    let Cause { message, .. } = damage(world)?;
    let steps: Vec<Step> = shards.into_iter().filter_map(|shard| next_step(world, shard)).collect();
    if !steps.is_empty() {
        Next::act("ReplacingVolumes", message, steps)
    } else if held_places(world).any(|place| has_other_pod(world, place)) {
        Next::wait("ReplacingVolumes", message)
    } else {
        Next::block(REASON, message)
    }
}

/// Followers go first. The primary then hands over to one that has a new volume, and goes as a follower.
fn next_step(world: &World, shard: u16) -> Option<Step> {
    let primary = world.primary(shard).filter(|primary| primary.copy().is_complete())?;
    let is_copy = |place| place == primary.place || world.at(place).is_some_and(|member| member.is_copy_of(primary));
    if !world.seen.shape.places_in(shard).all(|place| is_held_by_pod(world, place) || is_copy(place)) {
        return None;
    }
    let restart = |place, staying| Step::Restart { pod: object(place, &world.seen.pods[&place].uid), staying };
    // A node that follows nobody may have keys that the primary lacks, and a silent one may have been elected.
    let follows = |place: &Place| world.at(*place).is_some_and(|member| member.follows() == Some(primary.id()));
    if let Some(follower) = held_places(world).filter(|place| place.shard == shard).find(follows) {
        return Some(restart(follower, Some(primary.alone())));
    } else if !is_held_by_pod(world, primary.place) {
        return None;
    } else if !primary.has_slots() && !primary.view.has_keys && !primary.view.has_move_record {
        return Some(restart(primary.place, None));
    }
    let is_lasting = |member: &Member| member.is_copy_of(primary) && !world.seen.volumes[&member.place].deleting;
    Some(world.shard(shard).find(is_lasting)?.succeed(primary.id(), Consent::Primary))
}
