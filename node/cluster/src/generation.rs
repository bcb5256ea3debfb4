//! Which of two copies of a shard has the later data.
//!
//! Offsets alone cannot say, because a history can fork. A follower dies with a tail of writes that no other node got,
//! and the shard goes on from before them. When that follower returns, its offset may still be the highest.
//!
//! So each time that a primary begins to serve, after an election, a restart or an order, it starts a *generation* with
//! a higher number than any before. The number is part of the replication id. It therefore travels with the data
//! itself, in syncs and in files, and is right even for a file that somebody has put back. Copies compare by generation
//! first.

use std::cmp::Ordering;
use std::fmt;

use crate::Cluster;
use crate::message::Holding;
use crate::node::Node;

/// How far a copy of a shard's data goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    /// 0 if it is not known: for no data, and for data of Redis, Valkey or Slotwise 0.1.0.
    pub generation: u32,
    pub offset: u64,
}

impl Version {
    /// By offsets alone, if either generation is not known.
    pub(crate) fn compare(self, other: Self) -> Ordering {
        if self.generation == 0 || other.generation == 0 { self.offset.cmp(&other.offset) } else { self.cmp(&other) }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (generation, offset) = text.split_once('/')?;
        Some(Self { generation: generation.parse().ok()?, offset: offset.parse().ok()? })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.generation, self.offset)
    }
}

impl Node {
    pub(crate) fn version(&self) -> Version {
        Version { generation: self.native.map_or(0, |native| native.generation), offset: self.offset }
    }
}

impl Cluster {
    /// This primary is about to serve. The clock is no part of safety: it orders generations that know nothing of each
    /// other, such as that of a file from another shard.
    pub(crate) fn begin_generation(&mut self) {
        let of_peers = self.shard_peers().map(|peer| peer.version().generation);
        let latest = of_peers.chain([self.restart.saved.generation, self.replication.generation]).max().unwrap_or(0);
        let by_clock = u32::try_from(self.now / 1000).unwrap_or(0);
        self.restart.saved.generation = by_clock.max(latest.saturating_add(1));
        self.pending.generation = true;
        self.changed();
    }

    /// Whether this follower has data that the files of its restarted primary lack.
    ///
    /// One that has not synced with this primary counts only if the files are from before the primary last began to
    /// serve. Otherwise the primary has all that the shard had then, and whatever else the follower holds was given up.
    pub(crate) fn is_ahead_of_files(&self, follower: &Node) -> bool {
        let Some(files) = self.restart.loaded else { return false };
        let predates_service = files.offset == 0 || (1..self.restart.saved.generation).contains(&files.generation);
        let comparable = if predates_service { Holding::Earlier } else { Holding::Current };
        follower.primary() == Some(self.me.id)
            && follower.holding() >= comparable
            && follower.version().compare(files) == Ordering::Greater
    }
}
