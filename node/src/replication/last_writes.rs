//! Where in the log each slot was last written, so that under `write-ack replica` a read waits only for the writes that
//! it could have seen.
//!
//! An offset is noted, and looked up, under the lock of the slot's keys. One that is too high only makes a reader wait.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slotwise_commands::Args;
use slotwise_protocol::Slot;
use slotwise_replication::Offset;
use slotwise_store::Key;

use crate::call::{Request, Scope};
use crate::table::Row;

/// Stands for the end of the log, wherever that is when the reply is about to leave.
pub const WHOLE_LOG: Offset = Offset(u64::MAX);

/// The keys that a command, a transaction or a script has used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    /// None, as far as any command has said. A write with this reach counts as one to any slot.
    #[default]
    NoSlot,
    Slot(Slot),
    AnySlot,
}

impl Reach {
    /// `key` is the command's only key, if that is known already.
    #[inline]
    pub fn of(row: &'static Row, args: &Args, key: Option<Key>) -> Self {
        let scope = Scope::of_request(row, Request { args, row: Some(row), key });
        scope.lone_slot().map_or(Self::AnySlot, Self::Slot)
    }

    #[inline]
    pub fn add(&mut self, other: Self) {
        if other != Self::NoSlot {
            *self = if *self == Self::NoSlot || *self == other { other } else { Self::AnySlot };
        }
    }
}

#[derive(Default)]
pub struct LastWrites {
    /// It takes 128 kB, so it is made at the first write.
    by_slot: OnceLock<Box<[AtomicU64]>>,
    /// The last write that may have been to any slot.
    to_any_slot: AtomicU64,
}

impl LastWrites {
    #[inline]
    pub fn note(&self, reach: Reach, Offset(end): Offset) {
        match reach {
            Reach::Slot(slot) => {
                let by_slot = self.by_slot.get_or_init(|| Slot::all().map(|_| AtomicU64::new(0)).collect());
                by_slot[slot.index()].store(end, Relaxed);
            }
            Reach::NoSlot | Reach::AnySlot => _ = self.to_any_slot.fetch_max(end, Relaxed),
        }
    }

    /// The end of the last write that a command with this reach could have seen.
    #[inline]
    pub fn seen_by(&self, reach: Reach) -> Offset {
        let own = match reach {
            Reach::NoSlot => 0,
            Reach::Slot(slot) => self.by_slot.get().map_or(0, |by_slot| by_slot[slot.index()].load(Relaxed)),
            Reach::AnySlot => return WHOLE_LOG,
        };
        Offset(own.max(self.to_any_slot.load(Relaxed)))
    }

    /// The data has been replaced by a snapshot from this offset. The caller holds every part of the store.
    pub fn restart_at(&self, Offset(offset): Offset) {
        self.by_slot.get().into_iter().flatten().for_each(|last| last.store(0, Relaxed));
        self.to_any_slot.store(offset, Relaxed);
    }
}
