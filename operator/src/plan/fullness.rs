//! What the status says of memory and volumes that are full, or nearly.
//!
//! A warning names limits and thresholds, and never the present amount, so that it is written once.

use super::world::{Member, World};
use super::{Cause, room};
use crate::sizing::{is_lower, most_data, percent_of, rough_size, size};
use crate::usage::VolumeState;

/// The warning begins above the first share of a capacity, and ends below the second.
const WARNING_PERCENT: u64 = 90;
const RELIEF_PERCENT: u64 = 85;

/// What will soon make a node refuse writes.
pub fn warning(world: &World) -> Option<Cause> {
    let of_volume = world.members().find_map(|member| volume_nearly_full(world, member));
    of_volume.or_else(|| world.members().find_map(|member| memory_nearly_full(world, member)))
}

/// A cache is meant to be full.
fn is_near(world: &World, member: Member, capacity: u64) -> bool {
    let percent = if world.seen.was_nearly_full { RELIEF_PERCENT } else { WARNING_PERCENT };
    !member.view.usage.eviction.can_shrink() && member.view.usage.data > percent_of(capacity, percent)
}

fn volume_cure(world: &World, member: Member) -> String {
    let granted = world.seen.volumes[&member.place].granted;
    match world.seen.wishes.max_volume_bytes {
        Some(most) if granted.is_some_and(|granted| granted < most) => {
            "It is due to grow: if it does not, see the other conditions and the events of its PVC".into()
        }
        _ => format!("Raise {}, add shards, or delete keys", room::volume_field(world)),
    }
}

fn volume_nearly_full(world: &World, member: Member) -> Option<Cause> {
    let volume = room::volume(world, member)?;
    let limiting = volume.most_data.filter(|_| is_lower(volume.most_data, member.view.usage.maxmemory));
    let usage = &member.view.usage;
    // A node also calls its volume nearly full when the data is near what it can rewrite, which is where a cache rests.
    let is_evicting = usage.eviction.can_shrink()
        && volume.most_data.is_some_and(|capacity| usage.data > percent_of(capacity, RELIEF_PERCENT));
    let is_crowded = volume.state == VolumeState::Full || (volume.state == VolumeState::NearlyFull && !is_evicting);
    if !is_crowded && !limiting.is_some_and(|capacity| is_near(world, member, capacity)) {
        return None;
    }
    let (name, cure) = (world.name(member.place), volume_cure(world, member));
    let message = format!(
        "The volume of {name} ({}) has little room left to rewrite its data, and writes will be refused. {cure}",
        size(volume.size)
    );
    Some(Cause::new("VolumeNearlyFull", message))
}

fn memory_nearly_full(world: &World, member: Member) -> Option<Cause> {
    let (usage, name) = (&member.view.usage, world.name(member.place));
    let message = match usage.maxmemory {
        Some(maxmemory) if is_near(world, member, maxmemory) => format!(
            "{name} is near its maxmemory of {}, at which writes are refused. Raise {}, add shards, or delete keys",
            size(maxmemory),
            room::memory_field(world)
        ),
        _ if usage.is_memory_exhausted => format!(
            "Buffers fill the memory that {name} has beside its data, so it slows or closes clients. Raise \
             spec.resources.limits.memory, or lower spec.config.maxmemory"
        ),
        _ => return None,
    };
    Some(Cause::new("MemoryNearlyFull", message))
}

pub fn full_volume(world: &World) -> Option<Cause> {
    let is_full = |member: &Member| member.view.usage.volume.is_some_and(|volume| volume.state == VolumeState::Full);
    let member = world.members().find(is_full)?;
    let (name, cure) = (world.name(member.place), volume_cure(world, member));
    Some(Cause::new(
        "VolumeFull",
        format!("The volume of {name} is full, so it takes only reads and deletions. {cure}"),
    ))
}

/// A pod that keeps ending for lack of memory, or a follower that can never hold its shard's data.
pub fn out_of_memory(world: &World) -> Option<Cause> {
    let killed = world.seen.pods.iter().find_map(|(&place, pod)| {
        let end = pod.memory_end.as_ref().filter(|_| !pod.ready)?;
        let limit = pod.memory_limit.map_or("it has none".into(), |limit| format!("now {}", size(limit)));
        Some(format!("{} {end}. Raise spec.resources.limits.memory ({limit})", world.name(place)))
    });
    let too_small = || {
        world.members().filter(|member| !member.copy().was_complete()).find_map(|member| {
            let limit = world.seen.pods[&member.place].memory_limit?;
            let primary =
                world.member(member.follows()?).filter(|primary| primary.view.usage.data > most_data(limit))?;
            let data = primary.view.usage.data;
            Some(format!(
                "{} cannot copy the {} of its primary within its memory limit of {}. Raise {}",
                world.name(member.place),
                rough_size(data),
                size(limit),
                room::memory_cure(world, data)
            ))
        })
    };
    killed.or_else(too_small).map(|message| Cause::new("OutOfMemory", message))
}
