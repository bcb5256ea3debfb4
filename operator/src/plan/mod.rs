//! Decides what to do next. It is pure: no clock, no client, no memory.
//!
//! A plan has two parts. *Upkeep* is safe in any state, and is always planned. The other steps come from the first
//! of the `STAGES` that has something to do or to wait for, so each stage may rely on those before it being content.

mod adoption;
mod arbiter;
mod bootstrap;
mod conditions;
mod damage;
mod deleted_volumes;
mod fullness;
mod growth;
mod health;
mod membership;
mod memory;
mod placement;
mod recovery;
mod removal;
mod reshard;
mod restarted;
mod restore;
mod roles;
mod rollout;
mod room;
mod secrets;
mod shared;
mod slots;
mod step;
pub(crate) mod survival;
#[cfg(test)]
pub(crate) mod tests;
mod tie_break;
mod transfers;
mod volumes;
mod workloads;
pub(crate) mod world;

pub use conditions::{Candidate, Copies};
pub(crate) use damage::OF_ABSENT_PODS;
pub(crate) use deleted_volumes::held_places;
pub(crate) use slots::has_slots_to_move;
pub use step::{Consent, Object, OldTarget, Step, Target};
use world::World;

use crate::api::Cause;
use crate::observation::Observation;

/// The annotation by which a person lets the operator give up data.
pub const ACCEPT_LOSS_ANNOTATION: &str = "slotwise.dev/accept-loss";
/// The annotation that names the pods which are to be primaries, with commas between them.
pub const PREFER_ANNOTATION: &str = "slotwise.dev/prefer-primary";
/// The reason of the state in which the status records that a restore has begun.
pub const RESTORING: &str = "Restoring";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// Steps that do not depend on one another: one that fails holds up nothing else.
    pub upkeep: Vec<Step>,
    /// Steps to take in order, as far as the first that fails.
    pub steps: Vec<Step>,
    pub progress: Progress,
    /// The long steps of an earlier plan are to be cut short.
    pub ends_long_work: bool,
    /// What is broken, as opposed to unfinished.
    pub damage: Option<Cause>,
    /// The memory or the volume that is nearly full.
    pub warning: Option<Cause>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The cluster matches its spec, and the plan is empty.
    Settled,
    Working(Cause),
    /// Going on could lose data, so it takes a person.
    Blocked(Cause),
    /// The cluster is in a state that the spec asks for, other than serving: hibernated, or at a stage of an adoption.
    Idle(Cause),
    /// There is work to do, and the spec forbids it.
    Paused(Cause),
}

impl Plan {
    /// What makes the cluster degraded, unless a step fails.
    pub fn trouble(&self) -> Option<&Cause> {
        match &self.progress {
            Progress::Blocked(cause) => Some(cause),
            _ => self.damage.as_ref(),
        }
    }
}

/// What a stage that is not content has to say.
struct Next {
    steps: Vec<Step>,
    progress: Progress,
}

impl Next {
    /// Nothing, if there are no steps.
    fn act(reason: &'static str, message: impl Into<String>, steps: Vec<Step>) -> Option<Self> {
        (!steps.is_empty()).then(|| Self { steps, progress: Progress::Working(Cause::new(reason, message)) })
    }

    fn wait(reason: &'static str, message: impl Into<String>) -> Option<Self> {
        Some(Self { steps: Vec::new(), progress: Progress::Working(Cause::new(reason, message)) })
    }

    fn block(reason: &'static str, message: impl Into<String>) -> Option<Self> {
        Some(Self { steps: Vec::new(), progress: Progress::Blocked(Cause::new(reason, message)) })
    }

    /// Blocks, and names the command that accepts the loss. `word` stands for this loss and no later one.
    fn ask(world: &World, reason: &'static str, message: &str, word: &str) -> Option<Self> {
        let words: Vec<_> = world.seen.wishes.accepted_losses.iter().map(String::as_str).chain([word]).collect();
        let command = format!("kubectl annotate --overwrite rdc {} {ACCEPT_LOSS_ANNOTATION}", world.seen.name);
        Self::block(reason, format!("{message}: {command}={}", words.join(",")))
    }
}

const UPKEEP: &[fn(&World) -> Vec<Step>] = &[
    tie_break::arbitrate,
    shared::write,
    volumes::mark,
    volumes::own,
    volumes::unlabel,
    volumes::replace_blank,
    growth::grow,
    volumes::reinstate,
    workloads::resize,
    workloads::relabel,
    workloads::label,
    rollout::configure,
    room::tell_limits,
    secrets::hand_out,
    secrets::save_users,
    secrets::advance_certificates,
    rollout::replace_stuck,
];

const STAGES: &[fn(&World) -> Option<Next>] = &[
    health::await_record,
    restarted::end_waits,
    adoption::advance,
    arbiter::release,
    membership::meet,
    bootstrap::assign_slots,
    recovery::serve_all_slots,
    health::await_owners,
    // From here on each slot has one owner, which answers, and no node believes in another.
    arbiter::replace_witnesses,
    restarted::await_followers,
    slots::finish_open,
    roles::assign,
    membership::forget,
    slots::await_moves,
    volumes::delete_retired,
    tie_break::await_quorum,
    arbiter::end_waits,
    deleted_volumes::replace,
    removal::retire,
    growth::await_room_to_follow,
    health::await_copies,
    health::await_agreement,
    // From here on every wanted pod is in sync, and all nodes agree.
    shared::await_written,
    tie_break::keep_record,
    memory::await_change,
    rollout::restart,
    restore::arrange_slots,
    slots::balance,
    removal::hand_over,
    removal::await_departure,
    health::await_readiness,
    restore::load,
    placement::follow_preferences,
    placement::spread_primaries,
    recovery::withdraw_consent,
    secrets::await_certificates,
    growth::await_growth,
];

pub fn plan(seen: &Observation) -> Plan {
    let world = World::new(seen);
    let may_stop = held_places(&world).next().is_none();
    let plan = if seen.wishes.hibernated && may_stop { workloads::hibernate(&world) } else { run(&world) };
    if seen.wishes.paused && plan.progress != Progress::Settled {
        let progress = Progress::Paused(Cause::new("Paused", "There is work to do, and spec.paused is set"));
        let ends_long_work = seen.long_work.is_some();
        return Plan { upkeep: volumes::retain(&world), steps: Vec::new(), progress, ends_long_work, ..plan };
    }
    plan
}

fn run(world: &World) -> Plan {
    if let Some(Next { steps, progress }) =
        volumes::await_predecessor(world).or_else(|| secrets::refuse_locked_out(world))
    {
        let upkeep = volumes::retain(world);
        return Plan { upkeep, steps, progress, ends_long_work: false, damage: None, warning: None };
    }
    let (resizing, size_refusal) = match memory::change(world) {
        Some(Next { progress: Progress::Blocked(cause), .. }) => (Vec::new(), Some(cause)),
        change => (change.map(|next| next.steps).unwrap_or_default(), None),
    };
    let refusal = world.seen.wishes.refusal.clone().or_else(|| size_refusal.clone());
    let damage = match (damage::find(world), &size_refusal) {
        // The refused change may have been meant as the cure.
        (Some(damage), Some(refusal)) => Some(damage.followed_by(refusal)),
        (damage, _) => damage.or_else(|| refusal.clone()),
    };
    let warning = fullness::warning(world);
    if let Some(Next { steps, progress }) = volumes::refuse_mixed(world).or_else(|| memory::refuse_to_start(world)) {
        return Plan { upkeep: volumes::retain(world), steps, progress, ends_long_work: false, damage, warning };
    }
    let mut upkeep: Vec<Step> = UPKEEP.iter().flat_map(|rule| rule(world)).collect();
    // A pod that was made in this pass would get the resources that are just being replaced.
    if resizing.iter().any(|step| matches!(step, Step::PutInForce { .. })) {
        upkeep.retain(|step| !matches!(step, Step::ApplyShard { .. }));
    }
    upkeep.extend(resizing);
    upkeep.retain(|step| !shared::holds_up(world, step));
    let Next { steps, progress } = STAGES.iter().find_map(|stage| stage(world)).unwrap_or_else(|| {
        let obstacle = refusal.or_else(|| damage.clone()).or_else(|| damage::refused_writes(world, |_| true));
        let progress = match upkeep.first() {
            Some(step) => Progress::Working(Cause::new("Updating", step.describe(&world.seen.name).1)),
            None => obstacle.map_or(Progress::Settled, Progress::Blocked),
        };
        Next { steps: Vec::new(), progress }
    });
    Plan { upkeep, steps, progress: excuse_restarts(world, progress), ends_long_work: false, damage, warning }
}

/// Nobody is asked to give up the data of a pod that is on its way back.
fn excuse_restarts(world: &World, progress: Progress) -> Progress {
    let is_asking = matches!(&progress, Progress::Blocked(cause) if cause.reason == damage::FAILOVER_UNSAFE);
    if !(is_asking && damage::is_planned_absence(world) && damage::is_restarting(world)) {
        return progress;
    }
    let absence = world.silent_volumes().next().map(|(place, _)| world.absence(place));
    Progress::Working(Cause::new(
        "WaitingForPods",
        absence.unwrap_or("The new pods have yet to find each other".into()),
    ))
}
