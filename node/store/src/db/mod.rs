//! One database's keys in one part: a table for each slot.

mod deadlines;
mod walks;

use slotwise_protocol::Slot;

use self::deadlines::Deadlines;
pub(crate) use self::walks::{Lane, Walks};
use crate::census::Census;
use crate::entry::Entry;
use crate::key::{Key, Millis, hash};
use crate::prefetch::{Hint, Stage};
use crate::relocation::Mover;
use crate::store::DbStats;
use crate::table::{Cursor, Table};
use crate::usage::Usage;
use crate::value::Value;

/// Every write goes through `insert`, `edit` or `remove`, which keep the counts and serve running snapshots.
/// Nothing here hides expired keys: whether one may be dropped is for the caller to say.
#[derive(Debug)]
pub struct Db {
    tables: Box<[Table]>,
    /// The part holds every 2ⁿ-th slot.
    stride_bits: u32,
    keys: Census,
    deadlines: Deadlines,
    pub(crate) walks: Walks,
}

impl Db {
    pub(crate) fn new(stride_bits: u32) -> Self {
        let slots = Slot::COUNT >> stride_bits;
        Self {
            tables: (0..slots).map(|_| Table::default()).collect(),
            stride_bits,
            keys: Census::new(slots),
            deadlines: Deadlines::new(slots),
            walks: Walks::new(slots),
        }
    }

    #[inline]
    fn index(&self, slot: Slot) -> usize {
        slot.index() >> self.stride_bits
    }

    /// The keys of a slot of this part.
    #[inline]
    pub fn slot(&self, slot: Slot) -> &Table {
        &self.tables[self.index(slot)]
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.slot(key.slot).get_hashed(key.bytes, key.hash)
    }

    /// As `get`, and records the use.
    #[inline(always)]
    pub fn touch(&mut self, key: Key<'_>, usage: Usage, now: Millis) -> Option<&Entry> {
        let entry = self.tables[self.index(key.slot)].get_mut_hashed(key.bytes, key.hash)?;
        usage.touch(entry, now);
        Some(entry)
    }

    /// Whether anything here has a deadline.
    #[inline]
    pub fn can_expire(&self) -> bool {
        self.deadlines.any()
    }

    /// Adds an entry made for this key, and returns the one that it replaces.
    #[inline]
    pub fn insert(&mut self, key: Key<'_>, mut entry: Entry) -> Option<Entry> {
        debug_assert_eq!(entry.key(), key.bytes);
        let former = self.remove(key);
        let index = self.index(key.slot);
        self.walks.admit(index, &mut entry);
        self.deadlines.add(index, &entry);
        self.keys.add(index, 1);
        self.tables[index].insert_absent(entry, key.hash);
        former
    }

    #[inline]
    pub fn edit<R>(&mut self, key: Key<'_>, edit: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let index = self.index(key.slot);
        let entry = self.tables[index].get_mut_hashed(key.bytes, key.hash)?;
        self.walks.preserve(index, entry);
        self.deadlines.remove(index, entry);
        let result = edit(entry);
        self.deadlines.add(index, entry);
        Some(result)
    }

    #[inline]
    pub fn remove(&mut self, key: Key<'_>) -> Option<Entry> {
        let index = self.index(key.slot);
        let mut entry = self.tables[index].remove_hashed(key.bytes, key.hash)?;
        self.walks.preserve(index, &mut entry);
        self.deadlines.remove(index, &entry);
        self.keys.add(index, -1);
        Some(entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter().flat_map(Table::iter)
    }

    pub fn random(&self) -> Option<&Entry> {
        self.tables[self.keys.draw()?].random()
    }

    pub fn random_with_deadline(&self) -> Option<&Entry> {
        self.tables[self.deadlines.keys.draw()?].random_where(Entry::has_deadline)
    }

    pub fn stats(&self) -> DbStats {
        DbStats {
            keys: self.keys.total(),
            expiring: self.deadlines.keys.total(),
            deadline_sum: self.deadlines.sum,
            with_inner_deadlines: self.deadlines.inner,
        }
    }

    /// What a lookup reads before its first [`Stage`].
    #[inline]
    pub fn table_hint(&self, key: Key<'_>) -> Option<Hint> {
        Hint::at(self.slot(key.slot))
    }

    #[inline]
    pub fn key_hint(&self, key: Key<'_>, stage: Stage) -> Option<Hint> {
        self.slot(key.slot).hint(key.hash, stage)
    }

    /// The same for a field or member of the key's value, if that is a large hash, set or sorted set.
    #[inline]
    pub fn member_hint(&self, key: Key<'_>, member: &[u8], stage: Stage) -> Option<Hint> {
        match self.get(key)?.shared()? {
            Value::Hash(fields) => fields.table()?.hint(hash(member), stage),
            Value::Set(members) => members.table()?.hint(hash(member), stage),
            Value::SortedSet(members) => members.hint(hash(member), stage),
            Value::String(_) | Value::List(_) | Value::Stream(_) => None,
        }
    }

    /// Offers some of a slot's blocks to the mover, and returns where to go on. No key or value changes.
    pub fn relocate(&mut self, slot: Slot, cursor: Cursor, mover: &mut impl Mover) -> Option<Cursor> {
        self.tables[self.index(slot)].relocate(cursor, mover)
    }
}
