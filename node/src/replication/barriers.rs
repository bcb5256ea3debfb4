//! Both ends of a deletion notice, which keeps a follower's readers from slots that are being emptied.

use std::sync::atomic::Ordering;

use slotwise_protocol::{Slot, SlotSet};
use slotwise_replication::{Barriers, Offset, deletion_notice};

use super::Replication;
use crate::conditions::Conditions;
use crate::server::Server;

impl Server {
    /// Warns the followers that keys of these slots are about to be deleted, because another shard has them. The caller
    /// holds a lock of the store.
    pub fn announce_deletions(&self, slots: &SlotSet) {
        if self.log.is_active() && !self.conditions.get().contains(Conditions::FOLLOWER) {
            self.log.append_encoded(&deletion_notice(slots));
        }
    }
}

impl Replication {
    /// The primary's stream holds such a warning, which ends at `offset`.
    pub(super) fn note_deletions(&self, server: &Server, slots: &SlotSet, offset: Offset) {
        let mut state = self.state.lock();
        state.replicator.note_deletions(slots, offset);
        self.barriers_raised.store(state.replicator.barriers().count(), Ordering::Release);
        server.cluster.get().inspect(|cluster| cluster.bus.look());
    }

    /// Whether readers of the slot must be redirected, under a view that has `passed` these barriers. The caller holds
    /// the lock of the slot, so no deletion comes between the answer and the read.
    pub fn blocks_reads(&self, slot: Slot, passed: &Barriers) -> bool {
        self.barriers_raised.load(Ordering::Acquire) != passed.count()
            && self.state.lock().replicator.blocks_reads(slot, passed)
    }
}
