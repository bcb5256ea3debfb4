//! Single stories, each about one rule.

use slotwise_protocol::Slot;
use slotwise_sim::Operation;

use super::model::{Model, at};
use crate::api::Cause;
use crate::observation::{Phase, Shape};
use crate::plan::{Consent, Progress, Step, plan};

fn slots_moved(model: &Model) -> usize {
    model.taken.iter().map(|step| if let Step::MoveSlots { slots, .. } = step { slots.len() } else { 0 }).sum()
}

pub fn blocked(model: &mut Model, reason: &str) -> Cause {
    match model.rest() {
        Progress::Blocked(cause) if cause.reason == reason => cause,
        other => panic!("not blocked by {reason}: {other:?}"),
    }
}

/// Runs the command that a condition names.
pub fn accept(model: &mut Model, cause: &Cause) {
    let (_, words) = cause.message.split_once("slotwise.dev/accept-loss=").unwrap();
    model.api.wishes.accepted_losses = words.split(',').map(str::to_owned).collect();
}

fn took_over(model: &Model) -> bool {
    model.taken.iter().any(|step| matches!(step, Step::Failover { consent: Consent::Nobody, .. }))
}

#[test]
fn scaling_moves_the_fewest_slots() {
    let mut model = Model::settled(3, 1);
    model.api.shape.shards = 5;
    model.settle();
    assert_eq!(slots_moved(&model), 3276 + 3277);
    model.api.shape.shards = 3;
    model.settle();
    assert_eq!(slots_moved(&model), 2 * (3276 + 3277));
}

#[test]
fn a_primary_hands_over_before_its_pod_is_removed() {
    let mut model = Model::settled(3, 1);
    model.take_down(at(1, 0), Phase::Running);
    model.rest();
    assert_eq!(model.primary(1), at(1, 1));
    model.down.clear();
    model.api.shape.followers = 0;
    model.settle();
}

#[test]
fn a_smaller_resource_over_retained_volumes_starts_them_all_and_drains_the_rest() {
    let mut model = Model::settled(4, 1);
    model.recreate();
    model.api.shape = Shape { shards: 2, followers: 0 };
    model.settle();
    assert_eq!(model.api.cluster_id.as_deref(), Some("first"));
    assert!(!model.taken.iter().any(|step| matches!(step, Step::AddSlots { .. })));
}

#[test]
fn volumes_of_two_clusters_are_never_started_together() {
    let mut model = Model::settled(2, 0);
    model.recreate();
    model.api.volumes.get_mut(&at(1, 0)).unwrap().marks.as_mut().unwrap().cluster_id = Some("other".into());
    blocked(&mut model, "ForeignVolume");
    assert!(model.api.pods.is_empty());
}

#[test]
fn without_a_majority_the_operator_promotes_once_the_primary_is_known_to_have_stopped() {
    let [mut ended, mut fenced, mut overridden] = [(); 3].map(|()| {
        let mut model = Model::settled_without_voting(2, 1);
        model.take_down(at(0, 0), Phase::Running);
        assert!(blocked(&mut model, "FailoverUnsafe").message.contains("may still be running"));
        assert!(!took_over(&model));
        model
    });
    ended.take_down(at(0, 0), Phase::Ended);
    fenced.api.hosts.get_mut("host-0").unwrap().gone = true;
    let cause = blocked(&mut overridden, "FailoverUnsafe");
    accept(&mut overridden, &cause);
    for mut model in [ended, fenced, overridden] {
        model.rest();
        assert!(took_over(&model) && model.primary(0) == at(0, 1));
        model.down.clear();
        model.settle();
        assert!(model.api.wishes.accepted_losses.is_empty());
    }
}

#[test]
fn a_follower_that_was_away_is_not_promoted_over_a_volume_that_exists() {
    let mut model = Model::settled(1, 1);
    model.take_down(at(0, 1), Phase::Running);
    model.rest();
    model.take_down(at(0, 0), Phase::Ended);
    model.down.remove(&at(0, 1));
    assert!(blocked(&mut model, "FailoverUnsafe").message.contains("may have newer writes"));
    model.lose_volume(at(0, 0));
    model.down.clear();
    model.settle();
    assert!(took_over(&model));
}

#[test]
fn slots_with_no_copy_left_are_served_empty_only_on_the_users_word() {
    let mut model = Model::settled(3, 1);
    model.keys.clear();
    model.lose_volume(at(1, 0));
    model.lose_volume(at(1, 1));
    let cause = blocked(&mut model, "SlotsLost");
    accept(&mut model, &cause);
    model.settle();
    assert_eq!(slots_moved(&model), 0);
}

#[test]
fn slots_that_a_node_dropped_go_back_to_it() {
    let mut model = Model::settled(3, 0);
    model.nodes.world.ok(model.disks[&at(2, 0)], "DELSLOTSRANGE 15990 16010");
    model.settle();
    assert_eq!(slots_moved(&model), 0);
}

#[test]
fn keys_moved_to_a_new_shard_survive_the_loss_of_its_primary() {
    let mut model = Model::settled(1, 1);
    model.api.shape.shards = 2;
    let (from, to, slots) = loop {
        match plan(&model.observe()).steps.pop() {
            Some(Step::MoveSlots { from, to, slots }) => break (from, to, slots),
            _ => model.pass(),
        };
    };
    let occupied = slots.intersection(&model.machine(from.place).log.occupied());
    assert!(!occupied.is_empty());
    model.nodes.move_key_by_key(&from, &to, &occupied, 3);
    model.nodes.world.run(200);
    model.lose_volume(model.primary(1));
    model.settle();
}

#[test]
fn stray_keys_are_discarded_only_on_the_users_word() {
    let mut model = Model::settled(1, 0);
    model.api.shape.followers = 1;
    model.pass();
    model.nodes.world.append(model.disks[&at(0, 1)], Operation::Put(Slot::of_key(b"stray"), 1));
    let cause = blocked(&mut model, "StrayKeys");
    accept(&mut model, &cause);
    model.settle();
}

#[test]
fn a_rollout_restarts_only_followers_and_stops_at_one_that_stays_away() {
    let [mut model, mut stuck] = [(); 2].map(|()| Model::settled(3, 1));
    [&mut model, &mut stuck].into_iter().flat_map(|it| it.api.pods.values_mut()).for_each(|pod| pod.outdated = true);
    while model.api.pods.values().any(|pod| pod.outdated) {
        let seen = model.observe();
        if let [Step::Restart { pod, .. }] = &model.pass().steps[..] {
            assert!(seen.pods.values().all(|pod| pod.ready));
            assert!(seen.pods[&pod.place].view.as_ref().unwrap().report.primary.is_some());
        }
    }
    model.settle();

    stuck.down.insert(at(0, 1));
    stuck.rest();
    assert_eq!(stuck.taken.iter().filter(|step| matches!(step, Step::Restart { .. })).count(), 1);
}

#[test]
fn primaries_are_spread_again_even_where_that_takes_two_failovers() {
    let mut model = Model::settled(3, 1);
    for place in [at(0, 0), at(1, 0)] {
        model.take_down(place, Phase::Running);
        model.rest();
        model.down.remove(&place);
        model.api.wishes.paused = true;
        model.rest();
    }
    model.api.wishes.paused = false;
    model.settle();
    let mut hosts: Vec<_> = (0..3).map(|shard| model.api.pods[&model.primary(shard)].host.clone().unwrap()).collect();
    hosts.sort();
    assert_eq!(hosts, ["host-0", "host-1", "host-2"]);
}

#[test]
fn a_paused_cluster_is_left_alone() {
    let mut model = Model::settled(1, 1);
    (model.api.wishes.paused, model.api.shape.shards) = (true, 2);
    assert!(matches!(model.rest(), Progress::Paused(_)) && model.taken.is_empty());
}

#[test]
fn a_stranger_is_forgotten_unless_it_answers() {
    let mut model = Model::settled(1, 1);
    let (guest, address) =
        (model.nodes.world.add_machine(slotwise_sim::settings()), model.machine(at(0, 0)).ip.clone());
    model.nodes.world.ok(guest, &format!("MEET {address} 6379"));
    assert!(model.rest() == Progress::Settled && model.taken.is_empty());

    // As gossip would leave it, before any node has had the time to doubt it.
    let (mut seen, id) = (model.observe(), model.nodes.world.machines[guest].id);
    let lines = seen.pods.values_mut().flat_map(|pod| &mut pod.view).flat_map(|view| &mut view.peers);
    lines.filter(|line| line.id == id).for_each(|line| line.pong_received = 0);
    assert!(matches!(plan(&seen).steps[..], [Step::Forget { gone, .. }] if gone == id));
}
