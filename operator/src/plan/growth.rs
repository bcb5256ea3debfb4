//! The size of the volumes: at least `spec.storage.size`, and as much more as the data needs, up to `maxSize`.
//!
//! All volumes of a cluster get the same size. A follower needs as much as its primary, and a new shard is about to get
//! its share. The largest claim is the record of that size, so the operator needs no other.

use super::world::{Member, World, object};
use super::{Cause, Next, Step, room};
use crate::observation::{Place, Volume};
use crate::sizing::{is_lower, percent_of, size};
use crate::usage::VolumeState;

/// A volume grows once its data passes this share of what it can hold, which leaves the storage driver time.
const GROWTH_PERCENT: u64 = 70;

fn wanted_bytes(world: &World) -> u64 {
    let wishes = &world.seen.wishes;
    let claimed = world.live_volumes().map(|(_, volume)| volume.claimed);
    let needed = world.members().filter_map(|member| Some(doubled(world, member, needed_bytes(world, member)?)));
    within_spec(world, claimed.chain(needed).max().unwrap_or(wishes.volume_bytes))
}

fn within_spec(world: &World, bytes: u64) -> u64 {
    bytes.min(world.seen.wishes.max_volume_bytes.unwrap_or(0)).max(world.seen.wishes.volume_bytes)
}

/// It is computed from the size that the node reports, and not from the PVC's. Otherwise a volume that has just grown
/// would grow again, because its node has not noticed yet.
fn needed_bytes(world: &World, member: Member) -> Option<u64> {
    let (volume, usage) = (room::volume(world, member)?, &member.view.usage);
    // Data that `maxmemory` keeps within the volume will never outgrow it.
    let may_outgrow = is_lower(volume.most_data, usage.maxmemory);
    let for_data = room::volume_for(world, member, room::capacity_for(usage.data, GROWTH_PERCENT));
    let for_files = (volume.state != VolumeState::Ok).then(|| percent_of(volume.size, 150));
    let needed = for_data.filter(|_| may_outgrow).max(for_files)?;
    (needed > world.seen.volumes[&member.place].granted?).then_some(needed)
}

/// Doubling takes few steps, which matters where a volume can be resized only once in some hours.
fn doubled(world: &World, member: Member, needed: u64) -> u64 {
    let granted = world.seen.volumes[&member.place].granted.unwrap_or(needed).max(1);
    granted.saturating_mul(needed.div_ceil(granted).checked_next_power_of_two().unwrap_or(u64::MAX).max(2))
}

fn too_small<'a>(world: &World<'a>, bytes: u64) -> impl Iterator<Item = (Place, &'a Volume)> {
    world.live_volumes().filter(move |(_, volume)| volume.granted.is_some_and(|granted| granted < bytes))
}

pub fn grow(world: &World) -> Vec<Step> {
    let bytes = wanted_bytes(world);
    // After a growth that has failed, Kubernetes lets a PVC ask for less again, as long as that is more than it has.
    let is_wrong = |volume: &Volume| volume.claimed < bytes || (volume.claimed > bytes && volume.failure.is_some());
    let small = too_small(world, bytes).filter(|(_, volume)| is_wrong(volume));
    small.map(|(place, volume)| Step::GrowVolume { volume: object(place, &volume.uid), bytes }).collect()
}

fn wait_for(world: &World, place: Place, bytes: u64) -> Option<Next> {
    let mut message = format!("The volume of {} has yet to grow to {}", world.name(place), size(bytes));
    message.extend(world.seen.volumes[&place].resize_waits_for.iter().map(|words| format!(" ({words})")));
    Next::wait("GrowingVolumes", message)
}

/// A growth that is still wanted, and that the storage driver cannot do.
pub fn failure(world: &World) -> Option<Cause> {
    too_small(world, wanted_bytes(world)).find_map(|(place, volume)| {
        let (name, words, granted) = (world.name(place), volume.failure.as_ref()?, size(volume.granted?));
        let cure = format!("Remove that obstacle, or set spec.storage.size back to {granted}, with no higher maxSize");
        Some(Cause::new("VolumeCannotGrow", format!("The volume of {name} cannot grow ({words}). {cure}")))
    })
}

pub fn await_growth(world: &World) -> Option<Next> {
    let bytes = wanted_bytes(world);
    wait_for(world, too_small(world, bytes).next()?.0, bytes)
}

/// Grows a node's volume before it is sent data, as far as the spec allows, until it has this capacity.
pub fn provide(world: &World, member: Member, capacity: u64) -> Option<Next> {
    room::volume_capacity(world, member).filter(|&present| present < capacity)?;
    let volume = &world.seen.volumes[&member.place];
    let bytes = within_spec(world, doubled(world, member, room::volume_for(world, member, capacity)?));
    volume.granted.filter(|&granted| granted < bytes)?;
    // Upkeep raises the claim to what all volumes are to have, and a second step must not lower it again.
    if volume.claimed.max(wanted_bytes(world)) >= bytes {
        return wait_for(world, member.place, bytes);
    }
    let step = Step::GrowVolume { volume: object(member.place, &volume.uid), bytes };
    Next::act(
        "GrowingVolumes",
        format!("{} needs room for the data that it is to get", world.name(member.place)),
        vec![step],
    )
}

/// A StatefulSet makes each claim with the size that it began with, which its shard may have outgrown since.
pub fn must_grow_to_follow(world: &World, member: Member, primary: Member) -> bool {
    let needed = primary.view.usage.data.saturating_mul(room::COPIES_ON_VOLUME);
    let is_small = |granted: u64| granted < needed && granted < wanted_bytes(world);
    member.is_primary() && !member.has_slots() && world.seen.volumes[&member.place].granted.is_some_and(is_small)
}

pub fn await_room_to_follow(world: &World) -> Option<Next> {
    let waits = |member: &Member| {
        let primary = world.primary(member.place.shard).filter(|_| world.seen.shape.wants(member.place));
        primary.is_some_and(|primary| must_grow_to_follow(world, *member, primary))
    };
    wait_for(world, world.members().find(waits)?.place, wanted_bytes(world))
}
