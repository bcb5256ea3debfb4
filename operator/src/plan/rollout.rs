//! Bringing pods up to the spec: live where that can be, and else by replacing them.

use super::world::{World, object};
use super::{Consent, Next, Step, health};
use crate::observation::{Phase, Place, Pod};

pub fn configure(world: &World) -> Vec<Step> {
    let mut steps = Vec::new();
    for member in world.members() {
        if member.view.has_old_password {
            steps.push(Step::SetPassword { node: member.target() });
        }
        if !member.view.wrong_settings.is_empty() {
            steps.push(Step::Configure { node: member.target(), settings: member.view.wrong_settings.clone() });
        }
    }
    steps
}

/// An outdated pod that is of no use as it is can go at once. This is how a mistaken spec heals when it is corrected.
pub fn replace_stuck(world: &World) -> Vec<Step> {
    let is_useless = |place: Place, pod: &Pod| match pod.phase {
        Phase::Waiting | Phase::Ended => true,
        Phase::Running if pod.ready => false,
        Phase::Running => match world.primary(place.shard) {
            // In a cache, the follower of a primary that has restarted may have the only copy.
            Some(primary) if primary.has_slots() => {
                primary.place != place && (!world.seen.wishes.is_cache || world.seen.pods[&primary.place].ready)
            }
            _ => world.seen.volumes.get(&place).is_none_or(|volume| volume.cluster_id().is_none()),
        },
        Phase::Terminating => false,
    };
    let pods = world.seen.pods.iter();
    let stuck = pods.filter(|(at, pod)| pod.outdated && is_template_current(world, at.shard) && is_useless(**at, pod));
    stuck.map(|(&place, pod)| Step::Restart { pod: object(place, &pod.uid) }).collect()
}

/// One pod at a time, followers first. A primary hands over where it can, and is then restarted as a follower. The
/// stages before this one wait for each pod to be in sync again, so a pod that does not return stops the rollout.
pub fn restart(world: &World) -> Option<Next> {
    let outdated = world.members().filter_map(|member| {
        let pod = world.seen.pods.get(&member.place).filter(|pod| pod.outdated)?;
        world.seen.shape.wants(member.place).then_some((member, pod))
    });
    let outdated: Vec<_> = outdated.collect();
    let &(member, pod) = outdated.iter().min_by_key(|(member, _)| member.is_primary())?;
    if let Some(wait) = health::await_readiness(world) {
        return Some(wait);
    }
    let message = format!("{} pods are left to restart", outdated.len());
    if !is_template_current(world, member.place.shard) {
        return Next::wait("Restarting", message);
    }
    let word = format!("restart-{}", world.seen.wishes.revision);
    let step = match world.shard(member.place.shard).find(|other| other.is_copy_of(member)) {
        Some(follower) if member.has_slots() && world.seen.shape.wants(follower.place) => {
            follower.succeed(member.id(), Consent::Primary)
        }
        _ if world.seen.wishes.is_cache && member.has_slots() && !world.accepts_loss(&word) => {
            let message = "With neither followers nor storage, a restart empties a shard. To restart them all";
            return Next::ask(world, "RestartUnsafe", message, &word);
        }
        _ => Step::Restart { pod: object(member.place, &pod.uid) },
    };
    Next::act("Restarting", message, vec![step])
}

fn is_template_current(world: &World, shard: u16) -> bool {
    world.seen.workloads.get(&shard).is_some_and(|workload| workload.current)
}
