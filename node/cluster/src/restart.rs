//! What a node that has restarted may claim about its data.
//!
//! Files prove that nothing was lost in two cases: the last process stopped in good order, or it synced every write
//! before it vouched for it. Either mark counts only if the *last* process made it. So each process has a random run
//! id, which it puts in the AOF, and in nodes.conf before it serves.
//!
//! For example, a node stops in good order, restarts, acknowledges writes, and loses power before its first sync. The
//! AOF is then back as it was, and ends with the mark of the earlier stop, but not with the run id that nodes.conf has.
//!
//! That does not catch a whole volume which is put back from a snapshot, nodes.conf and all. Only other nodes can. So a
//! primary asks its followers whatever its files prove, and takes the proof back if one is ahead, or if a witness has a
//! later in-sync set of this very node's making. If none of them answers within the node timeout, it goes by its files.

use std::collections::BTreeMap;

use slotwise_protocol::{NodeId, SlotSet};
use slotwise_replication::Feeds;

use crate::message::Holding;
use crate::node::Node;
use crate::{Cluster, Version};

/// What the data was loaded from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// Where their log ends.
    pub version: Version,
    /// `None` for a snapshot, for no files, and for an AOF that another program has added to or that failed to replay.
    pub aof: Option<AofEnd>,
    /// The run id that this process puts in the AOF.
    pub this_run: u64,
}

/// What the end of an AOF says of the process that wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AofEnd {
    /// Version 0.1.0 recorded none, in the AOF or in nodes.conf.
    pub run: Option<u64>,
    pub has_stopped: bool,
    /// Its `appendfsync` was `always`, unless it says otherwise.
    pub syncs_every_write: bool,
}

/// The part that nodes.conf holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Saved {
    /// The last process that finished loading.
    pub run: Option<u64>,
    /// A primary's files ended here with no proof, and it has not heard from its followers since. An orderly stop while
    /// it waits for them proves nothing, and neither do the deletions of expired keys that move its offset on.
    pub unproven_at: Option<Version>,
    /// The last generation that this node has begun.
    pub generation: u32,
    /// The nodes of the shard that this primary has sent nothing beyond these versions, and does not let sync.
    pub cut_off: BTreeMap<NodeId, Version>,
}

#[derive(Default)]
pub(crate) struct Restart {
    pub saved: Saved,
    /// The nodes that are about to be cut off: no new link of theirs is admitted, but an old one may still be open.
    closing: Vec<NodeId>,
    /// Where a primary's files ended, from its start until it serves or follows.
    pub loaded: Option<Version>,
    /// Another node has shown, while the files were being read, that they are not this node's latest.
    is_disproved: bool,
}

impl Cluster {
    /// The node has read its files, and holds keys in these slots.
    pub fn loaded(&mut self, files: Files, occupied: &SlotSet) {
        let aof = files.aof.filter(|aof| aof.run == self.restart.saved.run && !self.restart.is_disproved);
        let has_stopped = aof.is_some_and(|aof| aof.has_stopped);
        let has_synced = aof.is_some_and(|aof| aof.syncs_every_write) && self.in_sync.saved.syncs;
        self.in_sync.saved.intact &= has_stopped || has_synced;
        self.in_sync.saved.syncs = self.settings.syncs_every_write;
        self.restart.saved.run = Some(files.this_run);
        self.loading = false;
        self.note_logged(files.version.offset);
        self.replication.generation = files.version.generation;
        self.check_imports_against(files.version.offset);
        if self.me.is_primary() {
            self.account_for(occupied);
        } else if files.version.offset == 0 && occupied.is_empty() {
            self.set_holding(Holding::Nothing);
        }
        if self.has_data_to_lose() {
            // Followers are sent writes before they are synced, so only an orderly stop proves that none has more.
            let earlier = self.restart.saved.unproven_at;
            let version = earlier.map_or(files.version, |earlier| earlier.min(files.version));
            self.restart.saved.unproven_at = (earlier.is_some() || !has_stopped).then_some(version);
            self.restart.loaded = Some(version);
            self.begin_recovery();
        } else if self.me.is_primary() {
            self.restart.saved.unproven_at = None;
            self.begin_generation();
        }
        self.changed_myself();
    }

    pub(crate) fn check_files_against_followers(&mut self) {
        if self.restart.loaded.is_some() && self.shard_peers().any(|peer| self.is_ahead_of_files(peer)) {
            self.disprove_files();
        }
    }

    /// Whatever their marks say, the files lack something that this node once had.
    pub(crate) fn disprove_files(&mut self) {
        self.restart.is_disproved = true;
        if self.in_sync.saved.intact || self.restart.saved.unproven_at < self.restart.loaded {
            self.in_sync.saved.intact = false;
            self.restart.saved.unproven_at = self.restart.saved.unproven_at.or(self.restart.loaded);
            self.changed_myself();
        }
    }

    /// A restarted primary serves from now on, so what its files lacked no longer matters.
    pub(crate) fn end_restart(&mut self) {
        if self.restart.loaded.take().is_some() {
            self.restart.saved.unproven_at = None;
            self.begin_generation();
        }
    }

    /// Whether this node of the shard may hold writes that the restarted primary has lost.
    pub(crate) fn may_hold_more(&self, peer: &Node) -> bool {
        let sent = self.restart.saved.cut_off.get(&peer.id);
        self.restart.saved.unproven_at.is_some_and(|files| sent.is_none_or(|sent| *sent > files))
    }

    /// The other nodes of this primary's shard. After a failover some of them have yet to follow it.
    pub(crate) fn shard_peers(&self) -> impl Iterator<Item = &Node> {
        self.peers.values().filter(|peer| peer.shard == self.me.shard || peer.primary() == Some(self.me.id))
    }

    /// The nodes that may not sync from this primary for now.
    pub(crate) fn cut_off_nodes(&self) -> Vec<NodeId> {
        self.restart.saved.cut_off.keys().chain(&self.restart.closing).copied().collect()
    }

    /// Records how much a follower that has gone away can have at most.
    ///
    /// A restarted primary waits for every follower that may be ahead of its files. Without this record, a follower
    /// whose Kubernetes Node died last week would turn the primary's next crash into an outage.
    ///
    /// The order makes the record true. The primary first stops admitting the follower, then sees that it has no link,
    /// and only then notes the offset. When the follower is back, the record is erased on disk before it is admitted.
    pub(crate) fn track_absent_followers(&mut self, feeds: &Feeds) {
        if !self.me.is_primary() || self.loading || self.restart.loaded.is_some() {
            return;
        }
        let is_absent = |id: &NodeId| self.peers.get(id).is_some_and(|peer| !peer.is_fine() || peer.contact.heard == 0);
        let before = (self.restart.saved.cut_off.len(), self.restart.closing.len());
        self.restart.saved.cut_off.retain(|id, _| is_absent(id));
        self.restart.closing.retain(is_absent);
        if before != (self.restart.saved.cut_off.len(), self.restart.closing.len()) {
            self.changed();
        }
        let has_no_link = |id: &mut NodeId| feeds.links.iter().all(|(linked, _)| linked != id);
        let closed: Vec<_> = self.restart.closing.extract_if(.., has_no_link).collect();
        for id in closed {
            self.restart
                .saved
                .cut_off
                .insert(id, Version { generation: self.replication.generation, offset: feeds.sent });
            self.changed();
        }
        // Only Slotwise followers say who they are when they sync.
        let is_new = |id: &NodeId| !self.restart.saved.cut_off.contains_key(id) && !self.restart.closing.contains(id);
        let absent = self.shard_peers().filter(|peer| !peer.is_fine() && peer.native.is_some());
        let absent: Vec<_> = absent.map(|peer| peer.id).filter(is_new).collect();
        self.pending.view |= !absent.is_empty();
        self.restart.closing.extend(absent);
    }

    /// The node has another role, and what it recorded as a primary is void.
    pub(crate) fn forget_followers(&mut self) {
        self.restart.saved.cut_off.clear();
        self.restart.closing.clear();
    }
}
