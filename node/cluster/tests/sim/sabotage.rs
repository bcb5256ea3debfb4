//! Proof that the simulator can fail: each rule is defeated from outside, and a check must notice.

use std::panic::{UnwindSafe, catch_unwind};

use slotwise_cluster::Replication;
use slotwise_cluster::message::Message;
use slotwise_protocol::Epoch;

use crate::histories::{History, crashes, planned_work, play, storm};
use crate::process::Machine;
use crate::scenarios;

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
}

impl Sabotage {
    pub fn save(sabotage: Option<Self>, text: String) -> String {
        let name = match sabotage {
            Some(Self::ForgetVotes) => "lastVoteEpoch ",
            Some(Self::ForgetEpochs) => "currentEpoch ",
            _ => return text,
        };
        let (before, after) = text.split_once(name).unwrap();
        format!("{before}{name}0{}", after.trim_start_matches(|c: char| c.is_ascii_digit()))
    }

    pub fn alter(self, message: &mut Message) {
        match self {
            Self::InflateClaims if message.header.primary.is_some() => message.header.config_epoch = Epoch(u64::MAX),
            Self::SkipCatchingUp if message.header.paused => message.header.offset = 0,
            _ => {}
        }
    }

    pub fn report(self, machine: &Machine, replication: &mut Replication) {
        if self == Self::PretendToBeSynced {
            replication.synced_with = machine.process.as_ref().and_then(|process| Some(process.upstream.as_ref()?.id));
        }
    }
}

type Scenario = fn(Option<Sabotage>);

fn complaint(play: impl FnOnce() + UnwindSafe) -> Option<String> {
    catch_unwind(play).err().map(|panic| panic.downcast_ref::<String>().cloned().unwrap_or_default())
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
}

#[test]
fn scenarios_fail_without_their_rules() {
    let cases: [(Scenario, _, _); 3] = [
        (scenarios::restart_between_two_requests, Sabotage::ForgetVotes, "voted twice"),
        (scenarios::stand_with_a_stale_claim, Sabotage::InflateClaims, "writes were lost"),
        (scenarios::lose_the_primary_during_the_first_sync, Sabotage::PretendToBeSynced, "was promoted"),
    ];
    for (scenario, sabotage, expected) in cases {
        scenario(None);
        let text = complaint(|| scenario(Some(sabotage))).unwrap_or_default();
        assert!(text.contains(expected), "{sabotage:?} gave {text:?}");
    }
}
