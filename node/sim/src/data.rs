//! A node's keys, as the log of the writes that made them. An offset counts entries.

use std::collections::BTreeSet;

use slotwise_cluster::Millis;
use slotwise_protocol::{Slot, SlotSet};
use slotwise_replication::{Offset, ReplicationId};

/// Each busy slot has this key from the start, and no client deletes it.
pub const PERMANENT_KEY: u64 = 0;
const BUSY_SLOTS: usize = 16;
const BUSY_STEP: usize = Slot::COUNT / BUSY_SLOTS;

/// The slots that clients write to: a few in each shard.
pub fn busy_slots() -> impl Iterator<Item = Slot> {
    (0..BUSY_SLOTS).filter_map(|number| Slot::new(number * BUSY_STEP))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Put(Slot, u64),
    /// Deletes every key of the slot.
    Drop(Slot),
    /// A deletion notice.
    Notice(Slot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// No two entries have one number, so two logs that share an entry share all before it.
    serial: u64,
    pub operation: Operation,
    /// The replication id that it was written under, and when.
    pub history: ReplicationId,
    pub at: Millis,
    /// A bit for each busy slot that has its permanent key once this entry is applied.
    permanent: u16,
}

#[derive(Clone, Debug, Default)]
pub struct Log(pub(crate) Vec<Entry>);

impl Log {
    pub fn end(&self) -> Offset {
        Offset(self.0.len() as u64)
    }

    pub(crate) fn push(&mut self, serial: u64, operation: Operation, history: ReplicationId, at: Millis) {
        let before = self.0.last().map_or(0, |last| last.permanent);
        let permanent = match operation {
            Operation::Put(slot, PERMANENT_KEY) => before | bit(slot),
            Operation::Drop(slot) => before & !bit(slot),
            _ => before,
        };
        self.0.push(Entry { serial, operation, history, at, permanent });
    }

    pub fn is_prefix_of(&self, other: &Self) -> bool {
        self.0.last().is_none_or(|last| other.0.get(self.0.len() - 1) == Some(last))
    }

    pub fn is_copy_of(&self, other: &Self) -> bool {
        self.0.last() == other.0.last()
    }

    pub fn has_permanent_key(&self, slot: Slot) -> bool {
        self.0.last().is_some_and(|last| last.permanent & bit(slot) != 0)
    }

    pub fn keys(&self) -> BTreeSet<(Slot, u64)> {
        let mut keys = BTreeSet::new();
        for entry in &self.0 {
            match entry.operation {
                Operation::Put(slot, key) => _ = keys.insert((slot, key)),
                Operation::Drop(dropped) => keys.retain(|(slot, _)| *slot != dropped),
                Operation::Notice(_) => {}
            }
        }
        keys
    }

    pub fn occupied(&self) -> SlotSet {
        let mut occupied = SlotSet::new();
        for entry in &self.0 {
            match entry.operation {
                Operation::Put(slot, _) => _ = occupied.insert(slot),
                Operation::Drop(slot) => _ = occupied.remove(slot),
                Operation::Notice(_) => {}
            }
        }
        occupied
    }
}

fn bit(slot: Slot) -> u16 {
    if slot.index().is_multiple_of(BUSY_STEP) { 1 << (slot.index() / BUSY_STEP) } else { 0 }
}
