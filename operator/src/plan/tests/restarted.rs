//! A restarted primary waits for its followers, and only proof or a person ends that wait.

use slotwise_protocol::{CopyState, NodeId};

use super::model::{Model, at, view_of};
use crate::api::AdoptionStage;
use crate::observation::{Observation, Origin, Phase, Place};
use crate::plan::{Progress, Step, plan};

const PRIMARY: Place = Place { shard: 0, ordinal: 0 };
const FOLLOWER: Place = Place { shard: 0, ordinal: 1 };

/// A cluster whose first primary waits for its silent follower, and the id of that follower.
fn waiting(shards: u16, is_cache: bool) -> (Observation, NodeId) {
    let mut model = Model::settled(shards, 1);
    model.api.wishes.is_cache = is_cache;
    model.take_down(FOLLOWER, Phase::Running);
    model.rest();
    let (mut seen, follower) = (model.observe(), model.id(FOLLOWER));
    let primary = view_of(&mut seen, PRIMARY);
    primary.report.copy = CopyState::Recovering;
    primary.awaited_followers = vec![follower];
    (seen, follower)
}

/// The message with which the plan waits for a person.
#[track_caller]
fn question(seen: &Observation) -> String {
    let plan = plan(seen);
    assert_eq!(plan.steps, []);
    match plan.progress {
        Progress::Blocked(cause) if cause.reason == "FailoverUnsafe" => cause.message,
        other => panic!("{other:?}"),
    }
}

fn forgets(seen: &Observation, follower: NodeId) -> bool {
    matches!(&plan(seen).steps[..], [Step::Forget { gone, nodes }] if *gone == follower && nodes[0].place == PRIMARY)
}

#[test]
fn a_silent_follower_is_waited_for_until_a_person_says_otherwise() {
    for is_cache in [false, true] {
        let (mut seen, _) = waiting(1, is_cache);
        let message = question(&seen);
        assert!(message.contains("(demo-0-1: is silent)"), "{message}");
        seen.wishes.accepted_losses = vec![message.split_once("accept-loss=").unwrap().1.into()];
        assert!(matches!(plan(&seen).steps[..], [Step::Lead { node }] if node.place == PRIMARY));
    }
}

#[test]
fn neither_a_missing_pod_nor_a_dead_kubernetes_node_nor_a_smaller_spec_proves_that_the_data_is_gone() {
    let (mut seen, follower) = waiting(1, false);
    seen.shape.followers = 0;
    question(&seen);
    seen.hosts.values_mut().for_each(|host| host.gone = true);
    seen.pods.remove(&FOLLOWER);
    question(&seen);

    seen.volumes.remove(&FOLLOWER);
    assert!(forgets(&seen, follower));
}

#[test]
fn a_follower_that_was_retired_is_forgotten_once_its_pod_has_gone() {
    let (mut seen, follower) = waiting(1, false);
    seen.shape.followers = 0;
    seen.volumes.get_mut(&FOLLOWER).unwrap().retired = true;
    question(&seen);
    seen.pods.remove(&FOLLOWER);
    assert!(forgets(&seen, follower));
}

#[test]
fn a_follower_that_is_gone_is_forgotten_though_another_shard_is_stuck() {
    let (mut seen, follower) = waiting(2, true);
    seen.pods.remove(&FOLLOWER);
    seen.volumes.remove(&FOLLOWER);
    for place in [at(1, 0), at(1, 1)] {
        seen.pods.get_mut(&place).unwrap().view = Err("is silent".into());
    }
    assert!(forgets(&seen, follower));
}

#[test]
fn silence_proves_nothing_of_a_follower_that_is_no_pod() {
    let (mut seen, follower) = waiting(1, true);
    seen.pods.remove(&FOLLOWER);
    seen.volumes.remove(&FOLLOWER);
    seen.shape.followers = 0;
    view_of(&mut seen, PRIMARY).peers[0].hostname.clear();
    assert!(question(&seen).contains(follower.as_str()));

    // Nor is it forgotten while the primary still loads, and has yet to say whom it waits for.
    let mut loading = seen.clone();
    let primary = view_of(&mut loading, PRIMARY);
    primary.report.copy = CopyState::Loading;
    primary.awaited_followers.clear();
    assert_eq!(plan(&loading).steps, []);

    // Nor is an old node, before the adoption is finished.
    seen.cluster_id = None;
    seen.volumes.values_mut().flat_map(|volume| &mut volume.marks).for_each(|marks| marks.cluster_id = None);
    seen.wishes.adopts = true;
    seen.wishes.origin = Origin::Adoption(AdoptionStage::Finish);
    question(&seen);
}

#[test]
fn a_cluster_settles_whichever_way_the_follower_of_a_crashed_primary_ends() {
    let endings: [fn(&mut Model); 4] = [
        |model| model.mend(),
        |model| model.lose_volume(FOLLOWER),
        |model| model.api.shape.followers = 0,
        |model| model.api.wishes.hibernated = true,
    ];
    for ending in endings {
        let mut model = Model::settled(1, 1);
        model.take_down(FOLLOWER, Phase::Running);
        model.crash(PRIMARY);
        model.rest();
        ending(&mut model);
        model.rest();
        model.mend();
        model.rest();
        model.api.wishes.hibernated = false;
        model.settle();
    }
}
