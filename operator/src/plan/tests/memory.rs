//! Changes of the memory limit and of `maxmemory`, and what is said when memory runs out.

use serde_json::json;
use slotwise_protocol::CopyState;

use super::model::{Model, at, view_of};
use crate::api::{Cause, InForce};
use crate::observation::{Observation, Phase, Shape};
use crate::plan::{Progress, Step, plan};
use crate::sizing::MIB;
use crate::usage::{Aof, Eviction};

fn limited(mebibytes: u64) -> InForce {
    serde_json::from_value(json!({"resources": {"limits": {"memory": format!("{mebibytes}Mi")}}})).unwrap()
}

fn with_maxmemory(sizes: InForce, bytes: u64) -> InForce {
    InForce { maxmemory: Some(bytes as i64), ..sizes }
}

fn set_data(seen: &mut Observation, mebibytes: u64) {
    seen.views_mut().for_each(|view| view.usage.data = mebibytes * MIB);
}

fn set_aof(seen: &mut Observation, aof: Aof) {
    seen.views_mut().for_each(|view| view.usage.aof = aof);
}

/// One shard whose pods have a limit of 512Mi, and 300Mi of data.
fn running(followers: u16, eviction: Eviction) -> Observation {
    let mut seen = Model::settled(1, followers).observe();
    seen.wishes.sizes.wanted = limited(512);
    seen.wishes.sizes.in_force = limited(512);
    seen.wishes.sizes.is_recorded = true;
    seen.pods.values_mut().for_each(|pod| pod.memory_limit = Some(512 * MIB));
    for view in seen.views_mut() {
        view.usage.limits.memory = 512 * MIB;
        view.usage.eviction = eviction;
    }
    set_data(&mut seen, 300);
    set_aof(&mut seen, Aof::Idle);
    pass(&mut seen);
    assert_eq!(plan(&seen).progress, Progress::Settled);
    seen
}

/// Plans, does what the upkeep writes to Kubernetes, and returns the state.
fn pass(seen: &mut Observation) -> Cause {
    let plan = plan(seen);
    for step in plan.upkeep {
        match step {
            Step::PutInForce { sizes } => seen.wishes.sizes.in_force = sizes,
            Step::MarkVolume { volume, marks } => seen.volumes.get_mut(&volume.place).unwrap().marks = Some(marks),
            Step::RewriteAof { volume, memory_limit, .. } => {
                seen.volumes.get_mut(&volume.place).unwrap().marks.as_mut().unwrap().memory_limit = Some(memory_limit);
                view_of(seen, volume.place).usage.aof = Aof::Rewriting;
            }
            _ => {}
        }
    }
    match plan.progress {
        Progress::Settled => Cause::new("Settled", ""),
        Progress::Working(cause) | Progress::Blocked(cause) | Progress::Idle(cause) | Progress::Paused(cause) => cause,
    }
}

fn stop(seen: &mut Observation, phase: Phase) {
    let pod = seen.pods.get_mut(&at(0, 0)).unwrap();
    pod.view = Err("is not running".into());
    pod.phase = phase;
    pod.ready = false;
}

#[test]
fn a_limit_or_a_maxmemory_below_the_data_is_refused_with_the_numbers() {
    for wanted in [limited(256), with_maxmemory(limited(512), 200 * MIB)] {
        let mut seen = running(1, Eviction::NotAll);
        seen.wishes.sizes.wanted = wanted.clone();
        let state = pass(&mut seen);
        assert_eq!(state.reason, "NotEnoughMemory");
        assert!(state.message.starts_with("demo-0-0 holds 300Mi, and the spec leaves "), "{}", state.message);
        assert_eq!(seen.wishes.sizes.in_force, limited(512));

        set_data(&mut seen, 150);
        pass(&mut seen);
        assert_eq!(seen.wishes.sizes.in_force.capacity(), wanted.capacity());
    }
}

#[test]
fn a_cache_evicts_and_rewrites_its_aof_before_its_limit_falls_and_cannot_refill_during_the_rollout() {
    let mut seen = running(1, Eviction::Any);
    let maxmemory = limited(256).capacity().unwrap();
    seen.wishes.sizes.wanted = limited(256);
    pass(&mut seen);
    let lowered = with_maxmemory(limited(512), maxmemory);
    assert_eq!(seen.wishes.sizes.in_force, lowered);
    assert_eq!(pass(&mut seen).reason, "Evicting");

    set_data(&mut seen, 192);
    for place in [at(0, 0), at(0, 1)] {
        for _ in 0..2 {
            assert_eq!(pass(&mut seen).reason, "RewritingAof");
        }
        assert_eq!(view_of(&mut seen, place).usage.aof, Aof::Rewriting);
        assert_eq!(seen.wishes.sizes.in_force, lowered);
        set_aof(&mut seen, Aof::Idle);
    }
    pass(&mut seen);
    let rolling = with_maxmemory(limited(256), maxmemory);
    assert_eq!(seen.wishes.sizes.in_force, rolling);

    seen.pods.values_mut().for_each(|pod| pod.outdated = true);
    assert_eq!(pass(&mut seen).reason, "Restarting");
    assert_eq!(seen.wishes.sizes.in_force, rolling);
    for pod in seen.pods.values_mut() {
        pod.outdated = false;
        pod.memory_limit = Some(256 * MIB);
    }
    pass(&mut seen);
    assert_eq!(seen.wishes.sizes.in_force, limited(256));
}

#[test]
fn a_refused_limit_stays_refused_while_the_pod_with_the_data_is_away() {
    let mut seen = running(0, Eviction::NotAll);
    seen.wishes.sizes.wanted = limited(256);
    stop(&mut seen, Phase::Waiting);
    pass(&mut seen);
    assert_eq!(seen.wishes.sizes.in_force, limited(512));

    let damage = plan(&seen).damage.unwrap().message;
    seen.wishes.accepted_losses = vec![damage.rsplit('=').next().unwrap().into()];
    pass(&mut seen);
    assert_eq!(seen.wishes.sizes.in_force, limited(256));
}

#[test]
fn a_limit_that_no_pod_could_be_scheduled_with_can_be_taken_back() {
    let mut seen = running(0, Eviction::NotAll);
    seen.wishes.sizes.in_force = limited(512_000);
    stop(&mut seen, Phase::Waiting);
    pass(&mut seen);
    assert_eq!(seen.wishes.sizes.in_force, limited(512));
}

#[test]
fn a_pod_that_ran_out_of_memory_is_named_with_the_cure_and_the_cure_takes_effect() {
    let mut seen = running(0, Eviction::NotAll);
    stop(&mut seen, Phase::Ended);
    seen.pods.get_mut(&at(0, 0)).unwrap().memory_end = Some("was killed".into());
    let message = plan(&seen).damage.unwrap().message;
    assert!(message.ends_with("demo-0-0 was killed. Raise spec.resources.limits.memory (now 512Mi)"), "{message}");
    seen.wishes.sizes.wanted = limited(1024);
    pass(&mut seen);
    assert_eq!(seen.wishes.sizes.in_force, limited(1024));
}

#[test]
fn a_follower_that_cannot_hold_its_shard_is_named() {
    let mut seen = running(1, Eviction::NotAll);
    view_of(&mut seen, at(0, 1)).report.copy = CopyState::NotSynced;
    assert_eq!(plan(&seen).damage, None);
    seen.pods.get_mut(&at(0, 1)).unwrap().memory_limit = Some(256 * MIB);
    let damage = plan(&seen).damage.unwrap();
    assert_eq!(damage.reason, "OutOfMemory");
    assert!(damage.message.starts_with("demo-0-1 cannot copy the 300Mi"), "{}", damage.message);
}

#[test]
fn sizes_that_cannot_work_start_no_cluster_and_stop_no_healing() {
    let mistake = Some("spec.resources".to_owned());
    let mut new = Model::new(1, Shape { shards: 1, followers: 0 });
    new.api.wishes.sizes.mistake = mistake.clone();
    super::scenarios::blocked(&mut new, "InvalidSize");
    assert_eq!(new.taken, []);

    // Version 0.1.0 has accepted the spec, and recorded nothing.
    let mut old = Model::settled(1, 1);
    old.api.wishes.sizes.mistake = mistake;
    old.lose_volume(at(0, 0));
    super::scenarios::blocked(&mut old, "InvalidSize");
    assert!(old.observe().pods.values().all(|pod| pod.ready));
}

#[test]
fn memory_that_is_nearly_full_is_reported_in_words_that_do_not_change_with_each_write() {
    let mut seen = running(1, Eviction::NotAll);
    seen.views_mut().for_each(|view| view.usage.maxmemory = Some(384 * MIB));
    let warning = |seen: &mut Observation, data| {
        set_data(seen, data);
        let plan = plan(seen);
        assert_eq!(plan.progress, Progress::Settled);
        seen.was_nearly_full = plan.warning.is_some();
        plan.warning
    };
    assert_eq!(warning(&mut seen, 340), None);
    let first = warning(&mut seen, 350);
    assert_eq!(first.as_ref().unwrap().reason, "MemoryNearlyFull");
    assert_eq!(warning(&mut seen, 384), first);
    assert_eq!(warning(&mut seen, 340), first);
    assert_eq!(warning(&mut seen, 320), None);
    seen.views_mut().for_each(|view| view.usage.eviction = Eviction::Any);
    assert_eq!(warning(&mut seen, 384), None);
}
