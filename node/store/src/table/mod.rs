//! The hash table of the keyspace, and of large collections.
//!
//! It costs about ten bytes an entry, and no step of growing or shrinking moves more than one segment. Entries lie in
//! the order of their hashes, so a cursor is just a hash, and holds however the table changes. A clone shares its
//! segments until they are written.

mod directory;
mod item;
mod segment;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::directory::Directory;
pub(crate) use self::item::Item;
use self::segment::Segment;
use crate::copies::{self, CopyCost};
use crate::entry::Entry;
use crate::key::hash;
use crate::prefetch::{Hint, Stage};
use crate::relocation::{Block, Mover, Progress};

/// The most entries in a segment.
const MAX_SEGMENT: usize = 1024;
/// The most bits of a hash that choose a segment.
const MAX_DEPTH: u32 = 23;

/// How many fair draws `random_where` makes before it searches.
const MAX_DRAWS: usize = 32;
const FIRST_FEW: usize = 4;

/// The bytes that the places for this many items take, with the directory.
///
/// A segment is between half and seven eighths full, depending on what has happened to it. This is the average, so
/// that the same items count the same on a follower and after a restore.
#[inline]
pub(crate) fn places_memory(len: usize) -> usize {
    len * 11 + (len * 8).min(24)
}

/// The 16 bits of a hash that follow the `depth` which chose its segment.
#[inline]
fn tag(hash: u64, depth: u32) -> u16 {
    (hash << depth >> 48) as u16
}

/// How far a walk through a table has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(u64);

impl Cursor {
    /// How many bits `to_number` uses. With a slot's 14 beside them, a cursor is exact as a double.
    pub const BITS: u32 = MAX_DEPTH + 16;
    pub const START: Self = Self(0);

    /// Any number is a cursor: bits above `BITS` are ignored.
    pub fn from_number(number: u64) -> Self {
        Self(number << (64 - Self::BITS))
    }

    pub fn to_number(self) -> u64 {
        self.0 >> (64 - Self::BITS)
    }
}

pub type Table = TableOf<Entry>;

#[derive(Clone, Debug)]
pub struct TableOf<T> {
    root: Root<T>,
    /// The sum of the items' `memory`.
    item_bytes: usize,
}

#[derive(Clone, Debug)]
enum Root<T> {
    One(Segment<T>),
    Many(Box<Directory<T>>),
}

impl<T> Default for TableOf<T> {
    fn default() -> Self {
        Self { root: Root::One(Segment::default()), item_bytes: 0 }
    }
}

impl Table {
    /// Adds an entry, and returns the one that had its key.
    pub fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let hash = hash(entry.key());
        let former = self.remove_hashed(entry.key(), hash);
        self.insert_absent(entry, hash);
        former
    }

    /// `Data::relocate` for a table of fields or members.
    pub(crate) fn relocate_entries(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        self.relocate(from.cursor(), mover, Entry::relocate).map(Progress::InTable)
    }
}

impl<T: Item> TableOf<T> {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.root {
            Root::One(segment) => segment.len(),
            Root::Many(directory) => directory.len,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.get_hashed(key, hash(key))
    }

    /// The bytes that the table and its items take.
    #[inline]
    pub fn memory(&self) -> usize {
        self.item_bytes + places_memory(self.len())
    }

    pub(crate) fn copy_cost(&self) -> CopyCost {
        let Root::Many(directory) = &self.root else { return CopyCost::whole(self.memory()) };
        let full_segment = self.memory() / directory.len.max(1) * MAX_SEGMENT;
        CopyCost { once: directory.own_memory(), per_write: full_segment + directory.largest }
    }

    /// Offers the places of the cursor's segment to the mover and visits its items, unless a clone shares the segment.
    /// Returns where the next segment starts. A visit must leave the item's `memory` as it is.
    pub(crate) fn relocate<M: Mover>(
        &mut self,
        cursor: Cursor,
        mover: &mut M,
        mut visit: impl FnMut(&mut T, &mut M),
    ) -> Option<Cursor> {
        let (segment, depth) = match &mut self.root {
            Root::One(segment) => (Some(segment), 0),
            Root::Many(directory) => {
                let branch = directory.branch_mut(cursor.0);
                (Arc::get_mut(&mut branch.segment), branch.depth)
            }
        };
        if let Some(segment) = segment {
            if !segment.places().is_empty() && mover.moves(Block::of(segment.places())) {
                segment.reallocate();
            }
            segment.places().iter().flatten().for_each(Item::prefetch);
            segment.places_mut().iter_mut().flatten().for_each(|item| visit(item, mover));
        }
        (cursor.0 | u64::MAX >> depth).checked_add(1).map(Cursor)
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        self.remove_hashed(key, hash(key))
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        let (sole, branches) = match &self.root {
            Root::One(segment) => (Some(segment), &[][..]),
            Root::Many(directory) => (None, directory.branches()),
        };
        sole.into_iter().chain(branches.iter().map(|branch| &*branch.segment)).flat_map(|s| s.places().iter().flatten())
    }

    /// Visits about `count` entries from the cursor on, and returns where to go on, or `None` at the end. An entry that
    /// is there throughout a walk is visited; twice only if the table shrank.
    pub fn scan<'t>(&'t self, mut cursor: Cursor, mut count: usize, mut visit: impl FnMut(&'t T)) -> Option<Cursor> {
        loop {
            let (places, next) = self.stretch(cursor, count);
            for entry in self.segment(cursor.0).0.places()[places].iter().flatten() {
                count = count.saturating_sub(1);
                visit(entry);
            }
            cursor = next?;
            if count == 0 {
                return Some(cursor);
            }
        }
    }

    /// As `scan`, but it stops at the end of a segment.
    pub(crate) fn scan_mut(&mut self, cursor: Cursor, count: usize, visit: impl FnMut(&mut T)) -> Option<Cursor> {
        let (places, next) = self.stretch(cursor, count);
        let places = &mut self.segment_mut(cursor.0).0.places_mut()[places];
        places.iter().flatten().for_each(T::prefetch);
        places.iter_mut().flatten().for_each(visit);
        next
    }

    /// The places of the next `count` entries in the cursor's segment, and the cursor after them. Entries with one tag
    /// stay together, since a cursor cannot tell them apart.
    fn stretch(&self, Cursor(from): Cursor, count: usize) -> (std::ops::Range<usize>, Option<Cursor>) {
        let (segment, depth) = self.segment(from);
        let (start, within) = (segment.seek(tag(from, depth)), u64::MAX >> depth);
        let tags = segment.places().iter().enumerate().skip(start).filter_map(|(at, e)| Some((at, e.as_ref()?.tag())));
        let mut tags = tags.skip(count.saturating_sub(1));
        match tags.next().and_then(|(_, last)| tags.find(|&(_, tag)| tag != last)) {
            Some((end, tag)) => (start..end, Some(Cursor(from & !within | u64::from(tag) << (48 - depth)))),
            None => (start..segment.places().len(), (from | within).checked_add(1).map(Cursor)),
        }
    }

    /// An entry picked at random, each about as likely as another.
    pub fn random(&self) -> Option<&T> {
        while !self.is_empty() {
            let places = self.segment(fastrand::u64(..)).0.places();
            if let Some(Some(entry)) = places.get(fastrand::usize(..places.len().max(1))) {
                return Some(entry);
            }
        }
        None
    }

    /// A random entry that passes the test, as at least `count` do. Where those are rare, it is one of the first few
    /// from a random place on. The very first would seldom be an entry that lies just behind another.
    pub(crate) fn random_where(&self, count: usize, test: impl Fn(&T) -> bool) -> Option<&T> {
        if let Some(drawn) = (0..MAX_DRAWS).map_while(|_| self.random()).find(|entry| test(entry)) {
            return Some(drawn);
        }
        let mut ahead = fastrand::usize(1..=count.clamp(1, FIRST_FEW));
        let mut is_chosen = |entry: &&T| {
            ahead -= usize::from(test(entry));
            ahead == 0
        };
        [Cursor(fastrand::u64(..)), Cursor::START].into_iter().find_map(|start| {
            let (mut found, mut cursor) = (None, Some(start));
            while let (None, Some(from)) = (found, cursor) {
                cursor = self.scan(from, 8, |entry| found = found.or_else(|| Some(entry).filter(&mut is_chosen)));
            }
            found
        })
    }

    #[inline]
    fn segment(&self, hash: u64) -> (&Segment<T>, u32) {
        match &self.root {
            Root::One(segment) => (segment, 0),
            Root::Many(directory) => {
                let branch = directory.branch(hash);
                (&branch.segment, branch.depth)
            }
        }
    }

    #[inline]
    fn segment_mut(&mut self, hash: u64) -> (&mut Segment<T>, u32) {
        match &mut self.root {
            Root::One(segment) => (segment, 0),
            Root::Many(directory) => {
                let branch = directory.branch_mut(hash);
                (copies::make_mut(&mut branch.segment, Segment::memory), branch.depth)
            }
        }
    }

    #[inline(always)]
    pub(crate) fn get_hashed(&self, key: &[u8], hash: u64) -> Option<&T> {
        let (segment, depth) = self.segment(hash);
        segment.places()[segment.find(tag(hash, depth), key)?].as_ref()
    }

    /// Changes an item through its own methods. Assigning another item to it would lose its place.
    #[inline(always)]
    pub(crate) fn edit_hashed<R>(&mut self, key: &[u8], hash: u64, edit: impl FnOnce(&mut T) -> R) -> Option<R> {
        let item = self.get_mut_hashed(key, hash)?;
        let before = item.memory();
        let result = edit(item);
        let after = item.memory();
        self.item_bytes = self.item_bytes + after - before;
        if let Root::Many(directory) = &mut self.root {
            directory.largest = directory.largest.max(after);
        }
        Some(result)
    }

    /// The item, for a change that leaves its `memory` as it is.
    #[inline(always)]
    pub(crate) fn get_mut_hashed(&mut self, key: &[u8], hash: u64) -> Option<&mut T> {
        let (segment, depth) = self.segment_mut(hash);
        let at = segment.find(tag(hash, depth), key)?;
        segment.places_mut()[at].as_mut()
    }

    pub(crate) fn insert_absent(&mut self, mut entry: T, hash: u64) {
        self.item_bytes += entry.memory();
        if let Root::One(segment) = &mut self.root
            && segment.len() >= MAX_SEGMENT
        {
            self.root = Root::Many(Box::new(Directory::new(std::mem::take(segment))));
        }
        if let Root::Many(directory) = &mut self.root {
            directory.make_room(hash);
            directory.len += 1;
            directory.largest = directory.largest.max(entry.memory());
        }
        let (segment, depth) = self.segment_mut(hash);
        entry.set_tag(tag(hash, depth));
        segment.insert(entry);
    }

    pub(crate) fn remove_hashed(&mut self, key: &[u8], hash: u64) -> Option<T> {
        let (segment, depth) = self.segment_mut(hash);
        let entry = segment.remove(segment.find(tag(hash, depth), key)?)?;
        self.item_bytes -= entry.memory();
        if let Root::Many(directory) = &mut self.root {
            directory.len -= 1;
            directory.compact(hash);
            if let Some(segment) = directory.take_sole_segment() {
                self.root = Root::One(segment);
            }
        }
        Some(entry)
    }

    /// Where a lookup reads at this stage.
    #[inline]
    pub(crate) fn hint(&self, hash: u64, stage: Stage) -> Option<Hint> {
        let (segment, depth) = self.segment(hash);
        match stage {
            Stage::Home => segment.home_hint(tag(hash, depth)),
            Stage::Item => segment.places().get(segment.seek(tag(hash, depth)))?.as_ref()?.hint(),
        }
    }
}
