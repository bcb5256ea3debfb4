//! The life of a volume: marked before its node joins, retired before its pod stops, deleted last.

use slotwise_protocol::{CopyState, NodeId};

use super::world::{Member, World, object};
use super::{Next, Step, arbiter, memory};
use crate::observation::{Marks, Origin, Place, Volume};

/// Started together, the nodes of two clusters would fight over the slots, and the losers would drop their keys.
pub fn refuse_mixed(world: &World) -> Option<Next> {
    let ours = world.cluster_id()?;
    let (place, _) = world.live_volumes().find(|(_, v)| v.cluster_id().is_some_and(|id| id != ours))?;
    Next::block("ForeignVolume", format!("The volume of {} belongs to another cluster than {ours}", world.name(place)))
}

/// A resource that is deleted and applied again at once finds the volumes of the old one still going. Starting pods
/// on them, or taking their cluster's id, would make the new cluster one that has lost its data.
pub fn await_predecessor(world: &World) -> Option<Next> {
    let (&place, _) = world.seen.volumes.iter().find(|(place, _)| world.is_predecessors(**place))?;
    Next::wait("WaitingForPods", format!("The volume of an earlier {} is still being deleted", world.name(place)))
}

/// Records which node lives on each volume and, once every slot has had an owner, that the cluster has formed.
pub fn mark(world: &World) -> Vec<Step> {
    let has_formed = world.seen.wishes.origin == Origin::Fresh && world.unserved().is_empty();
    mark_with(world, world.cluster_id().or(has_formed.then_some(&world.seen.uid)))
}

/// Records that a restore or an adoption is finished, so that nothing ever begins it again.
pub fn seal(world: &World) -> Vec<Step> {
    mark_with(world, Some(&world.seen.uid))
}

fn mark_with(world: &World, cluster_id: Option<&str>) -> Vec<Step> {
    let mut steps = Vec::new();
    for (&place, volume) in world.seen.volumes.iter().filter(|(_, volume)| !volume.retired) {
        let Some(mut marks) = identity(world, place, volume) else { continue };
        marks.cluster_id = cluster_id.map(str::to_owned);
        marks.copy_of = copy_of(world, place, &marks);
        marks.replaced_by = replaced_by(world, place, &marks);
        if volume.marks.as_ref() != Some(&marks) {
            steps.push(Step::MarkVolume { volume: object(place, &volume.uid), marks });
        }
    }
    steps
}

fn identity(world: &World, place: Place, volume: &Volume) -> Option<Marks> {
    let answering = world.seen.pods.get(&place).and_then(|pod| Some((pod, pod.view.as_ref().ok()?.myself.id)));
    let Some((pod, node)) = answering else { return volume.marks.clone() };
    let known = volume.marks.clone().filter(|marks| marks.node == node).unwrap_or_else(|| Marks::new(node));
    let is_loading = pod.view.as_ref().is_ok_and(|view| view.report.copy == CopyState::Loading);
    let memory_limit = match is_loading {
        true => known.memory_limit,
        false => memory::proven_limit(world, known.memory_limit, pod.memory_limit),
    };
    Some(Marks { host: pod.host.clone(), memory_limit, ..known })
}

/// Only the primary's word counts, so that the record stands still from the moment that it falls silent. It also stands
/// still while a restarted primary loads or recovers: that one has no followers yet, and takes no write.
fn copy_of(world: &World, place: Place, marks: &Marks) -> Option<NodeId> {
    let Some(primary) = world.primary(place.shard).filter(|primary| primary.has_slots()) else { return marks.copy_of };
    if let Some(roster) = &primary.view.roster {
        return arbiter::copy_of(primary, roster, marks);
    }
    if !primary.copy().is_complete() {
        return marks.copy_of;
    }
    primary.view.report.complete_followers.contains(&marks.node).then_some(primary.id())
}

/// The mark lasts until the node follows again, or its successor's volume is gone. If the successor follows a third
/// node, the mark passes to that one, and if it follows this node, the takeover has failed or been undone.
fn replaced_by(world: &World, place: Place, marks: &Marks) -> Option<NodeId> {
    let marked = marks.replaced_by.filter(|_| world.at(place).is_none_or(Member::is_primary))?;
    let successor = world.member(marked).and_then(Member::follows).unwrap_or(marked);
    world.home(successor).filter(|&home| home != place).map(|_| successor)
}

/// The owner is the resource and never a StatefulSet, whose deletion must not cost data.
pub fn own(world: &World) -> Vec<Step> {
    let owned = world.seen.wishes.owns_volumes;
    let wrong = world.seen.volumes.iter().filter(|(_, volume)| volume.owned != owned && !volume.deleting);
    wrong.map(|(&place, volume)| Step::OwnVolume { volume: object(place, &volume.uid), owned }).collect()
}

/// A change to `whenDeleted: Retain` takes effect also while the operator does nothing else. It is what a careful person
/// sets before deleting a cluster that is paused or stuck.
pub fn retain(world: &World) -> Vec<Step> {
    if world.seen.wishes.owns_volumes { Vec::new() } else { own(world) }
}

pub fn unlabel(world: &World) -> Vec<Step> {
    let labelled = world.seen.volumes.iter().filter(|(_, volume)| volume.has_instance_label && !volume.deleting);
    labelled.map(|(&place, volume)| Step::UnlabelVolume { volume: object(place, &volume.uid) }).collect()
}

/// PVCs outlive their resource, and their StorageClass cannot be changed. So one that an earlier resource made with a
/// wrong class would block every later one. It has never had a volume, and its StatefulSet makes it again.
pub fn replace_blank(world: &World) -> Vec<Step> {
    let is_useless = |volume: &Volume| volume.is_blank_leftover && volume.failure.is_some() && volume.marks.is_none();
    let useless = world.seen.volumes.iter().filter(|(_, volume)| is_useless(volume) && !volume.deleting);
    useless.map(|(&place, volume)| Step::DeleteVolume { volume: object(place, &volume.uid) }).collect()
}

/// A follower can win an election between being retired and being stopped. Its volume then holds the shard, and it
/// must run again, as must the pods below it: a StatefulSet has no gaps.
pub fn reinstate(world: &World) -> Vec<Step> {
    let needed_from = |from: Place| {
        let mut above = world.seen.volumes.range(from..).take_while(|(place, _)| place.shard == from.shard);
        above.any(|(_, volume)| volume.node().is_some_and(|id| !volume.retired || world.is_said_to_own(id)))
    };
    let needed = world.retired_volumes().filter(|(place, volume)| !volume.deleting && needed_from(*place));
    needed.map(|(place, volume)| Step::Reinstate { volume: object(place, &volume.uid) }).collect()
}

/// Deletes retired volumes whose pods are gone, so that a later pod of the same name starts empty, under a new id.
pub fn delete_retired(world: &World) -> Option<Next> {
    let reinstated = reinstate(world);
    let steps = world.retired_volumes().filter_map(|(place, volume)| {
        let stopped = !world.seen.pods.contains_key(&place)
            && world.seen.workloads.get(&place.shard).is_none_or(|workload| workload.pods <= place.ordinal);
        let claim = object(place, &volume.uid);
        let kept = reinstated.contains(&Step::Reinstate { volume: claim.clone() });
        (stopped && !kept && !volume.deleting).then_some(Step::DeleteVolume { volume: claim })
    });
    Next::act("RemovingPods", "Deleting the volumes of retired pods", steps.collect())
}
