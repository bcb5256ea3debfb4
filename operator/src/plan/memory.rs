//! Putting `spec.resources` and `maxmemory` in force.
//!
//! Pods and settings are made from `status.inForce`, and not from the spec. A change that lowers nothing is copied
//! there at once. One that lowers the memory limit goes by stages, each of which is found afresh in every pass:
//!
//! 1. It is refused if a shard has more data than would fit, and cannot evict the rest.
//! 2. `maxmemory` is lowered on the pods as they are, and caches evict down to it.
//! 3. Each AOF is rewritten. The old one would replay keys that have since been evicted or deleted, and so could need
//!    the old limit to load. The volume's `memory_limit` mark records that the rewrite has begun.
//! 4. The resources are put in force, which starts the rollout. `maxmemory` stays as it is until the last pod with
//!    the old limit has gone, since that pod's cache would otherwise fill up again.

use slotwise_protocol::CopyState;

use super::world::{Member, World, object};
use super::{Next, Progress, Step, room};
use crate::api::InForce;
use crate::observation::{Place, Sizes};
use crate::sizing::{is_lower, rough_size, size};
use crate::usage::Aof;

/// A node evicts before a write and not after it, so it rests a little above `maxmemory`. This is that share of it.
const OVERSHOOT_DIVISOR: u64 = 64;
/// The share of the memory limit by which a follower's copy of the same keys may be larger than its primary's.
const FOLLOWER_DIVISOR: u64 = 16;

/// What is to be done about the difference between the spec and what is in force. Its steps are upkeep, since a
/// change of memory may be the very cure for a cluster that is broken.
pub fn change(world: &World) -> Option<Next> {
    let Sizes { wanted, in_force, mistake, .. } = &world.seen.wishes.sizes;
    if let Some(mistake) = mistake {
        return Next::block("InvalidSize", mistake);
    }
    if wanted == in_force {
        return None;
    }
    let lowers = is_lower(wanted.capacity(), in_force.capacity()) || lowers_limit(world);
    let preparation = wanted.capacity().filter(|_| lowers).and_then(|capacity| prepare(world, capacity));
    preparation.or_else(|| {
        let is_larger = |place: &Place| {
            let pod = &world.seen.pods[place];
            is_lower(wanted.memory_limit(), pod.memory_limit)
                && (pod.outdated || wanted.resources != in_force.resources)
        };
        let is_held = in_force.maxmemory.is_some() && world.seen.pods.keys().any(is_larger);
        let maxmemory = if is_held { lowered_maxmemory(wanted) } else { wanted.maxmemory };
        record(world, InForce { maxmemory, ..wanted.clone() })
    })
}

/// The wait for a lower limit comes before a rollout, so that no pod is restarted twice.
pub fn await_change(world: &World) -> Option<Next> {
    let progress = change(world).map(|next| next.progress).filter(|it| matches!(it, Progress::Working(_)))?;
    Some(Next { steps: Vec::new(), progress })
}

/// A new cluster has no earlier sizes that could stay in force, so none of its pods is made.
pub fn refuse_to_start(world: &World) -> Option<Next> {
    change(world).filter(|_| world.seen.has_no_usable_sizes())
}

fn lowers_limit(world: &World) -> bool {
    let sizes = &world.seen.wishes.sizes;
    is_lower(sizes.wanted.memory_limit(), sizes.in_force.memory_limit())
}

fn lowered_maxmemory(wanted: &InForce) -> Option<i64> {
    wanted.capacity().map(|bytes| bytes.try_into().unwrap_or(i64::MAX))
}

fn record(world: &World, sizes: InForce) -> Option<Next> {
    let step = (sizes != world.seen.wishes.sizes.in_force).then_some(Step::PutInForce { sizes });
    Next::act("Updating", "Putting the new resources and maxmemory in force", step.into_iter().collect())
}

/// Whether the change takes anything from a node that has run under this memory limit.
fn affects(world: &World, limit: Option<u64>) -> bool {
    let Sizes { wanted, in_force, .. } = &world.seen.wishes.sizes;
    is_lower(wanted.capacity(), in_force.capacity_under(limit))
        || (lowers_limit(world) && is_lower(wanted.memory_limit(), limit))
}

/// Stages 1 to 3. Nothing once the data is known to fit in `capacity`.
fn prepare(world: &World, capacity: u64) -> Option<Next> {
    let Sizes { wanted, in_force, .. } = &world.seen.wishes.sizes;
    if let Some(unknown) = refuse_unchecked(world, capacity) {
        return Some(unknown);
    }
    let is_affected = |keeper: &Member| affects(world, world.seen.pods[&keeper.place].memory_limit);
    let is_keeper = |member: &Member| keeper(world, member.place.shard).is_some_and(|it| it.place == member.place);
    let keepers: Vec<_> = world.members().filter(is_keeper).filter(is_affected).collect();
    let fullest = keepers.iter().max_by_key(|keeper| keeper.view.usage.data)?;

    let is_lowered = in_force.maxmemory == lowered_maxmemory(wanted);
    let most = if is_lowered { capacity.saturating_add(capacity / OVERSHOOT_DIVISOR) } else { capacity };
    let is_over = |keeper: &Member| keeper.view.usage.data > most;
    if let Some(stale) = keepers.iter().find(|&&keeper| room::is_stale(world, keeper)) {
        return Next::wait("Updating", format!("{} has yet to take its new limits", world.name(stale.place)));
    }
    let stuck = keepers.iter().filter(|keeper| is_over(keeper) && !keeper.view.usage.eviction.can_shrink());
    if let Some(&keeper) = stuck.max_by_key(|keeper| keeper.view.usage.data) {
        return refuse(world, keeper, capacity);
    }
    if !lowers_limit(world) {
        return None;
    }
    if !is_lowered {
        return record(world, InForce { maxmemory: lowered_maxmemory(wanted), ..in_force.clone() });
    }
    if is_over(fullest) {
        return Next::wait("Evicting", format!("The shards are evicting keys down to {}", size(capacity)));
    }
    keepers.iter().find_map(|keeper| world.shard(keeper.place.shard).find_map(|it| rewrite(world, it, *keeper)))
}

/// The node that shows how much data a shard has.
fn keeper<'a>(world: &World<'a>, shard: u16) -> Option<Member<'a>> {
    let primary = world.primary(shard).filter(|primary| primary.has_slots() && primary.copy().is_complete());
    let fullest = || world.shard(shard).max_by_key(|member| member.view.usage.data);
    primary.or_else(|| fullest().filter(|_| !may_hide_data(world, shard)))
}

/// Whether a shard may have data on a volume that no node has loaded.
fn may_hide_data(world: &World, shard: u16) -> bool {
    let is_unloaded = world.silent_volumes().any(|(place, _)| place.shard == shard)
        || world.shard(shard).any(|member| !member.copy().was_complete());
    is_unloaded && !world.seen.wishes.is_cache && world.cluster_id().is_some()
}

/// Without this, a change that was refused would pass as soon as the pod that has too much data restarts.
fn refuse_unchecked(world: &World, capacity: u64) -> Option<Next> {
    let word = format!("memory-{capacity}");
    let (place, _) = world.live_volumes().find(|(place, volume)| {
        let limit = volume.marks.as_ref().and_then(|marks| marks.memory_limit);
        keeper(world, place.shard).is_none() && may_hide_data(world, place.shard) && affects(world, limit)
    })?;
    let message = format!(
        "The memory is not lowered until shard {} serves, since its data may not fit in {}. To lower it unchecked",
        place.shard,
        size(capacity)
    );
    Next::ask(world, "NotEnoughMemory", &message, &word).filter(|_| !world.accepts_loss(&word))
}

fn refuse(world: &World, keeper: Member, capacity: u64) -> Option<Next> {
    let data = keeper.view.usage.data;
    let message = format!(
        "{} holds {}, and the spec leaves {} for data, so the pods keep their memory limit and maxmemory. Raise {}, \
         delete keys, add shards, or choose an allkeys maxmemory-policy",
        world.name(keeper.place),
        rough_size(data),
        size(capacity),
        room::memory_cure(world, data),
    );
    Next::block("NotEnoughMemory", message)
}

fn rewrite(world: &World, member: Member, keeper: Member) -> Option<Next> {
    let (name, volume) = (world.name(member.place), &world.seen.volumes[&member.place]);
    let (wanted, usage) = (&world.seen.wishes.sizes.wanted, &member.view.usage);
    let memory_limit = wanted.memory_limit()?;
    // A follower that has not synced gets a new AOF from its full sync, and must not hold the change up.
    if usage.aof == Aof::Off || matches!(member.copy(), CopyState::NotSynced | CopyState::Diverged) {
        return None;
    }
    let is_due = is_lower(Some(memory_limit), volume.marks.as_ref().and_then(|marks| marks.memory_limit));
    let message = format!("{name} rewrites its AOF, so that it can load it within the lower memory limit");
    match usage.aof {
        _ if member.copy() == CopyState::Loading => Next::wait("RewritingAof", message),
        Aof::Rewriting => Next::wait("RewritingAof", message),
        Aof::RewriteFailed => {
            let message = format!(
                "The memory limit is not lowered, since {name} has failed to rewrite its AOF. Make room on its volume, \
                 and send it BGREWRITEAOF"
            );
            Next::block("NotEnoughDisk", message)
        }
        // It has yet to read its primary's evictions.
        _ if is_due && usage.data > keeper.view.usage.data.saturating_add(memory_limit / FOLLOWER_DIVISOR) => {
            Next::wait("RewritingAof", message)
        }
        _ if is_due => {
            let volume = object(member.place, &volume.uid);
            Next::act("RewritingAof", message, vec![Step::RewriteAof { node: member.target(), volume, memory_limit }])
        }
        _ => None,
    }
}

/// The limit within which the data on a volume is known to load. That is its pod's, or the lower one that the AOF has
/// been rewritten for, as long as `maxmemory` keeps the data within that.
pub fn proven_limit(world: &World, marked: Option<u64>, pod_limit: Option<u64>) -> Option<u64> {
    let Sizes { wanted, in_force, .. } = &world.seen.wishes.sizes;
    let is_prepared =
        marked.is_some() && marked == wanted.memory_limit() && in_force.maxmemory == lowered_maxmemory(wanted);
    if is_prepared && is_lower(marked, pod_limit) { marked } else { pod_limit }
}
