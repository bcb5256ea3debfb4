//! How much data a node has room for, in its memory and on its volume, and what is said when that is too little.

use slotwise_protocol::Capabilities;

use super::world::{Member, World};
use super::{Cause, Next, Step};
use crate::observation::Place;
use crate::settings::{MAXMEMORY, MAXMEMORY_POLICY, MEMORY_LIMIT, VOLUME_SIZE};
use crate::sizing::{MIB, is_lower, limit_for, lower_of, percent_of, rough_size, size};
use crate::usage::{Limits, VolumeUsage};

/// A volume holds the AOF's base, the writes since then, and the new base of a rewrite.
pub const COPIES_ON_VOLUME: u64 = 3;
/// The kubelet counts a container's logs against `ephemeral-storage` too, and keeps up to 50Mi of them by default.
const LOGS: u64 = 64 * MIB;

fn has_budget(member: Member) -> bool {
    member.view.report.capabilities.contains(Capabilities::BUDGET)
}

/// What Kubernetes has promised a pod. Its file system may be larger, as that of an `emptyDir` is.
fn limits(world: &World, place: Place) -> Limits {
    let (pod, wishes) = (&world.seen.pods[&place], &world.seen.wishes);
    let promised = match wishes.is_cache {
        true => pod.ephemeral_limit.map(|limit| limit - LOGS.min(limit / 4)),
        false => world.seen.volumes[&place].granted,
    };
    Limits { memory: pod.memory_limit.unwrap_or(0), volume: wishes.sizes.volume_size.or(promised).unwrap_or(0) }
}

fn is_untold(world: &World, member: Member) -> bool {
    has_budget(member) && member.view.usage.limits != limits(world, member.place)
}

/// These settings are never in the config file or the arguments, since a node of version 0.1.0 would not start with
/// them. Until a new process is told, it goes by its cgroup and its file system.
pub fn tell_limits(world: &World) -> Vec<Step> {
    let step = |member: Member| {
        let Limits { memory, volume } = limits(world, member.place);
        let settings = [(MEMORY_LIMIT.into(), memory.to_string()), (VOLUME_SIZE.into(), volume.to_string())];
        Step::Configure { node: member.target(), settings: settings.into() }
    };
    world.members().filter(|&member| is_untold(world, member)).map(step).collect()
}

/// Whether what the node says of its room is about to change, by a step of the same plan.
pub fn is_stale(world: &World, member: Member) -> bool {
    let is_wrong = |name| member.view.wrong_settings.contains_key(name);
    is_untold(world, member) || is_wrong(MAXMEMORY) || is_wrong(MAXMEMORY_POLICY)
}

pub fn await_limits(world: &World) -> Option<Next> {
    let member = world.members().find(|&member| is_stale(world, member))?;
    Next::wait("Updating", format!("{} has yet to take its new limits", world.name(member.place)))
}

/// The node's own account of its volume or, if its version has none, an estimate from the PVC's size.
pub fn volume(world: &World, member: Member) -> Option<VolumeUsage> {
    if has_budget(member) || world.seen.wishes.is_cache {
        return member.view.usage.volume.map(|volume| expect_compression(world, member, volume));
    }
    let size = Some(limits(world, member.place).volume).filter(|&size| size > 0)?;
    Some(VolumeUsage { size, most_data: Some(size / COPIES_ON_VOLUME), ..VolumeUsage::default() })
}

/// A node learns from its own snapshots how well its data compresses, and while it is nearly empty assumes that it does
/// not. What it is sent will be like the fullest node's data, of which half a volume would hold as much uncompressed.
fn expect_compression(world: &World, member: Member, volume: VolumeUsage) -> VolumeUsage {
    let fullest = world.members().max_by_key(|other| other.view.usage.data).filter(|it| it.place != member.place);
    let expected = |own: u64| {
        let theirs = fullest?.view.usage.volume.filter(|_| member.view.usage.data < own / 4)?;
        Some(scale(own, theirs.most_data?, theirs.size / 2))
    };
    VolumeUsage { most_data: volume.most_data.max(volume.most_data.and_then(expected)), ..volume }
}

pub fn volume_capacity(world: &World, member: Member) -> Option<u64> {
    volume(world, member)?.most_data
}

/// The most data that the node can hold now.
pub fn capacity(world: &World, member: Member) -> Option<u64> {
    lower_of(member.view.usage.maxmemory, volume_capacity(world, member))
}

/// The same once its volume has grown as far as `spec.storage.maxSize` allows.
pub fn greatest_capacity(world: &World, member: Member) -> Option<u64> {
    lower_of(member.view.usage.maxmemory, greatest_volume_capacity(world, member))
}

fn greatest_volume_capacity(world: &World, member: Member) -> Option<u64> {
    let (now, wishes) = (volume_capacity(world, member)?, &world.seen.wishes);
    let greatest = wishes.volume_bytes.max(wishes.max_volume_bytes.unwrap_or(0));
    match world.seen.volumes[&member.place].granted {
        Some(granted) if greatest > granted => Some(scale(now, greatest, granted)),
        _ => Some(now),
    }
}

/// The size of a volume that holds this much data, by what the node says of its present one.
pub fn volume_for(world: &World, member: Member, data: u64) -> Option<u64> {
    let volume = volume(world, member)?;
    Some(scale(data, volume.size, volume.most_data?))
}

pub fn scale(bytes: u64, numerator: u64, denominator: u64) -> u64 {
    (u128::from(bytes) * u128::from(numerator) / u128::from(denominator.max(1))).try_into().unwrap_or(u64::MAX)
}

/// The capacity of which `data` is this many hundredths.
pub fn capacity_for(data: u64, percent: u64) -> u64 {
    scale(data, 100, percent)
}

/// The field of the spec that decides the size of the volumes.
pub fn volume_field(world: &World) -> &'static str {
    let wishes = &world.seen.wishes;
    if wishes.sizes.volume_size.is_some() {
        "spec.config.volume-size"
    } else if wishes.is_cache {
        "spec.resources.limits.ephemeral-storage"
    } else if wishes.max_volume_bytes.is_some() {
        "spec.storage.maxSize"
    } else {
        "spec.storage.size"
    }
}

/// The fields of the spec that decide how much data fits in memory.
pub fn memory_field(world: &World) -> &'static str {
    match &world.seen.wishes.sizes.wanted {
        wanted if wanted.maxmemory.is_none_or(|bytes| bytes == 0) => "spec.resources.limits.memory",
        wanted if wanted.memory_limit().is_none() => "spec.config.maxmemory",
        _ => "spec.config.maxmemory and spec.resources.limits.memory",
    }
}

/// What to change so that a node has this capacity in memory.
pub fn memory_cure(world: &World, capacity: u64) -> String {
    let limit = format!("spec.resources.limits.memory to {}", rough_size(limit_for(capacity)));
    let maxmemory = format!("spec.config.maxmemory to {}", rough_size(capacity).replace('i', "B").to_lowercase());
    match &world.seen.wishes.sizes.wanted {
        wanted if wanted.maxmemory.is_none_or(|bytes| bytes == 0) => limit,
        wanted if is_lower(wanted.memory_limit(), Some(limit_for(capacity))) => format!("{maxmemory} and {limit}"),
        _ => maxmemory,
    }
}

/// Why a node cannot hold this much data within `percent` of its greatest capacity, and the cure.
pub fn shortage(world: &World, member: Member, data: u64, percent: u64) -> Option<Cause> {
    memory_shortage(world, member, data, percent).or_else(|| volume_shortage(world, member, data, percent))
}

pub fn memory_shortage(world: &World, member: Member, data: u64, percent: u64) -> Option<Cause> {
    let maxmemory = member.view.usage.maxmemory.filter(|&most| data > percent_of(most, percent))?;
    let (excess, cure) = (excess(world, member, data, percent), memory_cure(world, capacity_for(data, percent)));
    Some(Cause::new("NotEnoughMemory", format!("{excess} its maxmemory of {}. Raise {cure}", size(maxmemory))))
}

pub fn volume_shortage(world: &World, member: Member, data: u64, percent: u64) -> Option<Cause> {
    let most = greatest_volume_capacity(world, member).filter(|&most| data > percent_of(most, percent))?;
    // The file system takes some of what is claimed.
    let enough = rough_size(percent_of(volume_for(world, member, capacity_for(data, percent))?, 110));
    let (excess, field) = (excess(world, member, data, percent), volume_field(world));
    let message = format!("{excess} the {} that its volume has room to rewrite. Raise {field} to {enough}", size(most));
    Some(Cause::new("NotEnoughDisk", message))
}

fn excess(world: &World, member: Member, data: u64, percent: u64) -> String {
    let share = if percent < 100 { format!(" {percent}% of") } else { String::new() };
    format!("{} would hold {}, which is more than{share}", world.name(member.place), rough_size(data))
}
