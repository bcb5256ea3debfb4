//! The size of each StatefulSet, and the role labels of its pods.

use std::collections::BTreeSet;

use super::world::{World, object};
use super::{Cause, Plan, Progress, Step, shared, volumes};
use crate::observation::{Phase, Place, Role};

pub fn resize(world: &World) -> Vec<Step> {
    let seen = world.seen;
    let shards: BTreeSet<u16> = (0..seen.shape.shards)
        .chain(seen.workloads.keys().copied())
        .chain(seen.pods.keys().map(|place| place.shard))
        .chain(world.live_volumes().map(|(place, _)| place.shard))
        .collect();
    let step = |shard| {
        // A StatefulSet goes only after its pods. So one is made again for pods that it has left behind as orphans.
        let has_pods = seen.pods.keys().any(|place| place.shard == shard);
        match (pods_needed(world, shard), seen.workloads.get(&shard)) {
            (0, None) if !has_pods => None,
            (0, Some(_)) if !has_pods => Some(Step::RemoveShard { shard }),
            (pods, Some(workload)) if workload.pods == pods && workload.current => None,
            (pods, _) => Some(Step::ApplyShard { shard, pods }),
        }
    };
    shards.into_iter().filter_map(step).collect()
}

/// Whatever the spec says, every volume that may hold something has a pod, and no retired one does.
fn pods_needed(world: &World, shard: u16) -> u16 {
    let seen = world.seen;
    let retired = |place: &Place| seen.volumes.get(place).is_some_and(|volume| volume.retired);
    let wanted = seen.shape.places_in(shard).take_while(|place| !retired(place));
    let marked = world.live_volumes().map(|(place, _)| place);
    // A node that answers from an unmarked volume is about to be marked, and then leaves by the usual way.
    let answering = seen.pods.iter().filter(|(place, pod)| pod.view.is_ok() && !retired(place)).map(|(&at, _)| at);
    let places = wanted.chain(marked).chain(answering).filter(|place| place.shard == shard);
    places.map(|place| place.ordinal + 1).max().unwrap_or(0)
}

pub fn relabel(world: &World) -> Vec<Step> {
    let pods = world.seen.pods.iter().filter(|(_, pod)| pod.lacks_labels);
    let volumes = world.seen.volumes.iter().filter(|(_, volume)| volume.lacks_labels);
    let pods = pods.map(|(&place, pod)| Step::RelabelPod { pod: object(place, &pod.uid) });
    pods.chain(volumes.map(|(&place, volume)| Step::RelabelVolume { volume: object(place, &volume.uid) })).collect()
}

/// Only a node with slots is labelled primary, so that the scale selector counts what `status.replicas` counts.
pub fn label(world: &World) -> Vec<Step> {
    let mut steps = Vec::new();
    for (&place, pod) in &world.seen.pods {
        let role = match world.at(place) {
            Some(member) if member.has_slots() => Some(Role::Primary),
            Some(member) => (!member.is_primary()).then_some(Role::Follower),
            // A silent pod keeps its label until another takes its place.
            None => {
                pod.label.filter(|&role| role == Role::Follower || !world.shard(place.shard).any(|m| m.has_slots()))
            }
        };
        if role != pod.label && pod.phase != Phase::Terminating {
            steps.push(Step::Label { pod: object(place, &pod.uid), role });
        }
    }
    steps
}

/// Stops all pods together. Waking is then the same as healing a cluster whose pods were all deleted.
pub fn hibernate(world: &World) -> Plan {
    let workloads = &world.seen.workloads;
    let running = workloads.iter().filter(|(_, workload)| workload.pods > 0).map(|(&shard, _)| shard);
    let is_orphan = |shard: &u16| workloads.get(shard).is_none_or(|workload| !workload.current);
    let shards: BTreeSet<_> =
        running.chain(world.seen.pods.keys().map(|place| place.shard).filter(is_orphan)).collect();
    let steps: Vec<_> = shards.into_iter().map(|shard| Step::ApplyShard { shard, pods: 0 }).collect();
    let progress = match world.seen.pods.len() {
        0 if steps.is_empty() => Progress::Idle(Cause::new("Hibernated", "No pod runs, and the volumes are kept")),
        count => Progress::Working(Cause::new("Hibernating", format!("{count} pods are left to stop"))),
    };
    let upkeep = [shared::write(world), relabel(world), volumes::own(world), volumes::unlabel(world)].concat();
    Plan { upkeep, steps, progress, ends_long_work: world.seen.long_work.is_some(), damage: None, warning: None }
}
