//! Slips with kubectl.

use super::model::{Model, at};
use crate::observation::{Observation, Origin, Phase, Place, Shape};
use crate::plan::world::World;
use crate::plan::{Progress, Step, plan};

fn delete_all_volumes(model: &mut Model) {
    model.keeps_writes = true;
    let places: Vec<Place> = model.api.volumes.keys().copied().collect();
    places.into_iter().for_each(|place| model.delete_volume(place));
}

fn reason(seen: &Observation) -> Option<&'static str> {
    plan(seen).trouble().map(|cause| cause.reason)
}

#[test]
fn deleted_pvcs_are_reported_at_once_and_replaced_before_a_hibernation() {
    for (shards, followers) in [(1, 1), (3, 1), (1, 2)] {
        let mut model = Model::settled(shards, followers);
        delete_all_volumes(&mut model);
        assert_eq!(reason(&model.observe()), Some("VolumeBeingDeleted"));
        model.api.wishes.hibernated = true;
        assert!(matches!(model.rest(), Progress::Idle(_)));
        assert!(model.api.volumes.values().all(|volume| !volume.deleting));
        model.api.wishes.hibernated = false;
        model.settle();
    }
}

#[test]
fn a_deleted_pvc_that_is_the_only_copy_keeps_its_pod_until_there_is_a_follower() {
    let mut model = Model::settled(2, 0);
    delete_all_volumes(&mut model);
    model.api.pods.values_mut().for_each(|pod| pod.outdated = true);
    model.api.wishes.hibernated = true;
    let Progress::Blocked(cause) = model.rest() else { panic!() };
    assert!(cause.message.contains("Raise spec.followersPerShard"), "{cause:?}");
    assert_eq!(model.taken, []);
    model.api.wishes.hibernated = false;
    model.api.shape.followers = 1;
    model.settle();
}

#[test]
fn the_last_follower_is_not_removed_before_it_has_replaced_its_primarys_deleted_pvc() {
    let mut model = Model::settled(1, 1);
    model.keeps_writes = true;
    model.delete_volume(at(0, 0));
    model.api.shape.followers = 0;
    model.settle();
}

#[test]
fn a_pod_that_has_crashed_is_not_replaced_while_its_pvc_is_deleted() {
    let mut model = Model::settled(1, 0);
    delete_all_volumes(&mut model);
    model.take_down(at(0, 0), Phase::Ended);
    model.api.pods.values_mut().for_each(|pod| pod.outdated = true);
    let plan = model.pass();
    assert!(plan.damage.unwrap().message.contains("is being deleted"));
    assert!(!model.taken.iter().any(|step| matches!(step, Step::Restart { .. })));
}

#[test]
fn a_new_resource_waits_for_the_volumes_that_go_with_the_old_one_and_is_then_restored() {
    for is_deleting in [true, false] {
        let mut model = Model::settled(1, 1);
        model.recreate();
        model.api.wishes.origin = Origin::Restore { has_begun: false };
        for volume in model.api.volumes.values_mut() {
            (volume.deleting, volume.is_left_over) = (is_deleting, !is_deleting);
        }
        let seen = model.observe();
        assert_eq!(World::new(&seen).cluster_id(), None);
        let waiting = plan(&seen);
        assert_eq!(waiting.trouble(), None);
        assert_eq!([waiting.upkeep, waiting.steps].concat(), []);
    }
}

#[test]
fn pods_that_have_lost_their_stateful_set_or_their_labels_still_leave_and_hibernate() {
    let orphaned = || {
        let mut model = Model::settled(2, 1);
        model.api.workloads.clear();
        model.api.pods.values_mut().for_each(|pod| pod.lacks_labels = true);
        model
    };
    let mut model = orphaned();
    model.api.shape = Shape { shards: 1, followers: 0 };
    model.settle();
    let mut model = orphaned();
    model.api.wishes.hibernated = true;
    assert!(matches!(model.rest(), Progress::Idle(_)));
}

#[test]
fn a_lost_password_and_a_failing_sidecar_are_named() {
    let settled = Model::settled(1, 0).observe();
    assert_eq!(reason(&Observation { is_locked_out: true, ..settled.clone() }), Some("SecretLost"));
    let mut both = Observation { is_locked_out: true, ..settled.clone() };
    both.volumes.values_mut().for_each(|volume| volume.deleting = true);
    let message = plan(&both).trouble().unwrap().message.clone();
    assert!(message.contains("is being deleted") && !message.contains("stop all pods"), "{message}");
    let mut seen = settled;
    seen.pods.get_mut(&at(0, 0)).unwrap().failing_sidecar = Some("its container agent is not ready".into());
    assert_eq!(reason(&seen), Some("SidecarNotReady"));
}

#[test]
fn volumes_are_retained_though_the_cluster_is_paused() {
    let mut model = Model::settled(1, 1);
    model.api.wishes.owns_volumes = true;
    model.settle();
    model.api.wishes.paused = true;
    model.api.wishes.owns_volumes = false;
    model.pass();
    assert!(model.api.volumes.values().all(|volume| !volume.owned));
}
