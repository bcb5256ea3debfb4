//! The commit offset of `write-ack replica`: output that may tell of a write waits until every in-sync follower has it.
//!
//! The cluster says who those followers are. A primary works the offset out from their reports, and passes it on to
//! them, since a follower's readers could otherwise see a write that a failover then undoes.

use slotwise_protocol::NodeId;

use crate::{Durability, Offset};

/// The commit offset where nobody has to be waited for.
pub const ALL_COMMITTED: Offset = Offset(u64::MAX);

/// When a write counts as committed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum CommitRule {
    /// At once, as in Redis.
    Immediate,
    /// Once all of these followers hold it.
    Await(Vec<NodeId>),
    /// This node does not decide: it is a follower, or a primary that has yet to earn the right.
    #[default]
    Undecided,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    /// Every write up to here survives any failover.
    pub offset: Offset,
    /// Counts the times that writes beyond the offset may have been undone.
    pub rollbacks: u64,
}

impl Commit {
    /// Whether the write at `offset` was committed (`true`) or may have been undone by a failover (`false`). `None`
    /// until that is known. `rollbacks` is the count from before the write was made or seen.
    ///
    /// The count matters because offsets are used again. A deposed primary has a write at 100 that no follower got. It
    /// resyncs, and its successor commits other writes up to 150. Its client must not be told that 100 has passed.
    pub fn outcome(&self, offset: Offset, rollbacks: u64) -> Option<bool> {
        if rollbacks != self.rollbacks { Some(false) } else { (offset <= self.offset).then_some(true) }
    }

    /// The commit offset to tell a follower that has been sent the log up to `sent`. The primary is a copy too, so it
    /// stays within what the primary's own disk holds.
    pub fn for_follower(&self, sent: Offset, durability: &Durability) -> Offset {
        self.offset.min(durability.held(sent).unwrap_or(sent))
    }
}

impl CommitRule {
    /// The offset that the followers' reports commit. A follower may have two links for a moment, and its best counts.
    pub(crate) fn committed_by(&self, reports: &[(NodeId, Offset)]) -> Offset {
        let held_by = |id: &NodeId| {
            let own = reports.iter().filter(|(follower, _)| follower == id);
            own.map(|(_, held)| *held).max().unwrap_or_default()
        };
        match self {
            Self::Immediate => ALL_COMMITTED,
            Self::Await(followers) => followers.iter().map(held_by).min().unwrap_or(ALL_COMMITTED),
            Self::Undecided => Offset(0),
        }
    }
}
