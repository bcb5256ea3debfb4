//! The in-sync record under `write-ack replica`.

use slotwise_protocol::NodeId;
use slotwise_sim::TIMEOUT;

use super::model::{Model, at};
use crate::observation::{Observation, Phase, Place, Roster, Shape};
use crate::plan::{Consent, Progress, Step, plan};

const PRIMARY: Place = Place { shard: 0, ordinal: 0 };
const FOLLOWER: Place = Place { shard: 0, ordinal: 1 };

fn id(seen: &Observation, place: Place) -> NodeId {
    seen.volumes[&place].node().unwrap()
}

fn report(seen: &mut Observation, place: Place, roster: Roster) {
    seen.pods.get_mut(&place).unwrap().view.as_mut().unwrap().roster = Some(roster);
}

fn mark(seen: &mut Observation, place: Place, copy_of: Option<NodeId>) {
    seen.volumes.get_mut(&place).unwrap().marks.as_mut().unwrap().copy_of = copy_of;
}

/// A cluster whose followers do not vote, and whose first shard was in sync, until these pods' processes ended.
fn after_losing(shards: u16, places: &[Place]) -> Observation {
    let mut model = Model::settled_without_voting(shards, 1);
    places.iter().for_each(|place| model.take_down(*place, Phase::Ended));
    model.nodes.world.run(100);
    let mut seen = model.observe();
    let primary = id(&seen, PRIMARY);
    [PRIMARY, FOLLOWER].into_iter().for_each(|place| mark(&mut seen, place, Some(primary)));
    seen
}

fn unmarks(step: &Step, place: Place) -> bool {
    matches!(step, Step::MarkVolume { volume, marks } if volume.place == place && marks.copy_of.is_none())
}

fn is_blocked(seen: &Observation) -> bool {
    matches!(plan(seen).progress, Progress::Blocked(cause) if cause.reason == "FailoverUnsafe")
}

#[test]
fn a_silent_follower_keeps_its_mark_until_its_primary_asks_and_loses_it_before_the_release() {
    let mut seen = after_losing(1, &[FOLLOWER]);
    let follower = id(&seen, FOLLOWER);
    report(&mut seen, PRIMARY, Roster { in_sync: true, followers: Some(vec![follower]), ..Roster::default() });
    assert!(!plan(&seen).upkeep.iter().any(|step| unmarks(step, FOLLOWER)));

    report(&mut seen, PRIMARY, Roster { followers: Some(Vec::new()), unreleased: vec![follower], ..Roster::default() });
    let steps = plan(&seen).steps;
    assert!(matches!(&steps[..], [first, Step::Release { .. }] if unmarks(first, FOLLOWER)), "{steps:?}");
}

#[test]
fn only_a_follower_that_is_in_sync_by_the_mark_and_by_its_own_account_takes_over() {
    let mut seen = after_losing(1, &[PRIMARY]);
    report(&mut seen, FOLLOWER, Roster::default());
    assert!(is_blocked(&seen));

    report(&mut seen, FOLLOWER, Roster { in_sync: true, ..Roster::default() });
    let steps = plan(&seen).steps;
    let is_safe =
        matches!(&steps[..], [first, Step::Failover { consent: Consent::Nobody, .. }] if unmarks(first, PRIMARY));
    assert!(is_safe, "{steps:?}");

    mark(&mut seen, FOLLOWER, None);
    assert!(is_blocked(&seen));
}

#[test]
fn with_three_shards_the_marks_prove_nothing() {
    let mut seen = after_losing(3, &[PRIMARY, at(1, 0)]);
    for place in [FOLLOWER, at(1, 1)] {
        report(&mut seen, place, Roster { in_sync: true, ..Roster::default() });
    }
    assert!(is_blocked(&seen));
}

#[test]
fn a_replaced_primary_that_returns_alone_waits_for_the_override() {
    let mut seen = after_losing(1, &[FOLLOWER]);
    mark(&mut seen, PRIMARY, None);
    let unreleased = vec![id(&seen, FOLLOWER)];
    report(&mut seen, PRIMARY, Roster { in_sync: true, unreleased, is_waiting: true, ..Roster::default() });
    let Progress::Blocked(cause) = plan(&seen).progress else { panic!("{:?}", plan(&seen)) };

    seen.wishes.accepted_losses = vec![cause.message.split_once("accept-loss=").unwrap().1.into()];
    assert!(matches!(plan(&seen).steps[..], [Step::Lead { node }] if node.place == PRIMARY));
}

fn acking(shards: u16) -> Model {
    let mut model = Model::new(1, Shape { shards, followers: 1 });
    (model.settings.replica_acks, model.settings.replica_voting, model.keeps_writes) = (true, false, true);
    model.fill();
    model
}

#[test]
fn a_primary_that_restarts_goes_on_without_a_witness_that_is_gone() {
    let mut model = acking(2);
    model.lose_volume(PRIMARY);
    model.recreate();
    model.settle();
    assert!(model.taken.iter().any(|step| matches!(step, Step::Lead { .. })));
}

#[test]
fn a_follower_takes_over_though_most_of_its_witnesses_are_gone() {
    let mut model = acking(3);
    model.take_down(FOLLOWER, Phase::Running);
    model.lose_volume(PRIMARY);
    model.nodes.world.terminate(model.disks[&at(1, 0)]);
    model.nodes.world.run(TIMEOUT);
    model.lose_volume(at(1, 0));
    model.down.clear();
    model.settle();
}
