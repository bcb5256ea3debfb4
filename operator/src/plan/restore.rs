//! Loading a new cluster's first data. Its volumes say that it has formed only afterwards, so a restore that is cut
//! short starts over, and one that has finished never does.

use slotwise_protocol::{Slot, SlotSet};

use super::world::{Member, World};
use super::{Next, RESTORING, Step, Target, growth, room, slots, volumes};
use crate::observation::{BackupShard, Origin};
use crate::sizing::{most_data, percent_of};

/// The share of a backup's files that must fit. Those of a cluster that had filled its volumes are at the very limit,
/// and must not be refused for the error in a node's estimate.
const FILE_PERCENT: u64 = 97;

/// Each primary with the backup's shard whose slots it is to have, if the backup is of as many balanced shards.
fn counterparts<'a>(world: &World<'a>) -> Option<Vec<(Member<'a>, &'a BackupShard)>> {
    let count = usize::from(world.seen.shape.shards);
    let is_even =
        |shard: &BackupShard| (Slot::COUNT / count..=Slot::COUNT.div_ceil(count)).contains(&shard.slots.len());
    let shards = world.seen.backup.as_ref().filter(|shards| shards.len() == count && shards.iter().all(is_even))?;
    (0..).zip(shards).map(|(index, shard)| Some((world.primary(index)?, shard))).collect()
}

/// Gives the empty shards the slots that the backup's shards had. After a reshard those are not the ranges of a new
/// cluster, and with any other arrangement the data of a full cluster would overflow some shard.
pub fn arrange_slots(world: &World) -> Option<Next> {
    let Origin::Restore { has_begun } = world.seen.wishes.origin else { return None };
    // Keys from before the restore has begun are not the operator's to delete.
    if !has_begun && used(world).is_some() {
        return None;
    }
    counterparts(world)?.into_iter().find_map(|(to, shard)| {
        let from = world.members().find(|from| from.place != to.place && from.slots().overlaps(&shard.slots))?;
        let moved = from.slots().intersection(&shard.slots).iter().take(slots::SLOTS_PER_MOVE).collect();
        let loaded = [from, to].into_iter().filter(|end| end.view.has_keys && end.has_slots());
        let steps = loaded.map(|end| Step::Unload { node: end.target() }).chain([slots::move_slots(from, to, moved)]);
        let message = "Arranging the slots as in the backup";
        slots::await_epoch(world, from, to).or_else(|| Next::act("MovingSlots", message, steps.collect()))
    })
}

pub fn load(world: &World) -> Option<Next> {
    let Origin::Restore { has_begun } = world.seen.wishes.origin else { return None };
    if let Some(used) = used(world).filter(|_| !has_begun) {
        let message = format!("{} has keys, and a restore needs empty volumes", world.name(used.place));
        return Next::block("UnknownData", message);
    }
    let primaries = || world.members().filter(|member| member.has_slots());
    if let Some(next) = room::await_limits(world).or_else(|| primaries().find_map(|it| check_room(world, it))) {
        return Some(next);
    }
    if !has_begun {
        return Next::wait(RESTORING, "Loading the data");
    }
    let with_followers = |primary: Member| {
        let followers = world.members().filter(|member| member.is_copy_of(primary));
        std::iter::once(primary).chain(followers).map(Member::target).collect()
    };
    let shards = primaries().map(with_followers).collect();
    let headroom = primaries().filter_map(|primary| headroom(world, primary)).collect();
    Next::act(RESTORING, "Loading the data", [vec![Step::Restore { shards, headroom }], volumes::seal(world)].concat())
}

fn used<'a>(world: &World<'a>) -> Option<Member<'a>> {
    world.members().find(|member| member.view.has_keys)
}

/// What the backup's shard with the same slots was allowed to hold.
fn capacity_at_origin(world: &World, primary: Member) -> Option<u64> {
    world.seen.backup.as_ref()?.iter().find(|shard| shard.slots == *primary.slots())?.capacity
}

/// Nothing is checked for plain RDB files, or for a backup that records no sizes. The nodes then find out themselves.
fn check_room(world: &World, primary: Member) -> Option<Next> {
    let (mut in_memory, mut in_files) = (0u64, 0u64);
    for shard in world.seen.backup.as_ref()? {
        let sum = |slots: &SlotSet| {
            let weights = shard.bytes.iter().filter(|(slot, _)| slots.contains(**slot));
            weights.map(|(_, &bytes)| bytes).fold(0, u64::saturating_add)
        };
        let own = sum(primary.slots());
        in_memory = in_memory.saturating_add(own);
        in_files = in_files.saturating_add(room::scale(shard.file_bytes, own, sum(&shard.slots)));
    }
    let in_memory = in_memory.min(capacity_at_origin(world, primary).unwrap_or(u64::MAX));
    // An empty node takes a byte of data for a byte on its volume, and the files show how well the data compresses.
    let on_volume = percent_of(in_files.min(in_memory), FILE_PERCENT);
    let shortage = |member| {
        room::memory_shortage(world, member, in_memory, 100)
            .or_else(|| room::volume_shortage(world, member, on_volume, 100))
    };
    let copies = || world.shard(primary.place.shard);
    if let Some(cause) = copies().find_map(shortage) {
        return Next::block(cause.reason, format!("With the backup loaded, {}, or add shards", cause.message));
    }
    copies().find_map(|member| growth::provide(world, member, on_volume))
}

/// A full node rests above its `maxmemory` by its last write, and so does its backup. A node that is as large as the
/// origin may therefore pass its `maxmemory` while it loads.
fn headroom(world: &World, primary: Member) -> Option<(Target, u64)> {
    let maxmemory = primary.view.usage.maxmemory?;
    capacity_at_origin(world, primary).filter(|&origin| origin <= maxmemory)?;
    let raised = match world.seen.pods[&primary.place].memory_limit {
        Some(limit) => Some(most_data(limit)).filter(|&most| most > maxmemory)?,
        None => 0,
    };
    Some((primary.target(), raised))
}
