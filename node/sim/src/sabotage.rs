//! Ways to defeat a rule of the protocol from outside.

use slotwise_cluster::message::{Body, Message};
use slotwise_cluster::moves::{Note, Stage};
use slotwise_cluster::{Files, Gate, Replication};
use slotwise_protocol::Epoch;

use crate::process::Machine;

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
