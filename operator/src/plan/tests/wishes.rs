//! Restores, backups and preferred primaries.

use super::model::{Model, at};
use crate::observation::{Origin, Shape};
use crate::plan::{Progress, Step, plan};

/// Makes passes until the plan only waits for this reason.
pub fn await_reason(model: &mut Model, reason: &str) {
    let waits =
        |progress| matches!(progress, Progress::Working(cause) | Progress::Blocked(cause) if cause.reason == reason);
    assert!((0..500).map(|_| model.pass()).any(|plan| plan.steps.is_empty() && waits(plan.progress)), "never {reason}");
}

fn restores(model: &Model) -> usize {
    model.taken.iter().filter(|step| matches!(step, Step::Restore { .. })).count()
}

#[test]
fn a_restore_is_recorded_before_it_empties_anything_and_runs_once() {
    let mut model = Model::new(1, Shape { shards: 2, followers: 1 });
    model.api.wishes.origin = Origin::Restore { has_begun: false };
    await_reason(&mut model, "Restoring");
    assert!(restores(&model) == 0 && model.api.volumes.values().all(|volume| volume.cluster_id().is_none()));
    model.api.wishes.origin = Origin::Restore { has_begun: true };
    await_reason(&mut model, "Updating");
    assert!(restores(&model) == 1 && model.api.volumes.values().all(|volume| volume.cluster_id().is_some()));
}

#[test]
fn a_restore_never_touches_volumes_that_have_data() {
    let mut model = Model::settled(2, 1);
    (model.api.cluster_id, model.api.wishes.origin) = (None, Origin::Restore { has_begun: false });
    assert_eq!(plan(&model.observe()).steps, []);

    // The claims have been made anew from snapshots, with no marks.
    model.api.volumes.values_mut().for_each(|volume| volume.marks = None);
    await_reason(&mut model, "UnknownData");
    assert_eq!(restores(&model), 0);
}

#[test]
fn slots_wait_for_a_backup() {
    let mut model = Model::settled(2, 0);
    (model.api.shape.shards, model.api.wishes.is_backing_up) = (3, true);
    await_reason(&mut model, "WaitingForBackup");
    assert!(!model.taken.iter().any(|step| matches!(step, Step::MoveSlots { .. })));
    model.api.wishes.is_backing_up = false;
    model.settle();
}

#[test]
fn a_preferred_pod_leads_also_after_a_rollout_and_though_that_is_uneven() {
    let mut model = Model::settled(3, 1);
    model.api.wishes.preferred = vec![at(0, 1), at(1, 0), at(2, 9)];
    model.settle();
    assert_eq!([model.primary(0), model.primary(1)], [at(0, 1), at(1, 0)]);
    model.api.pods.values_mut().for_each(|pod| pod.outdated = true);
    model.settle();
    assert_eq!([model.primary(0), model.primary(1)], [at(0, 1), at(1, 0)]);
}
