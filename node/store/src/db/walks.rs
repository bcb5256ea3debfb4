//! What a database owes to running snapshots.
//!
//! Each snapshot has a lane: one bit in every entry and in every slot. An entry is owed to the snapshot while its bit
//! differs from its slot's. So flipping the slots' bits starts a snapshot without touching an entry; the walk or a
//! write, whichever comes first, hands the entry over and evens its bit; and new entries start even.

use std::sync::Arc;

use super::Db;
use crate::entry::Entry;
use crate::holds::{Forecast, is_large};
use crate::key::{DbIndex, Key};
use crate::snapshot::{BATCH_BYTES, Inbox, MAX_SNAPSHOTS};
use crate::table::Cursor;

/// A number below `MAX_SNAPSHOTS`.
pub(crate) type Lane = usize;

#[derive(Debug)]
pub(crate) struct Walks {
    marks: Box<[u8]>,
    lanes: [Option<Walk>; MAX_SNAPSHOTS],
}

#[derive(Debug)]
struct Walk {
    inbox: Arc<Inbox>,
    /// The database's number when the snapshot began. `SWAPDB` may have changed it since.
    db: DbIndex,
    /// The indexes of the slots still to walk, the current one last.
    slots: Vec<u16>,
    cursor: Cursor,
}

impl Walks {
    pub(super) fn new(slots: usize) -> Self {
        Self { marks: vec![0; slots].into(), lanes: Default::default() }
    }

    pub fn owes(&self, lane: Lane) -> bool {
        self.lanes[lane].is_some()
    }

    pub fn owes_any(&self) -> bool {
        self.lanes.iter().any(Option::is_some)
    }

    #[inline]
    pub(super) fn admit(&self, index: usize, entry: &mut Entry) {
        entry.set_marks(self.marks[index]);
    }

    /// Hands the entry as it is now to the snapshots that have not had it yet.
    #[inline]
    pub(super) fn preserve(&self, index: usize, entry: &mut Entry) {
        let owed = entry.marks() ^ self.marks[index];
        if owed != 0 {
            self.hand_over(owed, entry);
            entry.set_marks(self.marks[index]);
        }
    }

    #[cold]
    fn hand_over(&self, owed: u8, entry: &Entry) {
        for lane in (0..MAX_SNAPSHOTS).filter(|lane| owed & 1 << lane != 0) {
            let walk = self.lanes[lane].as_ref().expect("an entry is owed only to a running walk");
            walk.inbox.put(walk.db, entry);
        }
    }
}

impl Db {
    /// Whether an edit of up to `writes` elements of the key's value must wait, because it would copy too much of a
    /// large value that a snapshot needs. If so, the snapshots write that value next, and the caller asks again after
    /// a moment without its locks. One forecast serves all the edits that are to run under one hold of the locks.
    #[inline]
    pub fn must_wait_to_edit(&mut self, key: Key<'_>, writes: usize, forecast: &mut Forecast) -> bool {
        let index = self.index(key.slot);
        let entry = self.tables[index].get_mut_hashed(key.bytes, key.hash);
        let Some(entry) = entry.filter(|entry| is_large(entry)) else { return false };
        let (totals, is_owed) = (self.meter.totals(), entry.marks() != self.walks.marks[index]);
        let must_wait = totals.holds.is_too_costly(entry, is_owed, writes, forecast, totals.bytes());
        if must_wait {
            self.walks.preserve(index, entry);
            totals.holds.hurry(entry);
        }
        must_wait
    }

    /// Starts to owe the slots with the chosen indexes.
    pub(crate) fn start_walk(&mut self, lane: Lane, db: DbIndex, inbox: &Arc<Inbox>, chosen: impl Fn(usize) -> bool) {
        let slots = (0..self.tables.len()).rev().filter(|&index| !self.tables[index].is_empty() && chosen(index));
        let slots: Vec<_> = slots.map(|index| index as u16).collect();
        slots.iter().for_each(|&index| self.walks.marks[usize::from(index)] ^= 1 << lane);
        self.walks.lanes[lane] = Some(Walk { inbox: inbox.clone(), db, slots, cursor: Cursor::START });
    }

    /// Walks a little further, and hands over what is still owed there.
    pub(crate) fn walk(&mut self, lane: Lane, count: usize, mut take: impl FnMut(DbIndex, &Entry)) {
        let Some(walk) = &mut self.walks.lanes[lane] else { return };
        let Some(index) = walk.slots.last().copied().map(usize::from) else { return self.walks.lanes[lane] = None };
        let marks = self.walks.marks[index];
        let table = &mut self.tables[index];
        let count = (BATCH_BYTES * table.len() / table.memory().max(1)).clamp(1, count);
        let next = table.scan_mut(walk.cursor, count, |entry| {
            if (entry.marks() ^ marks) & 1 << lane != 0 {
                entry.set_marks(entry.marks() ^ 1 << lane);
                take(walk.db, entry);
            }
        });
        walk.cursor = next.unwrap_or(Cursor::START);
        if next.is_none() {
            walk.slots.pop();
        }
    }
}
