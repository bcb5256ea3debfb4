//! Proof that the simulator can fail: each rule is defeated from outside, and a check must notice.

use std::panic::{UnwindSafe, catch_unwind};

use slotwise_cluster::Settings;

use super::histories::{History, planned_work, play_with, storm};
use super::in_sync::acking;
use super::{copies, moves, scenarios};
use crate::sabotage::Sabotage;
use crate::script::settings;

pub type Scenario = fn(Option<Sabotage>);

pub fn complaint(play: impl FnOnce() + UnwindSafe) -> Option<String> {
    let panic = catch_unwind(play).err()?;
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Some(text.unwrap_or_default().into())
}

#[track_caller]
fn expect_found(sabotage: Sabotage, history: History, expected: &str) {
    expect_found_with(settings(), sabotage, history, expected);
}

#[track_caller]
pub fn expect_found_with(settings: Settings, sabotage: Sabotage, history: History, expected: &str) {
    let play = |seed| complaint(|| play_with(settings.clone(), history, seed, Some(sabotage)));
    let mut complaints = (1..=300).filter_map(play);
    assert!(complaints.any(|text| text.contains(expected)), "no history notices {sabotage:?}");
}

#[test]
fn random_histories_notice_broken_rules() {
    expect_found(Sabotage::ForgetEpochs, storm, "went back from epoch");
    expect_found(Sabotage::SkipCatchingUp, planned_work, "writes were lost");
}

#[test]
fn random_histories_notice_a_copy_that_is_trusted_unchecked() {
    expect_found(Sabotage::HideLag, copies::evictions, "complete, but far behind");
    expect_found(Sabotage::HideLag, copies::evictions, "writes were lost");
    expect_found(Sabotage::HideMissingBase, copies::evictions, "its files lack its data");
    expect_found(Sabotage::HideFullDisk, copies::evictions, "its files lack its data");
    expect_found_with(acking(), Sabotage::TrustOldStopMarks, copies::power_cut_after_a_restart, "writes were lost");
    expect_found(Sabotage::IgnoreDeletionNotices, copies::missed_moves, "gets nil");
    expect_found(Sabotage::KeepStrays, copies::missed_moves, "has kept keys");
    expect_found(Sabotage::TrustAnyFiles, copies::restart_while_followers_are_away, "writes were lost");
}

#[test]
fn scenarios_fail_without_their_rules() {
    let cases: [(Scenario, _, _); 6] = [
        (scenarios::lose_a_target_whose_follower_lags, Sabotage::CommitWithoutKeys, "writes were lost"),
        (scenarios::restart_empty_beside_a_follower_that_waits, Sabotage::SyncFromRestartedPrimary, "writes were lost"),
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
