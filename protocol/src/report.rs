//! What a node tells the operator about itself: the reply to `CLUSTER REPORT`, which is JSON.
//!
//! A reader ignores fields, capabilities and states that it does not know, so that each side may be the newer one.

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// One node's account of itself, all taken at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeReport {
    pub node_id: NodeId,
    /// Its `cluster-announce-hostname`. Under the operator that names its pod, its cluster and its namespace.
    pub hostname: String,
    pub version: String,
    pub capabilities: Capabilities,
    /// The node that it follows. `None` on a primary.
    pub primary: Option<NodeId>,
    pub copy: CopyState,
    /// How much of the shard's write log its data holds.
    pub offset: u64,
    /// On a primary, the followers that have lately told it that they are complete, and that its own offset bears out.
    pub complete_followers: Vec<NodeId>,
    #[serde(default)]
    pub voting: Voting,
}

/// How a node stands with the voters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voting {
    /// Followers vote on who leads its shard, and on who is in sync.
    pub counts_followers: bool,
    /// The voters that it reaches are a quorum, without any primary that it follows.
    pub has_quorum: bool,
    /// It could go on with the arbiter's casting vote, and cannot without.
    pub is_tied: bool,
    pub has_casting_vote: bool,
    /// How many casting votes it has handed back.
    pub ticket: u64,
}

/// Whether a node holds a complete copy of its shard's data, or else the first reason why it does not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CopyState {
    /// A primary that serves its data. Or a follower that has loaded its primary's snapshot, has skipped none of its
    /// writes, is close to its offset, and has that data in an AOF that a restart would load, if it keeps an AOF.
    Complete,
    /// A follower that was complete until its link to the primary broke, and has lost nothing since.
    Disconnected,
    /// It is reading its files, or a primary's snapshot.
    #[default]
    Loading,
    /// A restarted primary whose followers may hold newer data than its files did.
    Recovering,
    /// A follower that has not completed a sync with its present primary since its process started.
    NotSynced,
    /// A follower that could not run one of its primary's writes.
    Diverged,
    /// A follower that is too far from its primary's offset.
    Behind,
    /// A follower whose AOF does not hold its data: the base is still being written, or the disk fails.
    NotPersisted,
    /// A state that only a later version knows.
    #[serde(other)]
    Unknown,
}

impl CopyState {
    pub fn is_complete(self) -> bool {
        self == Self::Complete
    }

    /// Whether it is complete, or was until its link broke. Such a follower may be read from, and may be elected.
    pub fn was_complete(self) -> bool {
        matches!(self, Self::Complete | Self::Disconnected)
    }

    /// A clause about the node, for probes, logs and statuses.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Complete => "it holds a complete copy",
            Self::Disconnected => "its link to its primary is down",
            Self::Loading => "it is loading data",
            Self::Recovering => "it has restarted, and a follower may have newer data",
            Self::NotSynced => "it has not synced with its primary yet",
            Self::Diverged => "it could not run a write of its primary",
            Self::Behind => "it is too far behind its primary",
            Self::NotPersisted => "its append-only file does not hold its data",
            Self::Unknown => "its copy is not complete",
        }
    }
}

/// What a node's version can do, beyond what version 0.1.0 could. Nodes also tell each other the low 24 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Capabilities(pub u32);

impl Capabilities {
    /// It knows whether its copy is complete, and says so in its report and on the bus.
    pub const COPY_STATE: Self = Self(1);
    /// Its atomic slot moves carry the function libraries, if the other end can do so too.
    pub const MOVES_LIBRARIES: Self = Self(1 << 8);
    /// `CLUSTER IMPORTRDB` takes the slots that the file is for.
    pub const IMPORTS_RDB_BY_SLOT: Self = Self(1 << 9);
    /// It keeps within its memory limit and its volume, knows the settings `memory-limit` and `volume-size`, and gives
    /// the bytes of its data in `INFO` and `CLUSTER SLOT-STATS`.
    pub const BUDGET: Self = Self(1 << 10);
    /// It knows `cluster-replica-voting` and `CLUSTER BREAKTIE`.
    pub const REPLICA_VOTING: Self = Self(1 << 11);

    /// All that this version can do.
    pub const OURS: Self = Self(
        Self::COPY_STATE.0
            | Self::MOVES_LIBRARIES.0
            | Self::IMPORTS_RDB_BY_SLOT.0
            | Self::BUDGET.0
            | Self::REPLICA_VOTING.0,
    );

    pub fn contains(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_versions_report_is_read_and_its_unknown_state_is_not_complete() {
        let id = "a".repeat(40);
        let text = format!(
            r#"{{"node_id":"{id}","hostname":"h","version":"9.0.0","capabilities":4294967295,"primary":null,
                "copy":"thawing","offset":7,"complete_followers":[],"weather":"fine"}}"#
        );
        let report: NodeReport = serde_json::from_str(&text).unwrap();
        assert_eq!(report.copy, CopyState::Unknown);
        assert!(report.capabilities.contains(Capabilities::OURS));
    }
}
