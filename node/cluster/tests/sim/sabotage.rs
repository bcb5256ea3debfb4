//! Proof that the simulator can fail: each rule is defeated from outside, and a check must notice.

use std::panic::{UnwindSafe, catch_unwind};

use slotwise_cluster::message::{Body, Message};
use slotwise_cluster::moves::{Note, Stage};
use slotwise_cluster::{Files, Gate, Replication};
use slotwise_protocol::Epoch;

use crate::histories::{History, crashes, planned_work, play, storm};
use crate::process::Machine;
use crate::{moves, scenarios};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The disk keeps no vote.
    ForgetVotes,
    /// The disk keeps no current epoch.
    ForgetEpochs,
    /// A follower's claim passes every comparison of epochs.
    InflateClaims,
    /// Followers may sync from a primary that has just restarted.
    SyncFromRestartedPrimary,
    /// A follower claims to have synced as soon as it follows.
    PretendToBeSynced,
    /// A follower takes over without waiting for its primary's last writes.
    SkipCatchingUp,
    /// A primary answers writes without waiting for its followers.
    OpenGate,
    /// A copy counts as whole after any restart.
    TrustAnyFiles,
    /// The disk keeps no in-sync set of another shard.
    ForgetRosters,
    /// A node that bids is shown no in-sync set by the witnesses.
    HideRosters,
    /// Nodes hear of no primary that it keeps an in-sync set, so its followers are bound by none.
    HideWriteAck,
    /// The followers of a move's source are not told of its pause.
    HidePause,
    /// The followers of a move's target confirm its decision without having the keys.
    CommitWithoutKeys,
}

impl Sabotage {
    pub fn save(sabotage: Option<Self>, text: String) -> String {
        let name = match sabotage {
            Some(Self::ForgetVotes) => "lastVoteEpoch ",
            Some(Self::ForgetEpochs) => "currentEpoch ",
            Some(Self::ForgetRosters) => return without_foreign_rosters(&text),
            _ => return text,
        };
        let (before, after) = text.split_once(name).unwrap();
        format!("{before}{name}0{}", after.trim_start_matches(|c: char| c.is_ascii_digit()))
    }

    pub fn alter(self, message: &mut Message) {
        match self {
            Self::InflateClaims if message.header.primary.is_some() => message.header.config_epoch = Epoch(u64::MAX),
            Self::SkipCatchingUp if message.header.paused => message.header.offset = 0,
            Self::HideWriteAck => message.header.native.iter_mut().for_each(|native| native.keeps_roster = false),
            _ => {}
        }
        match (self, &mut message.body) {
            (Self::HidePause, Body::Move(Note::Ledger(ledger))) => {
                ledger.records.retain(|it| it.stage != Stage::Paused)
            }
            (Self::CommitWithoutKeys, Body::Move(Note::Ledger(ledger))) => ledger.offset = 0,
            _ => {}
        }
        if let (Self::HideRosters, Body::Roster(note)) = (self, &mut message.body) {
            note.register.roster.take_if(|roster| roster.term != note.register.promised);
        }
    }

    pub fn gate(sabotage: Option<Self>, gate: Gate) -> Gate {
        if sabotage == Some(Self::OpenGate) { Gate::Open } else { gate }
    }

    pub fn files(self, files: Files) -> Files {
        if self == Self::TrustAnyFiles { Files::Complete } else { files }
    }

    pub fn report(self, machine: &Machine, replication: &mut Replication) {
        if self == Self::PretendToBeSynced {
            replication.synced_with = machine.process.as_ref().and_then(|process| Some(process.upstream.as_ref()?.id));
        }
    }
}

fn without_foreign_rosters(text: &str) -> String {
    let own = text.lines().find(|line| line.contains("myself")).unwrap().split_once("shard-id=").unwrap().1;
    let mut parts = text.split(" slotwiseInSync ");
    let start = parts.next().unwrap().to_owned();
    parts.fold(start, |kept, part| match part.starts_with(&own[..40]) {
        true => kept + " slotwiseInSync " + part,
        false => kept + part.find(' ').map_or("", |end| &part[end..]),
    })
}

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
