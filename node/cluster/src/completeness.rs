//! Whether this node holds a complete copy of its shard's data. Readiness, reads on a follower, elections, handovers,
//! the in-sync set and the operator all go by this one answer.
//!
//! Replication knows whether a follower has loaded its primary's snapshot, has run every write and has the data in its
//! AOF. It cannot know how far behind the follower is: the primary's offset would have to come down the same stream,
//! behind all that is missing. So the follower reads that offset from its primary's pongs on the cluster bus.
//!
//! For example, a follower resyncs over a slow link while clients write 60 MB. Its link is up as soon as the snapshot
//! is loaded. If that made it Ready, Kubernetes could evict the primary, and the follower would be elected without the
//! 60 MB.
//!
//! The distance is measured in time as well as bytes, and only while the primary answers. The writes that have just
//! left when the primary crashes must not keep the follower from being elected, and neither must the primary's silence.
//!
//! Complete does not mean equal. A handover still waits for equal offsets, and the in-sync set for every committed
//! write.

use std::collections::VecDeque;
use std::sync::Arc;

use slotwise_protocol::{CopyState, NodeId, SlotSet};
use slotwise_replication::Barriers;
use tracing::info;

use crate::message::Holding;
use crate::node::Node;
use crate::{Cluster, Millis};

/// A follower has caught up once it holds all that its primary had this long ago.
const CAUGHT_UP: Millis = 1000;
/// It stays complete until it lacks a write that is this old,
const MAX_LAG: Millis = 5000;
/// or lacks this many bytes of writes that are older than [`CAUGHT_UP`].
const MAX_LAG_BYTES: u64 = 16 << 20;
/// How often a follower that waits for an offset looks whether it has reached it.
const POLL: Millis = 5;
/// The least time between two pings that a follower sends because it waits.
const PING_PAUSE: Millis = 10;

/// A follower's measure of how far it is behind its present primary.
#[derive(Default)]
pub(crate) struct Lag {
    /// The oldest unanswered ping: the sequence number before it, and when it left.
    ping: Option<(u64, Millis)>,
    /// The primary's answers whose offsets the data has yet to reach, the oldest first.
    unreached: VecDeque<Sample>,
    /// The data holds every write that the primary had made by this time. `None` until the follower has caught up, and
    /// again once it has fallen behind.
    current_as_of: Option<Millis>,
    /// The primary's slots in the last answer that was reached. The keys of any other may have yet to arrive.
    copied_slots: Option<Arc<SlotSet>>,
    /// The read barriers that `copied_slots` is new enough for.
    pub passed: Barriers,
}

/// What a pong said of the primary.
struct Sample {
    /// The primary had this offset at some moment between these two times. A pong can be delayed for any time, so the
    /// first time tells how current the data is. The primary can stand still, so the second tells how late a write is.
    asked_at: Millis,
    heard_at: Millis,
    offset: u64,
    slots: Arc<SlotSet>,
    has_stray_keys: bool,
    is_migrating: bool,
}

impl Cluster {
    pub(crate) fn copy_state(&self) -> CopyState {
        if self.loading {
            return CopyState::Loading;
        }
        if self.me.is_primary() {
            let is_recovering = self.is_recovering() || self.awaits_in_sync_set();
            return if is_recovering { CopyState::Recovering } else { CopyState::Complete };
        }
        let Some(primary) = self.my_primary() else { return CopyState::NotSynced };
        match self.replication.copy {
            CopyState::Complete | CopyState::Disconnected => self.measured_state(primary),
            incomplete => incomplete,
        }
    }

    fn measured_state(&self, primary: &Node) -> CopyState {
        let is_in_touch = |as_of: Millis| self.is_linked() && !primary.is_replaceable() && self.now - as_of <= MAX_LAG;
        match self.lag.current_as_of {
            _ if self.cannot_save => CopyState::NotPersisted,
            _ if !self.has_synced() => CopyState::NotSynced,
            None => CopyState::Behind,
            Some(as_of) if is_in_touch(as_of) => CopyState::Complete,
            Some(_) if primary.has_left_with_more_than(self.replication.offset) => CopyState::Behind,
            Some(_) => CopyState::Disconnected,
        }
    }

    /// For how long this follower may have been missing its primary's writes.
    pub(crate) fn age_of_copy(&self) -> Option<Millis> {
        self.lag.current_as_of.map(|as_of| self.now - as_of)
    }

    /// The slots whose keys clients may read here though they are the primary's. As in Redis, a follower that has lost
    /// its link goes on serving them unless `replica-serve-stale-data` forbids it.
    pub(crate) fn readable_slots(&self) -> SlotSet {
        match &self.lag.copied_slots {
            Some(slots) if self.copy_state().was_complete() => SlotSet::clone(slots),
            _ => SlotSet::new(),
        }
    }

    /// Whether a follower of this primary holds a complete copy, as far as the primary can tell.
    pub(crate) fn is_complete(&self, follower: &Node) -> bool {
        let is_ours = follower.primary() == Some(self.me.id) && follower.is_fine();
        is_ours
            && match follower.copy_state() {
                Some(state) => state.is_complete() && self.now - follower.contact.heard <= MAX_LAG,
                // Redis, Valkey and Slotwise 0.1.0 show only their offsets. Redis's is zero until it has synced.
                None => {
                    let offset = self.my_offset();
                    let has_synced = follower.native.map_or(follower.offset > 0 || offset == 0, |native| native.linked);
                    has_synced && offset.saturating_sub(follower.offset) <= MAX_LAG_BYTES
                }
            }
    }

    /// A ping to this peer is about to leave.
    pub(crate) fn note_ping(&mut self, peer: NodeId) {
        if self.me.primary() == Some(peer) {
            self.lag.ping.get_or_insert((self.sequence, self.now));
        }
    }

    /// A pong has come from this peer, with a claim to these slots.
    pub(crate) fn sample_offset(&mut self, peer: NodeId, claimed: &SlotSet) {
        let Some(primary) = self.peers.get(&peer).filter(|_| self.me.primary() == Some(peer)) else { return };
        let Some((_, asked_at)) = self.lag.ping.take_if(|(before, _)| primary.contact.acknowledged > *before) else {
            return;
        };
        if primary.says(|native| native.loading || native.recovering) {
            // Its offset is that of its files, and it has no writes for anyone to lack.
            return self.forget_primarys_offsets();
        }
        // A third node may have told of slots that the primary gained after this pong, and so after its offset.
        let known = primary.claim().slots;
        let is_outdated = !known.difference(claimed).is_empty();
        self.lag.unreached.push_back(Sample {
            asked_at,
            heard_at: self.now,
            offset: primary.offset,
            slots: if is_outdated { known.intersection(claimed).into() } else { known },
            has_stray_keys: is_outdated || primary.says(|native| native.has_stray_keys),
            is_migrating: primary.says(|native| native.is_migrating),
        });
        self.measure_lag();
        self.judge_lag();
    }

    /// The primary has restarted, and its offsets may have gone back.
    pub(crate) fn forget_primarys_offsets(&mut self) {
        self.lag.unreached.clear();
    }

    /// Takes in the samples that the data has reached.
    pub(crate) fn measure_lag(&mut self) {
        let barriers = self.replication.barriers;
        if self.lag.passed.data != barriers.data {
            // Whatever was asked before may be older than the new data.
            self.lag = Lag { passed: Barriers { data: barriers.data, ..self.lag.passed }, ..Lag::default() };
            self.pending.view = true;
        }
        if !self.has_synced() {
            return;
        }
        let offset = self.replication.offset;
        let newest = self.lag.unreached.back().map_or(offset, |sample| sample.offset);
        while let Some(sample) = self.lag.unreached.pop_front_if(|sample| sample.offset <= offset) {
            // With the last offset that the primary told, it has all that it can know of, however late that is.
            let is_close = self.now - sample.asked_at <= CAUGHT_UP && newest.saturating_sub(offset) <= MAX_LAG_BYTES;
            let catches_up = is_close || offset >= newest;
            if catches_up || self.lag.current_as_of.is_some() {
                self.lag.current_as_of = Some(sample.asked_at);
            }
            if sample.offset >= barriers.notice_offset.0 && !sample.is_migrating {
                self.pending.view |= self.lag.passed.notices != barriers.notices;
                self.lag.passed.notices = barriers.notices;
            }
            if !sample.has_stray_keys {
                self.note_deletions_copied(&sample.slots);
            }
            self.pending.view |= self.lag.copied_slots.as_ref() != Some(&sample.slots);
            self.lag.copied_slots = Some(sample.slots);
        }
    }

    /// Decides, as the primary answers, whether the follower has fallen behind.
    fn judge_lag(&mut self) {
        let (now, offset) = (self.now, self.replication.offset);
        let is_overdue = |sample: &Sample| {
            let age = now - sample.heard_at;
            let missing = sample.offset.saturating_sub(offset);
            (age > MAX_LAG && missing > 0) || (age > CAUGHT_UP && missing > MAX_LAG_BYTES)
        };
        if self.lag.unreached.iter().any(is_overdue) {
            self.lag.current_as_of = None;
        }
        // Reaching these would prove nothing any more, so the queue holds a few seconds of pongs at most.
        self.lag.unreached.retain(|sample| now - sample.heard_at <= MAX_LAG);
    }

    /// Tells workers and peers of a new state, and hastens the measurement where a follower waits for it.
    pub(crate) fn pursue_completeness(&mut self) {
        let state = self.copy_state();
        if std::mem::replace(&mut self.announced_copy, state) != state {
            self.pending.view = true;
            self.pending.announce = true;
            if !self.me.is_primary() {
                info!("The state of this follower has changed: {}", state.describe());
            }
        }
        let Some(primary) = self.my_primary().filter(|_| self.is_linked()) else { return };
        let has_new_slots = self.lag.copied_slots.as_ref().is_none_or(|slots| *slots != primary.claim().slots);
        let is_barred =
            self.lag.passed.notices != self.replication.barriers.notices && !primary.says(|native| native.is_migrating);
        let is_outdated = self.age_of_copy().is_none_or(|age| age > CAUGHT_UP);
        let is_serving = primary.is_fine() && !primary.says(|native| native.loading || native.recovering);
        if is_serving && (is_outdated || has_new_slots || is_barred) {
            let (id, is_due) = (primary.id, self.now - primary.contact.pong_received >= PING_PAUSE);
            if self.lag.unreached.is_empty() && is_due {
                self.check_on(id);
            }
            if self.lag.unreached.front().is_none_or(|oldest| self.now - oldest.heard_at <= CAUGHT_UP) {
                self.wake_at(self.now + POLL);
            }
        }
    }

    /// The driver cannot write nodes.conf, and gives this node no input until it can.
    pub fn note_failed_save(&mut self) {
        self.cannot_save = true;
    }
}

impl Node {
    /// Whether clients that read from followers should be told of this one.
    pub(crate) fn serves_reads(&self) -> bool {
        match self.copy_state() {
            Some(state) => state.was_complete(),
            None => self.holding() > Holding::Nothing && !self.says(|native| native.loading),
        }
    }
}
