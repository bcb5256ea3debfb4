//! Clusters with no storage, where a pod's keys go with it.

use slotwise_protocol::CopyState;

use super::model::{Model, at, view_of};
use super::scenarios::{accept, blocked};
use crate::observation::{Phase, Shape};
use crate::plan::world::World;
use crate::plan::{Step, plan};

fn cache(shards: u16, followers: u16) -> Model {
    let mut model = Model::settled(shards, followers);
    model.api.wishes.is_cache = true;
    model
}

fn change_image(model: &mut Model, revision: &str) {
    model.api.wishes.revision = revision.into();
    model.api.pods.values_mut().for_each(|pod| pod.outdated = true);
}

#[test]
fn with_followers_a_cache_keeps_its_keys_through_rollouts_scaling_and_a_lost_primary() {
    for shards in 1..=3 {
        let mut model = cache(shards, 1);
        change_image(&mut model, "b");
        model.settle();
        assert!(model.api.pods.values().all(|pod| !pod.outdated));
        model.destroy_pod(model.primary(0));
        model.settle();
        for (shards, followers) in [(4, 2), (2, 0)] {
            model.api.shape = Shape { shards, followers };
            model.settle();
        }
    }
}

#[test]
fn with_no_followers_each_rollout_waits_for_its_own_override() {
    let [(mut model, second), (mut followed, _)] = [(); 2].map(|()| {
        let mut model = cache(3, 0);
        change_image(&mut model, "b");
        let first = blocked(&mut model, "RestartUnsafe");
        accept(&mut model, &first);
        change_image(&mut model, "c");
        let second = blocked(&mut model, "RestartUnsafe");
        (model, second)
    });
    followed.api.shape.followers = 1;
    followed.settle();

    model.keys.clear();
    accept(&mut model, &second);
    model.settle();
    assert!(model.api.pods.values().all(|pod| !pod.outdated) && model.api.wishes.accepted_losses.is_empty());
}

#[test]
fn slots_that_no_pod_holds_are_served_again_unasked_but_a_silent_pod_is_waited_for() {
    let mut model = cache(2, 1);
    [at(0, 0), model.primary(1)].into_iter().for_each(|place| model.take_down(place, Phase::Running));
    blocked(&mut model, "FailoverUnsafe");
    let (seen, silent) = (model.observe(), model.id(at(0, 0)));
    assert!(!World::new(&seen).accepts_loss(&format!("lead-{silent}")));
    model.down.clear();
    model.settle();

    model.keys.clear();
    for lost in [vec![at(1, 0), at(1, 1)], model.api.shape.places().collect()] {
        lost.into_iter().for_each(|place| model.destroy_pod(place));
        model.settle();
    }
}

#[test]
fn a_follower_is_not_replaced_while_its_primary_is_not_ready() {
    let mut model = cache(1, 1);
    change_image(&mut model, "b");
    let mut seen = model.observe();
    seen.pods.values_mut().for_each(|pod| pod.ready = false);
    view_of(&mut seen, at(0, 1)).report.copy = CopyState::Disconnected;
    let plan = plan(&seen);
    assert!(!plan.upkeep.iter().chain(&plan.steps).any(|step| matches!(step, Step::Restart { .. })), "{plan:?}");
}
