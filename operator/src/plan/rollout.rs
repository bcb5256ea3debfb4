//! Bringing pods up to the spec: live where that can be, and else by replacing them.

use super::world::{Member, World, object};
use super::{Consent, Next, Step, deleted_volumes, health};
use crate::observation::{Phase, Place, Pod};
use crate::settings::MAXMEMORY;

pub fn configure(world: &World) -> Vec<Step> {
    let mut steps = Vec::new();
    for member in world.members() {
        if member.view.has_old_password {
            steps.push(Step::SetPassword { node: member.target() });
        }
        let mut settings = member.view.wrong_settings.clone();
        // An eviction and a restore give a node another `maxmemory` while they run.
        if world.seen.long_work.is_some() {
            settings.remove(MAXMEMORY);
        }
        if !settings.is_empty() {
            steps.push(Step::Configure { node: member.target(), settings });
        }
    }
    steps
}

/// An outdated pod that is of no use as it is can go at once. This is how a mistaken spec heals when it is corrected.
pub fn replace_stuck(world: &World) -> Vec<Step> {
    let outdated = world.seen.pods.iter().filter(|(at, pod)| pod.outdated && is_template_current(world, at.shard));
    let outdated = outdated.filter(|(place, _)| !deleted_volumes::is_held_by_pod(world, **place));
    outdated.filter_map(|(&place, pod)| replace_if_useless(world, place, pod)).collect()
}

fn replace_if_useless(world: &World, place: Place, pod: &Pod) -> Option<Step> {
    let restart = |staying| Step::Restart { pod: object(place, &pod.uid), staying };
    match pod.phase {
        Phase::Waiting | Phase::Ended => return Some(restart(None)),
        Phase::Running if !pod.ready => {}
        Phase::Running | Phase::Terminating => return None,
    }
    let is_cache = world.seen.wishes.is_cache;
    match world.primary(place.shard).filter(|primary| primary.has_slots()) {
        Some(primary) if primary.place == place => None,
        // Its data stays on its volume, and a restarted primary may be waiting for this very pod to answer.
        Some(_) if !is_cache && world.at(place).is_none() => Some(restart(None)),
        // The follower of a primary that has restarted may have the only copy in its memory.
        Some(primary) => {
            let is_safe = primary.copy().is_complete() && (!is_cache || world.seen.pods[&primary.place].ready);
            is_safe.then(|| restart(Some(primary.alone())))
        }
        None => world.seen.volumes.get(&place).is_none_or(|it| it.cluster_id().is_none()).then(|| restart(None)),
    }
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
        _ => {
            let primary = world.primary(member.place.shard).filter(|_| !member.is_primary());
            Step::Restart { pod: object(member.place, &pod.uid), staying: primary.map(Member::alone) }
        }
    };
    Next::act("Restarting", message, vec![step])
}

fn is_template_current(world: &World, shard: u16) -> bool {
    world.seen.workloads.get(&shard).is_some_and(|workload| workload.current)
}
