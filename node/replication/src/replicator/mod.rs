//! The state of a node's replication, and the changes of its role and of its data.

mod sync;
#[cfg(test)]
mod tests;

use slotwise_protocol::{CopyState, NodeId, Slot, SlotSet};

pub use self::sync::{Denial, Link, SyncKind, Upstream};
use crate::barrier::Raised;
use crate::{
    ALL_COMMITTED, Barriers, Commit, CommitRule, Durability, History, Millis, Offset, PauseId, ReplicationId, Status,
};

/// One node's part in replication.
///
/// The role, the data and the replication id change only while no command runs, so that the data is exactly that of the
/// log's end. Methods that change them take that offset as `end`, and an id that no node has had as `fresh_id`.
#[derive(Debug)]
pub struct Replicator {
    history: History,
    /// `None` on a primary.
    upstream: Option<Upstream>,
    role_changes: u64,
    /// The data lacks a write of the primary, and only a full sync can mend that.
    has_diverged: bool,
    /// Resuming would bring the same damaged bytes again.
    needs_full_sync: bool,
    rule: CommitRule,
    commit: Commit,
    barriers: Raised,
    effects: Vec<Effect>,
}

/// The node that a follower copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    /// `None` outside a cluster.
    pub id: Option<NodeId>,
    /// Its host and client port. In a cluster it has none while they are not known, or while it may not be copied.
    pub address: Option<(String, u16)>,
}

/// Something for the driver to do, before any command runs again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Close the links of this node's followers. They would count the next bytes under the old replication id, and
    /// learn the new one as they resume.
    CloseFollowerLinks,
    /// Empty the log, and go on from this offset.
    RestartLog(Offset),
    /// Record in the AOF that the log goes on under another replication id.
    RecordId,
    /// Write the AOF anew, since replaying it would not give the data in memory.
    RewriteAof,
}

impl Replicator {
    /// A primary with no data.
    pub fn new(fresh_id: ReplicationId) -> Self {
        Self {
            history: History::fresh(fresh_id),
            upstream: None,
            role_changes: 0,
            has_diverged: false,
            needs_full_sync: false,
            rule: CommitRule::default(),
            commit: Commit::default(),
            barriers: Raised::default(),
            effects: Vec::new(),
        }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// `None` on a primary.
    pub fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_ref()
    }

    /// Counts the changes of role or of primary. A link applies nothing once this differs from when it was opened.
    pub fn role_changes(&self) -> u64 {
        self.role_changes
    }

    /// The generation of the data.
    pub fn generation(&self) -> u32 {
        self.history.id().generation()
    }

    pub fn commit(&self) -> Commit {
        self.commit
    }

    pub fn barriers(&self) -> Barriers {
        self.barriers.latest
    }

    /// Returns what is to be done, in order.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Follows this primary, and says whether that is a change. The data stays until the primary's has arrived.
    pub fn follow(&mut self, primary: Primary, end: Offset, now: Millis) -> bool {
        match &mut self.upstream {
            Some(upstream) if upstream.primary == primary => return false,
            // The same node has a new address, so what was copied from it is still its data.
            Some(upstream) if primary.id.is_some() && upstream.primary.id == primary.id => {
                upstream.set_link(Link::Down, now);
                upstream.primary = primary;
            }
            Some(upstream) => *upstream = Upstream::new(primary, now),
            None => {
                self.upstream = Some(Upstream::new(primary, now));
                self.change_history(|history| history.retreat(end));
                if self.commit.offset < end {
                    self.abandon_uncommitted();
                }
            }
        }
        self.role_changes += 1;
        true
    }

    /// Becomes a primary, and says whether that is a change. Its writes from now on are of this generation, which is 0
    /// outside a cluster.
    pub fn lead(&mut self, end: Offset, generation: u32, fresh_id: ReplicationId) -> bool {
        let fresh_id = fresh_id.in_generation(generation);
        if self.upstream.take().is_none() {
            if generation > self.generation() {
                self.change_history(|history| history.branch_again(fresh_id, end));
            }
            return false;
        }
        self.role_changes += 1;
        self.needs_full_sync = false;
        self.change_history(|history| history.branch(fresh_id, end));
        if std::mem::take(&mut self.has_diverged) {
            // A transaction that failed half-way is in memory, and not in the log.
            self.effects.push(Effect::RewriteAof);
        }
        true
    }

    /// The data is now that of the node's own files, which end at this position.
    pub fn restore(&mut self, id: ReplicationId, offset: Offset, fresh_id: ReplicationId) {
        self.replace_data(History::inherited(id), offset, fresh_id);
    }

    /// The node has given its data up, to make room for a primary's snapshot.
    pub fn discard(&mut self, fresh_id: ReplicationId) {
        self.replace_data(History::fresh(fresh_id), Offset(0), fresh_id);
        if let Some(upstream) = &mut self.upstream {
            upstream.lost_at = None;
        }
    }

    /// The data is now a primary's snapshot of this position. `role_changes` is the count from when it was asked for.
    pub fn install(
        &mut self,
        id: ReplicationId,
        offset: Offset,
        role_changes: u64,
        fresh_id: ReplicationId,
        now: Millis,
    ) {
        self.replace_data(History::inherited(id), offset, fresh_id);
        // It holds this primary's data from now on, even if the link never comes up.
        if let Some(upstream) = self.upstream.as_mut().filter(|_| role_changes == self.role_changes) {
            upstream.lost_at = Some(now);
        }
        self.has_diverged = false;
        self.needs_full_sync = false;
    }

    /// A primary branches even after an orderly stop: its files may be a backup, or may have been started from before,
    /// and then another node holds other writes under the same id and offsets.
    fn replace_data(&mut self, history: History, offset: Offset, fresh_id: ReplicationId) {
        let generation = self.generation().max(history.id().generation());
        self.history = history;
        if self.upstream.is_none() {
            self.history.branch(fresh_id.in_generation(generation), offset);
        }
        self.effects.extend([Effect::CloseFollowerLinks, Effect::RestartLog(offset)]);
        self.barriers.raise_for_all();
        self.abandon_uncommitted();
        if self.rule == CommitRule::Undecided {
            self.commit.offset = Offset(0);
        }
    }

    /// A write of the primary could not be run here, and has not been logged. The driver applies nothing after it.
    ///
    /// Going on would give a copy that looks current and silently lacks a write. So the files stay an exact, older
    /// copy, and the node takes a replication id that no primary knows. Only a full sync then gets it going again, also
    /// after a restart, since the id is in the files.
    pub fn diverge(&mut self, fresh_id: ReplicationId) {
        self.has_diverged = true;
        self.barriers.raise_for_all();
        let fresh_id = fresh_id.in_generation(self.generation());
        self.change_history(|history| *history = History::fresh(fresh_id));
    }

    /// The log is no longer kept. Writes then leave the offset where it is, so the old id would come to name other
    /// data.
    pub fn stop_logging(&mut self, end: Offset, fresh_id: ReplicationId) {
        assert!(self.upstream.is_none(), "a follower's log is its primary's stream, and cannot stop");
        self.history = History::fresh(fresh_id.in_generation(self.generation()));
        self.effects.extend([Effect::CloseFollowerLinks, Effect::RestartLog(end)]);
    }

    fn change_history(&mut self, change: impl FnOnce(&mut History)) {
        let before = self.history.id();
        change(&mut self.history);
        if self.history.id() != before {
            self.effects.extend([Effect::CloseFollowerLinks, Effect::RecordId]);
        }
    }

    /// Sets whom writes wait for. Those up to `end` that have passed under the old rule stay committed.
    pub fn set_commit_rule(&mut self, rule: CommitRule, end: Offset, reports: &[(NodeId, Offset)]) {
        if self.commit.offset == ALL_COMMITTED {
            self.commit.offset = end;
        }
        self.rule = rule;
        self.count_reports(reports);
    }

    /// Moves the commit offset on. `reports` has what each follower with a link holds.
    pub fn count_reports(&mut self, reports: &[(NodeId, Offset)]) {
        self.commit.offset = self.commit.offset.max(self.rule.committed_by(reports));
    }

    /// Adopts the commit offset that the primary sent. A follower that has just been promoted ignores it, because it
    /// now computes its own.
    pub fn learn_commit(&mut self, offset: Offset) {
        if self.rule == CommitRule::Undecided {
            self.commit.offset = offset;
        }
    }

    /// No write that is not committed yet will ever count as committed. Neither a reply nor `MOVED` would be true of
    /// such a write, since a successor may or may not have it, so the driver closes the connections that wait.
    pub fn abandon_uncommitted(&mut self) {
        self.commit.rollbacks += 1;
    }

    /// The stream holds a deletion notice for these slots, which ends at `offset`.
    pub fn note_deletions(&mut self, slots: &SlotSet, offset: Offset) {
        self.barriers.raise_for(slots, offset);
    }

    /// Whether readers of the slot must be redirected, under a routing table that has `passed` these barriers.
    pub fn blocks_reads(&self, slot: Slot, passed: &Barriers) -> bool {
        self.barriers.blocks(slot, passed)
    }

    /// `last_write` is where the log's last write ends.
    pub fn status(
        &self,
        end: Offset,
        last_write: Offset,
        durability: &Durability,
        is_loading: bool,
        paused: Option<PauseId>,
    ) -> Status {
        let synced = self.upstream.as_ref().filter(|upstream| upstream.has_synced());
        Status {
            offset: end.0,
            generation: self.generation(),
            sendable: if durability.is_failing { end.min(durability.readable()).0 } else { end.0 },
            last_write: last_write.min(durability.readable()).0,
            files_match: durability.files_match(),
            held: durability.held(end).filter(|_| !self.has_diverged).map(|held| held.0),
            synced_with: synced.and_then(|upstream| upstream.primary.id),
            linked: synced.is_some_and(|upstream| upstream.link == Link::Up),
            copy: self.copy_state(durability, is_loading),
            barriers: self.barriers.latest,
            paused,
        }
    }

    /// All that a node can tell of its copy by itself. How far a follower is behind shows only on the cluster bus, so
    /// the cluster protocol adds that.
    fn copy_state(&self, durability: &Durability, is_loading: bool) -> CopyState {
        match &self.upstream {
            _ if is_loading => CopyState::Loading,
            None => CopyState::Complete,
            Some(_) if self.has_diverged => CopyState::Diverged,
            Some(_) if !durability.keeps_up() => CopyState::NotPersisted,
            Some(upstream) if !upstream.has_synced() => CopyState::NotSynced,
            Some(upstream) if upstream.link != Link::Up => CopyState::Disconnected,
            Some(_) => CopyState::Complete,
        }
    }
}
