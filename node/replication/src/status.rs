//! What replication tells the cluster protocol.

use slotwise_protocol::{CopyState, NodeId};

use crate::Barriers;

/// Names one pause of writes, so that news of an earlier pause is not taken for news of this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PauseId(pub u64);

/// The state of the node's data at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// How much of the shard's write log the data holds.
    pub offset: u64,
    /// The generation of the data's replication id.
    pub generation: u32,
    /// How much of the log a follower can get. The rest is what a failing AOF has not taken, whose clients have had an
    /// error.
    pub sendable: u64,
    /// The end of the last write that a client may have been told of. A follower that has this much lacks nothing.
    pub last_write: u64,
    /// Whether what a restart would load is this data, or an earlier state of it.
    pub files_match: bool,
    /// How much of the log is as safe as `appendfsync` asks. `None` while the AOF has yet to catch up with a full sync,
    /// or with a write of the primary that failed here.
    pub held: Option<u64>,
    /// The primary being followed, once a sync with it has completed.
    pub synced_with: Option<NodeId>,
    /// Whether that primary's stream is being applied.
    pub linked: bool,
    /// Whether the copy is complete, as far as that shows without knowing the primary's offset.
    pub copy: CopyState,
    pub barriers: Barriers,
    /// The pause that has taken hold: no write is under way, so `offset` is final.
    pub paused: Option<PauseId>,
}

impl Status {
    /// Whether clients are told to wait while data is loaded, as from a full sync.
    pub fn is_loading(&self) -> bool {
        self.copy == CopyState::Loading
    }
}

/// How a primary's Slotwise followers stand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Feeds {
    /// How much of the log they may be sent. No link that closed before this report was sent more.
    pub sent: u64,
    /// Each one that has a link, with what it has reported as [`Status::held`].
    pub links: Vec<(NodeId, Option<u64>)>,
}
