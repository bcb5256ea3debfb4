//! What the status says, and what waits for long work and for shared objects.

use serde_json::json;
use slotwise_testkit::{Node, render};

use super::model::{Model, at, view_of};
use crate::api::{Cause, RedisCluster};
use crate::objects::Shared;
use crate::observation::{Observation, Phase, WriteRefusal};
use crate::plan::{Progress, Step, plan};
use crate::report;

fn trouble(seen: &Observation) -> String {
    plan(seen).trouble().map_or("none".into(), |cause| format!("{}: {}", cause.reason, cause.message))
}

#[test]
fn a_primary_that_refuses_writes_is_not_settled() {
    let settled = Model::settled(1, 1).observe();
    for refusal in
        [WriteRefusal::AofFails, WriteRefusal::SaveFails, WriteRefusal::Paused, WriteRefusal::TooFewFollowers]
    {
        let mut seen = settled.clone();
        view_of(&mut seen, at(0, 1)).write_refusal = Some(refusal);
        assert_eq!(plan(&seen).progress, Progress::Settled, "a follower takes no writes anyway");
        view_of(&mut seen, at(0, 0)).write_refusal = Some(refusal);
        assert!(
            matches!(plan(&seen).progress, Progress::Blocked(Cause { reason: "WritesRefused", .. })),
            "{refusal:?}"
        );
    }
    let mut seen = settled;
    let usage = &mut view_of(&mut seen, at(0, 0)).usage;
    (usage.data, usage.maxmemory) = (101, Some(100));
    assert!(trouble(&seen).starts_with("WritesRefused: demo-0-0 refuses writes, since it is full"));
}

#[test]
fn a_pod_that_restarts_in_good_order_degrades_nothing_until_it_is_refused() {
    let mut model = Model::settled(1, 1);
    model.delete_pod(at(0, 1));
    assert_eq!(trouble(&model.observe()), "none");
    model.destroy_pod(at(0, 1));
    let mut seen = model.observe();
    assert_eq!(trouble(&seen), "none");
    seen.refused_pods.insert(at(0, 1), "is refused (exceeded quota)".into());
    assert!(trouble(&seen).ends_with("demo-0-1: is refused (exceeded quota)"));
}

#[test]
fn slots_that_are_not_served_name_a_pod_of_their_own_shard() {
    let mut model = Model::settled(3, 1);
    for place in [at(0, 1), at(2, 0), at(2, 1)] {
        model.take_down(place, Phase::Running);
    }
    assert_eq!(
        trouble(&model.observe()),
        "SlotsNotServed: 5461 slots have no primary that answers. demo-2-0: is silent"
    );
}

#[test]
fn slots_that_change_hands_while_the_nodes_are_asked_are_served() {
    let mut model = Model::settled(2, 0);
    let before = model.observe();
    model.api.shape.shards = 1;
    while !model.pass().steps.iter().any(Step::is_long) {}
    let mut seen = model.observe();
    *view_of(&mut seen, at(0, 0)) = before.pods[&at(0, 0)].view.clone().unwrap();
    assert_eq!(trouble(&seen), "none");
}

#[test]
fn a_growth_that_the_driver_cannot_do_is_told_and_can_be_taken_back() {
    let mut seen = Model::settled(1, 0).observe();
    let volume = seen.volumes.get_mut(&at(0, 0)).unwrap();
    (volume.claimed, volume.granted, volume.failure) =
        (4 << 30, Some(1 << 30), Some("ControllerResizeError: no".into()));
    view_of(&mut seen, at(0, 0)).usage.limits.volume = 1 << 30;
    seen.wishes.volume_bytes = 4 << 30;
    assert!(
        trouble(&seen).starts_with("VolumeCannotGrow: The volume of demo-0-0 cannot grow (ControllerResizeError: no)")
    );
    seen.wishes.volume_bytes = 2 << 30;
    assert!(matches!(plan(&seen).upkeep[..], [Step::GrowVolume { bytes, .. }] if bytes == 2 << 30));
    seen.wishes.volume_bytes = 1 << 30;
    assert_eq!(plan(&seen).progress, Progress::Settled);
}

#[test]
fn healing_and_a_pause_do_not_wait_for_long_work_and_no_other_begins() {
    let mut model = Model::settled(3, 1);
    model.api.shape.shards = 2;
    model.api.long_work = Some(Cause::new("MovingSlots", "It lasts"));
    model.lose_volume(at(1, 1));
    assert_eq!(model.rest(), Progress::Working(Cause::new("MovingSlots", "It lasts")));
    assert!(model.taken.iter().any(|step| matches!(step, Step::Replicate { .. })));
    assert!(!model.taken.iter().any(Step::is_long));
    assert!(!model.pass().ends_long_work);
    model.api.wishes.paused = true;
    assert!(model.pass().ends_long_work);
}

#[test]
fn no_node_gets_a_secret_and_no_pod_restarts_before_what_it_needs_is_stored() {
    let mut seen = Model::settled(1, 1).observe();
    view_of(&mut seen, at(0, 0)).has_old_password = true;
    let pod = seen.pods.get_mut(&at(0, 1)).unwrap();
    (pod.outdated, pod.drift.cluster_secret) = (true, true);
    seen.unwritten = [Shared::PasswordHistory, Shared::NodeSecrets].into();
    let held = plan(&seen);
    assert_eq!(held.upkeep, [Shared::PasswordHistory, Shared::NodeSecrets].map(|object| Step::Write { object }));
    assert_eq!(held.steps, []);

    seen.unwritten = [Shared::GatewayService].into();
    let freed = plan(&seen);
    assert!(matches!(freed.upkeep[..], [Step::Write { .. }, Step::SetPassword { .. }, Step::SetClusterSecret { .. }]));
    assert!(matches!(freed.steps[..], [Step::Restart { .. }]));
}

/// Argo CD runs the check in Lua 5.1, as a node runs its scripts.
#[test]
fn the_health_check_for_argo_cd_reads_each_kind_of_status() {
    let node = Node::start("");
    let check = include_str!("../../../../manifests/argocd-health.lua");
    let script = format!("local obj = cjson.decode(ARGV[1]) return (function() {check} end)().status");
    let health = |model: &Model, generation: i64| {
        let mut cluster = RedisCluster::new("demo", serde_json::from_str("{}").unwrap());
        cluster.metadata.generation = Some(1);
        let seen = model.observe();
        let status = report::of_plan(&cluster, &seen, &plan(&seen), None, "noon");
        let object = json!({"metadata": {"generation": generation}, "status": status}).to_string();
        render(&node.client().call(&["EVAL", &script, "0", &object]).unwrap())
    };
    let mut model = Model::settled(1, 1);
    assert_eq!(health(&model, 1), "Healthy");
    assert_eq!(health(&model, 2), "Progressing");
    model.api.wishes.hibernated = true;
    assert_eq!(health(&model, 1), "Progressing");
    model.api.wishes.paused = true;
    assert_eq!(health(&model, 1), "Suspended");
    model.api.wishes.paused = false;
    model.rest();
    assert_eq!(health(&model, 1), "Healthy");
    model.api.wishes.hibernated = false;
    model.settle();
    model.crash(at(0, 1));
    assert_eq!(health(&model, 1), "Degraded");
}
