//! Stray keys: those of slots that this node's shard has lost to another.
//!
//! A primary deletes them at once. A follower waits for its primary's deletions, but may be elected before they arrive,
//! or may have missed the move altogether. The keys would then stay for good: they would count twice in a backup, and
//! come back to life if the slot returned. So every node keeps the lost slots in nodes.conf until it knows that their
//! keys are gone, and deletes them itself whenever it is a primary.
//!
//! Other keys outside the shard's slots are never deleted. They may be the only copy of what a move key by key has
//! brought.

use slotwise_protocol::SlotSet;
use tracing::{info, warn};

use crate::node::Slots;
use crate::{Cluster, Effect};

#[derive(Default)]
pub(crate) struct Strays {
    /// The lost slots that may still have keys here.
    pub slots: Slots,
    /// The server has been told to delete them.
    is_deleting: bool,
}

impl Cluster {
    pub(crate) fn note_lost_slots(&mut self, lost: &SlotSet) {
        self.strays = Strays { slots: self.strays.slots.set.union(lost).into(), is_deleting: false };
        self.changed();
    }

    /// The server has carried out [`Effect::DropKeys`] for these slots, and the deletions end here in the log.
    pub fn keys_dropped(&mut self, slots: &SlotSet, offset: u64) {
        if self.me.is_primary() && self.strays.is_deleting {
            self.note_logged(offset);
            self.forget_strays(slots);
        }
    }

    /// This follower has all the log of a moment at which its primary owned these slots, and had no stray keys.
    pub(crate) fn note_deletions_copied(&mut self, owned: &SlotSet) {
        if self.strays.slots.count > 0 {
            self.forget_strays(&self.strays.slots.set.difference(owned));
        }
    }

    pub(crate) fn forget_strays(&mut self, slots: &SlotSet) {
        if self.strays.slots.count > 0 && self.strays.slots.set.overlaps(slots) {
            self.strays.slots = self.strays.slots.set.difference(slots).into();
            self.pending.save = true;
            self.pending.announce |= self.me.is_primary();
        }
    }

    /// Returns the deletion that is due. A restarted primary waits, since a follower may be about to take over.
    pub(crate) fn pursue_strays(&mut self) -> Option<Effect> {
        if self.strays.slots.count == 0 {
            return None;
        }
        self.forget_strays(&self.head_of(&self.me).slots.set.clone());
        let may_delete = self.me.is_primary() && !self.loading && !self.is_recovering() && self.strays.slots.count > 0;
        let was_deleting = std::mem::replace(&mut self.strays.is_deleting, may_delete);
        (may_delete && !was_deleting).then(|| Effect::DropKeys(Box::new(SlotSet::clone(&self.strays.slots.set))))
    }

    /// At a primary's start: a slot with keys that nothing explains is taken if it is free, and else left open.
    pub(crate) fn account_for(&mut self, occupied: &SlotSet) {
        let explained = self.me.slots.set.union(&self.moves.recorded()).union(&self.strays.slots.set);
        let mut free = SlotSet::new();
        for slot in occupied.difference(&explained).iter() {
            match self.owner_of(slot).map(|owner| owner.id) {
                _ if self.importing.contains_key(&slot) => {}
                Some(owner) => {
                    warn!("There are keys of slot {slot} here, which belongs to {owner}. It is marked as importing");
                    self.importing.insert(slot, owner);
                }
                None => free.extend([slot]),
            }
        }
        if !free.is_empty() {
            info!("Taking {} unassigned slots that have keys here", free.len());
            self.assign(&free, Some(self.me.id));
        }
    }
}
