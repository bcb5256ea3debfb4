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
use crate::relocation::{Mover, Progress};
use crate::store::DbStats;
use crate::table::{Cursor, Table};
use crate::totals::{Among, Meter};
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
    pub(crate) meter: Meter,
}

impl Db {
    pub(crate) fn new(stride_bits: u32, meter: Meter) -> Self {
        let slots = Slot::COUNT >> stride_bits;
        let mut db = Self {
            tables: (0..slots).map(|_| Table::default()).collect(),
            stride_bits,
            keys: Census::new(slots),
            deadlines: Deadlines::new(slots),
            walks: Walks::new(slots),
            meter,
        };
        db.meter.add_fixed(db.fixed_bytes());
        db
    }

    /// What it takes with no key: for each slot a table, two counts and the snapshots' marks.
    pub(crate) fn fixed_bytes(&self) -> usize {
        size_of::<Self>() + self.tables.len() * (size_of::<Table>() + 2 * size_of::<usize>() + 1)
    }

    /// The bytes that the keys of a slot of this part take, with their values and their table.
    #[inline]
    pub fn slot_bytes(&self, slot: Slot) -> usize {
        self.slot(slot).memory()
    }

    /// Brings the store's totals up to date after a change to a slot that took `before` bytes.
    #[inline(always)]
    fn account(&mut self, index: usize, before: usize) {
        self.meter.resize(before, self.tables[index].memory());
        self.meter.set_keys([self.keys.total(), self.deadlines.keys.total()]);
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
        self.meter.totals().holds.before_insertion(&entry);
        self.deadlines.add(index, &entry);
        self.keys.add(index, 1);
        let before = self.tables[index].memory();
        self.tables[index].insert_absent(entry, key.hash);
        self.account(index, before);
        former
    }

    #[inline]
    pub fn edit<R>(&mut self, key: Key<'_>, edit: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let index = self.index(key.slot);
        let before = self.tables[index].memory();
        let result = self.tables[index].edit_hashed(key.bytes, key.hash, |entry| {
            self.walks.preserve(index, entry);
            self.deadlines.remove(index, entry);
            let totals = self.meter.totals();
            let held = totals.holds.before_edit(entry);
            let result = edit(entry);
            if let Some(held) = held {
                totals.holds.after_edit(held, entry, totals.bytes());
            }
            self.deadlines.add(index, entry);
            result
        })?;
        self.account(index, before);
        Some(result)
    }

    #[inline]
    pub fn remove(&mut self, key: Key<'_>) -> Option<Entry> {
        let index = self.index(key.slot);
        let before = self.tables[index].memory();
        let mut entry = self.tables[index].remove_hashed(key.bytes, key.hash)?;
        self.walks.preserve(index, &mut entry);
        let totals = self.meter.totals();
        totals.holds.after_removal(&entry, || totals.bytes());
        self.deadlines.remove(index, &entry);
        self.keys.add(index, -1);
        self.account(index, before);
        Some(entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter().flat_map(Table::iter)
    }

    pub fn random(&self) -> Option<&Entry> {
        self.draw(Among::AllKeys)
    }

    #[inline]
    fn census(&self, among: Among) -> &Census {
        match among {
            Among::AllKeys => &self.keys,
            Among::KeysWithTtl => &self.deadlines.keys,
        }
    }

    pub fn count(&self, among: Among) -> usize {
        self.census(among).total()
    }

    /// One of these keys, each about as likely as another.
    pub fn draw(&self, among: Among) -> Option<&Entry> {
        self.draw_at(self.census(among).draw()?, among)
    }

    /// As `draw`, from one slot of this part.
    pub fn draw_in(&self, slot: Slot, among: Among) -> Option<&Entry> {
        self.draw_at(self.index(slot), among)
    }

    fn draw_at(&self, index: usize, among: Among) -> Option<&Entry> {
        match among {
            _ if self.census(among).count(index) == 0 => None,
            Among::AllKeys => self.tables[index].random(),
            Among::KeysWithTtl => self.tables[index].random_where(self.census(among).count(index), Entry::has_deadline),
        }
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
    /// It lists the keys whose collections have blocks of their own, for `relocate_value`.
    pub fn relocate(
        &mut self,
        slot: Slot,
        cursor: Cursor,
        mover: &mut impl Mover,
        collections: &mut Vec<Vec<u8>>,
    ) -> Option<Cursor> {
        self.tables[self.index(slot)].relocate(cursor, mover, |entry, mover| {
            entry.relocate(mover);
            match entry.shared() {
                Some(Value::String(_)) if !self.meter.totals().holds.has(entry) => {
                    entry.relocate_value(Progress::Start, mover);
                }
                Some(Value::String(_)) | None => {}
                Some(_) => collections.push(entry.key().to_vec()),
            }
        })
    }

    /// Offers about a thousand blocks of a key's value to the mover, and returns where to go on. What a snapshot or
    /// another key shares is left where it is.
    pub fn relocate_value(&mut self, key: Key<'_>, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        let entry = self.tables[self.index(key.slot)].get_mut_hashed(key.bytes, key.hash)?;
        if self.meter.totals().holds.has(entry) { None } else { entry.relocate_value(from, mover) }
    }
}
