//! Ways to defeat a rule of the protocol from outside.

use slotwise_cluster::message::{Body, Message};
use slotwise_cluster::moves::{Note, Stage};
use slotwise_cluster::{AofEnd, Files};
use slotwise_protocol::{CopyState, Epoch};
use slotwise_replication::{CommitRule, Durability, OnDisk, Status};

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
    CommitAtOnce,
    /// A copy counts as whole after any restart.
    TrustAnyFiles,
    /// A stop mark counts whichever process made it.
    TrustOldStopMarks,
    /// A follower is shown no offset of its primary, except for a handover.
    HideLag,
    /// An AOF counts before the manifest lists its base.
    HideMissingBase,
    /// An AOF counts though it cannot be written.
    HideFullDisk,
    /// A follower passes over deletion notices.
    IgnoreDeletionNotices,
    /// A primary deletes only the keys that a move of its own has left.
    KeepStrays,
    /// The disk keeps no in-sync set of another shard.
    ForgetInSyncSets,
    /// A node that is to lead is shown no in-sync set by the witnesses.
    HideInSyncSets,
    /// Nodes hear of no primary that it keeps an in-sync set, so its followers are bound by none.
    HideWriteAck,
    /// The followers of a move's source are not told of its pause.
    HidePause,
    /// The followers of a move's target confirm its decision without having the keys.
    CommitWithoutKeys,
    /// The arbiter lends the casting vote whatever its record says.
    ForgetLoans,
}

impl Sabotage {
    pub fn save(sabotage: Option<Self>, text: String) -> String {
        let name = match sabotage {
            Some(Self::ForgetVotes) => "lastVoteEpoch ",
            Some(Self::ForgetEpochs) => "currentEpoch ",
            Some(Self::ForgetInSyncSets) => return without_foreign_in_sync_sets(&text),
            _ => return text,
        };
        let (before, after) = text.split_once(name).unwrap();
        format!("{before}{name}0{}", after.trim_start_matches(|c: char| c.is_ascii_digit()))
    }

    pub fn alter(self, message: &mut Message) {
        match self {
            Self::InflateClaims if message.header.primary.is_some() => message.header.config_epoch = Epoch(u64::MAX),
            Self::SkipCatchingUp if message.header.paused => message.header.offset = 0,
            Self::HideLag if message.header.primary.is_none() && !message.header.paused => message.header.offset = 0,
            Self::HideWriteAck => message.header.native.iter_mut().for_each(|native| native.keeps_in_sync_set = false),
            _ => {}
        }
        match (self, &mut message.body) {
            (Self::HidePause, Body::Move(Note::Ledger(ledger))) => {
                ledger.records.retain(|it| it.stage != Stage::Paused)
            }
            (Self::CommitWithoutKeys, Body::Move(Note::Ledger(ledger))) => ledger.offset = 0,
            _ => {}
        }
        if let (Self::HideInSyncSets, Body::InSyncSet(note)) = (self, &mut message.body) {
            note.register.set.take_if(|set| set.term != note.register.promised);
        }
    }

    pub fn commit_rule(sabotage: Option<Self>, rule: CommitRule) -> CommitRule {
        if sabotage == Some(Self::CommitAtOnce) { CommitRule::Immediate } else { rule }
    }

    pub fn files(sabotage: Option<Self>, files: Files, nodes_conf: &str) -> Files {
        let has_stopped = match sabotage {
            Some(Self::TrustAnyFiles) => true,
            Some(Self::TrustOldStopMarks) => files.aof.is_some_and(|aof| aof.has_stopped),
            _ => return files,
        };
        let run = nodes_conf.split_ascii_whitespace().skip_while(|word| *word != "slotwiseRun").nth(1);
        let aof = AofEnd { run: run.and_then(|run| run.parse().ok()), has_stopped, syncs_every_write: false };
        Files { aof: Some(aof), ..files }
    }

    pub fn status(sabotage: Option<Self>, machine: &Machine) -> Option<Status> {
        let durability = machine.durability();
        let all = OnDisk { written: machine.end(), synced: machine.end() };
        let mut status = machine.status(&match sabotage {
            Some(Self::HideMissingBase) => Durability { on_disk: durability.on_disk.or(Some(all)), ..durability },
            Some(Self::HideFullDisk) => Durability { is_failing: false, ..durability },
            _ => durability,
        })?;
        if sabotage == Some(Self::PretendToBeSynced) && status.copy == CopyState::NotSynced {
            status.synced_with = machine.process.as_ref()?.primary();
            status.copy = CopyState::Disconnected;
        }
        Some(status)
    }
}

fn without_foreign_in_sync_sets(text: &str) -> String {
    let own = text.lines().find(|line| line.contains("myself")).unwrap().split_once("shard-id=").unwrap().1;
    let mut parts = text.split(" slotwiseInSync ");
    let start = parts.next().unwrap().to_owned();
    parts.fold(start, |kept, part| match part.starts_with(&own[..40]) {
        true => kept + " slotwiseInSync " + part,
        false => kept + part.find(' ').map_or("", |end| &part[end..]),
    })
}
