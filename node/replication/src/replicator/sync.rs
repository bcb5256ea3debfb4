//! Both ends of a link between a follower and its primary: who may sync, and whether that takes a snapshot.

use std::ops::RangeInclusive;

use super::{Primary, Replicator};
use crate::{Millis, Offset, Refusal, ReplicationId};

/// A follower's view of its primary.
#[derive(Clone, Debug)]
pub struct Upstream {
    pub primary: Primary,
    pub link: Link,
    /// When the link last ceased to be up. `None` if the data has yet to be that of this primary.
    pub(super) lost_at: Option<Millis>,
    heard_at: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// It waits for the next attempt.
    Down,
    Connecting,
    Handshake,
    /// A full sync: how many bytes have come, of how many if that is known.
    Syncing {
        received: u64,
        total: Option<u64>,
    },
    Up,
}

/// How a follower is brought up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncKind {
    /// It is sent the log from this offset on.
    Partial(Offset),
    /// It is sent a snapshot first. There is no refusal if it did not ask to resume.
    Full(Option<Refusal>),
}

/// Why a follower may not sync at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// The cluster has not cleared it.
    Barred,
    /// This node is a follower itself, and its data may be about to be replaced.
    NoLinkToPrimary,
}

impl Upstream {
    pub(super) fn new(primary: Primary, now: Millis) -> Self {
        Self { primary, link: Link::Down, lost_at: None, heard_at: now }
    }

    pub(super) fn has_synced(&self) -> bool {
        self.link == Link::Up || self.lost_at.is_some()
    }

    pub(super) fn set_link(&mut self, link: Link, now: Millis) {
        if self.link == Link::Up {
            self.lost_at = Some(now);
        }
        self.link = link;
    }

    /// How long the link has been down: zero while it is up, and `None` if it has never been.
    pub fn down_for(&self, now: Millis) -> Option<Millis> {
        if self.link == Link::Up { Some(0) } else { self.lost_at.map(|at| now.saturating_sub(at)) }
    }

    /// How long nothing has come from the primary.
    pub fn silent_for(&self, now: Millis) -> Millis {
        now.saturating_sub(self.heard_at)
    }

    /// Whether the node that answers at the primary's address with this id is the primary. Addresses are reused, and a
    /// sync from whoever has this one now would replace the shard's data.
    pub fn is_answered_by(&self, id: &[u8]) -> bool {
        self.primary.id.is_none_or(|expected| expected.as_bytes() == id)
    }
}

impl Replicator {
    /// Returns the state that the link had.
    pub fn set_link(&mut self, link: Link, now: Millis) -> Link {
        let upstream = self.upstream.as_mut().expect("only a follower has a link");
        assert!(link != Link::Up || !self.has_diverged, "a diverged follower has linked without a full sync");
        let before = upstream.link;
        upstream.set_link(link, now);
        before
    }

    /// This many bytes have come from the primary.
    pub fn note_input(&mut self, bytes: u64, now: Millis) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.heard_at = now;
        if let Link::Syncing { received, .. } = &mut upstream.link {
            *received += bytes;
        }
    }

    /// The primary's stream was not RESP.
    pub fn note_damaged_stream(&mut self) {
        self.needs_full_sync = true;
    }

    /// The id under which a follower asks to go on from its log's end. `None` asks for a full sync.
    pub fn resumable_id(&self, is_logging: bool) -> Option<ReplicationId> {
        self.history.claim().filter(|_| is_logging && !self.needs_full_sync && !self.has_diverged)
    }

    /// The primary goes on from `end`, under this id.
    pub fn resume(&mut self, id: ReplicationId, end: Offset) {
        assert!(!self.has_diverged, "a diverged follower has resumed");
        self.change_history(|history| history.continue_as(id, end));
    }

    /// Whether a primary must log something, if only a `PING`, before it gives out its data.
    ///
    /// Copies are compared by their offsets, but writes move the offset only while the log is kept. A cache is filled,
    /// and then gets its first follower, which holds all the keys at offset 0. If the primary now restarted empty, the
    /// two would look equal, and the follower would be wiped.
    pub fn must_advance_log(&self, end: Offset, is_logging: bool) -> bool {
        self.upstream.is_none() && (!is_logging || end == Offset(0))
    }

    /// Decides on a follower's request to sync.
    ///
    /// `position` is where the follower asks to go on from, and `backlog` the offsets that the log still has, if it is
    /// kept. `is_cleared` is the cluster's leave: a primary that may have lost data must not pass that loss on.
    pub fn admit(
        &mut self,
        position: Option<(ReplicationId, Offset)>,
        backlog: Option<RangeInclusive<Offset>>,
        is_cleared: bool,
    ) -> Result<SyncKind, Denial> {
        if !is_cleared {
            return Err(Denial::Barred);
        } else if self.upstream.as_ref().is_some_and(|upstream| upstream.link != Link::Up) || self.has_diverged {
            return Err(Denial::NoLinkToPrimary);
        }
        self.history.share();
        let Some((id, offset)) = position else { return Ok(SyncKind::Full(None)) };
        let verdict = backlog.ok_or(Refusal::OtherHistory).and_then(|kept| self.history.admits(id, offset, kept));
        Ok(verdict.map_or_else(|refusal| SyncKind::Full(Some(refusal)), |()| SyncKind::Partial(offset)))
    }
}
