//! Finding expired keys without an index of them.
//!
//! Each slot remembers only a time before which nothing in it expires. A sweep skips the slots whose time has not
//! come, and in the others reads only the entries that can expire.

use super::Db;
use crate::census::Census;
use crate::entry::Entry;
use crate::key::Millis;
use crate::table::Cursor;

#[derive(Debug)]
pub(super) struct Deadlines {
    pub keys: Census,
    pub sum: i128,
    /// The entries with a deadline inside their value.
    pub inner: usize,
    /// The entries with a deadline of their own or inside their value.
    can_expire: usize,
    /// By slot; empty until the first deadline.
    earliest: Vec<Millis>,
    slots: usize,
    sweep: (usize, Cursor),
}

impl Deadlines {
    pub fn new(slots: usize) -> Self {
        Self {
            keys: Census::new(slots),
            sum: 0,
            inner: 0,
            can_expire: 0,
            earliest: Vec::new(),
            slots,
            sweep: (0, Cursor::START),
        }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.can_expire > 0
    }

    #[inline]
    pub fn add(&mut self, index: usize, entry: &Entry) {
        if entry.can_expire() {
            self.count(index, entry, 1);
            self.earliest.resize(self.slots, Millis::MAX);
            self.earliest[index] = self.earliest[index].min(entry.next_expiry().unwrap_or(Millis::MAX));
        }
    }

    #[inline]
    pub fn remove(&mut self, index: usize, entry: &Entry) {
        if entry.can_expire() {
            self.count(index, entry, -1);
        }
    }

    fn count(&mut self, index: usize, entry: &Entry, change: isize) {
        self.can_expire = self.can_expire.strict_add_signed(change);
        if entry.inner_deadline().is_some() {
            self.inner = self.inner.strict_add_signed(change);
        }
        if let Some(deadline) = entry.deadline() {
            self.keys.add(index, change);
            self.sum += i128::from(deadline) * change as i128;
        }
    }
}

impl Db {
    /// Goes on looking for keys that are past a deadline, their own or an inner one, through about `count` entries.
    /// The caller must remove or edit each key found. Returns how many entries that can expire it read, or `None` when
    /// a whole round found no slot whose time has come.
    /// It passes over the slots that `is_spared` picks by their place in the part.
    pub fn sweep(
        &mut self,
        now: Millis,
        count: usize,
        is_spared: impl Fn(usize) -> bool,
        mut found: impl FnMut(&[u8]),
    ) -> Option<usize> {
        let Deadlines { earliest, sweep: (index, cursor), can_expire: 1.., .. } = &mut self.deadlines else {
            return None;
        };
        if *cursor != Cursor::START && is_spared(*index) {
            (earliest[*index], *cursor) = (Millis::MIN, Cursor::START);
        }
        if *cursor == Cursor::START {
            *index =
                (*index..earliest.len()).chain(0..*index).find(|&index| earliest[index] < now && !is_spared(index))?;
            earliest[*index] = Millis::MAX;
        }
        let mut read = 0;
        let next = self.tables[*index].scan(*cursor, count, |entry| {
            let Some(deadline) = entry.next_expiry() else { return };
            read += 1;
            if deadline < now { found(entry.key()) } else { earliest[*index] = earliest[*index].min(deadline) }
        });
        *cursor = next.unwrap_or(Cursor::START);
        if next.is_none() {
            *index = (*index + 1) % earliest.len();
        }
        Some(read)
    }
}
