//! The segments of a large table, found by the first bits of a hash (extendible hashing).

use std::sync::Arc;

use super::segment::Segment;
use super::{Item, MAX_DEPTH, MAX_SEGMENT, tag};
use crate::copies;
use crate::key::hash;

#[derive(Clone, Debug)]
pub(super) struct Directory<T> {
    /// For each value of a hash's first `depth` bits, the number of its branch.
    index: Vec<u32>,
    depth: u32,
    branches: Vec<Branch<T>>,
    pub len: usize,
    /// No item takes more bytes than this.
    pub largest: usize,
}

/// The segment for all hashes that share their first `depth` bits with `start`.
#[derive(Clone, Debug)]
pub(super) struct Branch<T> {
    pub segment: Arc<Segment<T>>,
    pub depth: u32,
    start: u64,
}

impl<T: Item> Branch<T> {
    fn new(start: u64, depth: u32, mut entries: Vec<T>) -> Self {
        entries.sort_unstable_by_key(T::tag);
        let len = entries.len();
        Self { segment: Arc::new(Segment::from_sorted(entries.into_iter(), len)), depth, start }
    }

    /// Takes the entries out, tagged for a new depth, each with its hash.
    fn drain(&mut self, depth: u32) -> impl Iterator<Item = (u64, T)> + use<T> {
        let segment = copies::unwrap_or_clone(std::mem::take(&mut self.segment), Segment::memory);
        segment.places().iter().flatten().for_each(T::prefetch);
        segment.into_entries().map(move |mut entry| {
            let hash = hash(entry.key());
            entry.set_tag(tag(hash, depth));
            (hash, entry)
        })
    }
}

impl<T: Item> Directory<T> {
    pub fn new(segment: Segment<T>) -> Self {
        let len = segment.len();
        let largest = segment.places().iter().flatten().map(T::memory).max().unwrap_or(0);
        Self {
            index: vec![0],
            depth: 0,
            branches: vec![Branch { segment: Arc::new(segment), depth: 0, start: 0 }],
            len,
            largest,
        }
    }

    #[inline]
    fn position(&self, hash: u64) -> usize {
        hash.checked_shr(64 - self.depth).unwrap_or(0) as usize
    }

    #[inline]
    fn number(&self, hash: u64) -> usize {
        self.index[self.position(hash)] as usize
    }

    #[inline]
    pub fn branch(&self, hash: u64) -> &Branch<T> {
        &self.branches[self.number(hash)]
    }

    #[inline]
    pub fn branch_mut(&mut self, hash: u64) -> &mut Branch<T> {
        let number = self.number(hash);
        &mut self.branches[number]
    }

    /// The bytes that a clone allocates.
    pub fn own_memory(&self) -> usize {
        size_of_val(&self.index[..]) + size_of_val(self.branches())
    }

    pub fn branches(&self) -> &[Branch<T>] {
        &self.branches
    }

    /// Halves the hash's segment if it is full.
    pub fn make_room(&mut self, hash: u64) {
        let number = self.number(hash);
        let Branch { ref segment, depth, start } = self.branches[number];
        if segment.len() < MAX_SEGMENT {
            return;
        }
        if depth == self.depth {
            // Colliding keys get a longer segment, rather than an index that doubles for them alone.
            if depth == MAX_DEPTH || self.index.len() >= 64 * self.branches.len() {
                return;
            }
            self.index = self.index.iter().flat_map(|&number| [number; 2]).collect();
            self.depth += 1;
        }
        let bit = 1 << (63 - depth);
        let (mut low, mut high) = (Vec::new(), Vec::new());
        for (hash, entry) in self.branches[number].drain(depth + 1) {
            if hash & bit == 0 { &mut low } else { &mut high }.push(entry);
        }
        self.branches[number] = Branch::new(start, depth + 1, low);
        self.branches.push(Branch::new(start | bit, depth + 1, high));
        self.link(self.branches.len() - 1);
    }

    /// Joins the hash's segment with its other half while both are nearly empty.
    pub fn compact(&mut self, hash: u64) {
        while let Some(depth) = self.branch(hash).depth.checked_sub(1) {
            let bit = 1 << (63 - depth);
            let (kept, freed) = (self.number(hash & !bit), self.number(hash | bit));
            let (low, high) = (&self.branches[kept], &self.branches[freed]);
            if low.depth != high.depth || low.segment.len() + high.segment.len() > MAX_SEGMENT / 4 {
                return;
            }
            let start = low.start;
            let entries = self.branches[kept].drain(depth).chain(self.branches[freed].drain(depth));
            self.branches[kept] = Branch::new(start, depth, entries.map(|(_, entry)| entry).collect());
            self.link(kept);
            self.branches.swap_remove(freed);
            if freed < self.branches.len() {
                self.link(freed);
            }
        }
    }

    /// Takes the segment out, if there is only one.
    pub fn take_sole_segment(&mut self) -> Option<Segment<T>> {
        let [branch] = &mut self.branches[..] else { return None };
        Some(copies::unwrap_or_clone(std::mem::take(&mut branch.segment), Segment::memory))
    }

    fn link(&mut self, number: usize) {
        let branch = &self.branches[number];
        let (first, count) = (self.position(branch.start), 1 << (self.depth - branch.depth));
        self.index[first..first + count].fill(number as u32);
    }
}
