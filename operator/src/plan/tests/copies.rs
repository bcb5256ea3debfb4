//! No step counts on a follower that is not a complete copy, whatever the reason.

use slotwise_protocol::CopyState::{self, Behind, Complete, Disconnected, Diverged, NotPersisted, Recovering, Unknown};

use super::model::{Model, at, view_of};
use super::nodes::ALL_PHASES;
use crate::observation::{Observation, Phase, Place, Shape};
use crate::plan::{Progress, Step, plan};

const PRIMARY: Place = Place { shard: 0, ordinal: 0 };
const FOLLOWER: Place = Place { shard: 0, ordinal: 1 };
const INCOMPLETE: [CopyState; 4] = [Behind, Diverged, NotPersisted, Unknown];

fn with_copy(seen: &Observation, place: Place, copy: CopyState) -> Observation {
    let mut seen = seen.clone();
    view_of(&mut seen, place).report.copy = copy;
    seen
}

#[test]
fn planned_work_waits_for_a_complete_copy_and_says_why() {
    let changes: [fn(&mut Observation); 5] = [
        |seen| seen.pods.get_mut(&PRIMARY).unwrap().outdated = true,
        |seen| seen.pods.get_mut(&at(0, 2)).unwrap().outdated = true,
        |seen| seen.wishes.preferred = vec![FOLLOWER],
        |seen| seen.shape.followers = 1,
        |seen| seen.shape.shards = 1,
    ];
    let settled = Model::settled(2, 2).observe();
    for change in changes {
        let mut seen = settled.clone();
        change(&mut seen);
        assert_ne!(plan(&seen).steps, []);
        for copy in INCOMPLETE {
            let plan = plan(&with_copy(&seen, FOLLOWER, copy));
            assert!(
                plan.steps.iter().all(|step| matches!(step, Step::Retire { volume, .. } if volume.place.shard == 1))
            );
            if plan.steps.is_empty() {
                let expected = format!("demo-0-1 is not in sync: {}", copy.describe());
                assert!(matches!(&plan.progress, Progress::Working(cause) if cause.message == expected), "{plan:?}");
            }
        }
    }
}

#[test]
fn a_follower_that_its_primary_does_not_bear_out_is_no_copy_and_loses_its_mark() {
    let mut seen = Model::settled(1, 1).observe();
    seen.wishes.preferred = vec![FOLLOWER];
    view_of(&mut seen, PRIMARY).report.complete_followers.clear();
    let plan = plan(&seen);
    assert_eq!(plan.steps, []);
    assert!(matches!(&plan.upkeep[..], [Step::MarkVolume { marks, .. }] if marks.copy_of.is_none()), "{plan:?}");
}

#[test]
fn a_diverged_follower_is_damage() {
    let seen = with_copy(&Model::settled(1, 1).observe(), FOLLOWER, Diverged);
    assert_eq!(plan(&seen).damage.unwrap().reason, "CopyDiverged");
}

#[test]
fn only_a_follower_that_was_complete_replaces_a_primary_whose_volume_exists() {
    let mut model = Model::settled_without_voting(1, 1);
    model.take_down(PRIMARY, Phase::Ended);
    model.tick(10_000, || true);
    let seen = model.observe();
    assert!(matches!(plan(&with_copy(&seen, FOLLOWER, Disconnected)).steps.last(), Some(Step::Failover { .. })));
    for copy in INCOMPLETE {
        let progress = plan(&with_copy(&seen, FOLLOWER, copy)).progress;
        assert!(matches!(&progress, Progress::Blocked(cause) if cause.reason == "FailoverUnsafe"), "{progress:?}");
    }
}

#[test]
fn a_follower_that_has_skipped_a_write_is_the_last_choice_however_far_it_is() {
    let mut model = Model::settled_without_voting(1, 2);
    model.lose_volume(PRIMARY);
    model.down.insert(PRIMARY);
    model.tick(10_000, || true);
    let mut seen = with_copy(&model.observe(), FOLLOWER, Diverged);
    view_of(&mut seen, FOLLOWER).report.offset += 100;
    assert!(matches!(plan(&seen).steps.last(), Some(Step::Failover { follower, .. }) if follower.place == at(0, 2)));
    assert!(matches!(plan(&with_copy(&seen, at(0, 2), Diverged)).progress, Progress::Blocked(_)));
}

#[test]
fn the_followers_of_a_recovering_primary_are_neither_retired_nor_restarted_nor_unmarked() {
    let mut seen = with_copy(&Model::settled(1, 1).observe(), FOLLOWER, Disconnected);
    seen.shape = Shape { shards: 1, followers: 0 };
    let follower = seen.pods.get_mut(&FOLLOWER).unwrap();
    (follower.outdated, follower.ready) = (true, false);
    view_of(&mut seen, PRIMARY).report.complete_followers.clear();

    let recovering = plan(&with_copy(&seen, PRIMARY, Recovering));
    assert_eq!([recovering.upkeep, recovering.steps], [[], []]);
    assert_eq!(recovering.damage.unwrap().reason, "SlotsNotServed");
    assert!(matches!(plan(&with_copy(&seen, PRIMARY, Complete)).steps[..], [Step::Retire { .. }]));
}

#[test]
fn a_follower_is_not_given_up_if_its_primary_has_crashed_since_the_plan() {
    let changes: [fn(&mut Model); 2] =
        [|model| model.api.pods.get_mut(&FOLLOWER).unwrap().outdated = true, |model| model.api.shape.followers = 0];
    for change in changes {
        let mut model = Model::settled(1, 1);
        change(&mut model);
        let step = plan(&model.observe()).steps.pop().unwrap();
        assert!(matches!(step, Step::Restart { .. } | Step::Retire { .. }), "{step:?}");
        model.crash(PRIMARY);
        assert_eq!(model.perform(&step, ALL_PHASES), None);
    }
}
