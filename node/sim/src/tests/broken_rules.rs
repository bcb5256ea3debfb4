//! Proof that the simulator can fail: each rule is defeated from outside, and a check must notice.

use std::panic::{UnwindSafe, catch_unwind};

use super::histories::{History, crashes, planned_work, play, storm};
use super::{moves, scenarios};
use crate::sabotage::Sabotage;

pub type Scenario = fn(Option<Sabotage>);

pub fn complaint(play: impl FnOnce() + UnwindSafe) -> Option<String> {
    let panic = catch_unwind(play).err()?;
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Some(text.unwrap_or_default().into())
}

#[track_caller]
fn expect_found(sabotage: Sabotage, history: History, expected: &str) {
    let mut complaints = (1..=700).filter_map(|seed| complaint(|| play(history, seed, Some(sabotage))));
    assert!(complaints.any(|text| text.contains(expected)), "no history notices {sabotage:?}");
}

#[test]
fn random_histories_notice_broken_rules() {
    expect_found(Sabotage::ForgetEpochs, storm, "went back from epoch");
    expect_found(Sabotage::SyncFromRestartedPrimary, crashes, "writes were lost");
    expect_found(Sabotage::SkipCatchingUp, planned_work, "writes were lost");
    expect_found(Sabotage::CommitWithoutKeys, moves::moves_under_crashes, "writes were lost");
}

#[test]
fn scenarios_fail_without_their_rules() {
    let cases: [(Scenario, _, _); 4] = [
        (scenarios::restart_between_two_requests, Sabotage::ForgetVotes, "voted twice"),
        (scenarios::stand_with_a_stale_claim, Sabotage::InflateClaims, "writes were lost"),
        (scenarios::lose_the_primary_during_the_first_sync, Sabotage::PretendToBeSynced, "was promoted"),
        (moves::elect_a_follower_of_the_source_after_the_switch, Sabotage::HidePause, "two servers"),
    ];
    cases.into_iter().for_each(|(scenario, sabotage, expected)| expect_rule_matters(scenario, sabotage, expected));
}

#[track_caller]
pub fn expect_rule_matters(scenario: Scenario, sabotage: Sabotage, expected: &str) {
    scenario(None);
    let text = complaint(|| scenario(Some(sabotage))).unwrap_or_default();
    assert!(text.contains(expected), "{sabotage:?} gave {text:?}");
}
