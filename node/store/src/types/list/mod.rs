//! Lists: a queue of chunks of about 4 kB. `list-max-listpack-size` decides only the name of the encoding.

mod chunk;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;

use self::chunk::{Chunk, MAX_CHUNK, framed_size};
use self::tally::Tally;
use crate::copies::CopyCost;
use crate::footprint::footprint;
use crate::relocation::{Mover, Progress};
use crate::thresholds::Thresholds;
use crate::value::{Data, Frozen};

/// Neighbours are joined up to this size. It leaves room, so that edits at one place do not split and join in turn.
const MAX_JOINED: usize = MAX_CHUNK * 3 / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone, Debug, Default)]
pub struct List {
    /// None is empty.
    chunks: VecDeque<Chunk>,
    tally: Tally,
    /// The sum of the chunks' `memory`.
    chunk_bytes: usize,
    is_quicklist: bool,
}

impl List {
    pub fn len(&self) -> usize {
        self.tally.len
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        self.chunks.iter().flat_map(Chunk::iter)
    }

    /// The elements from this index on.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = &[u8]> + Clone {
        let (number, position) = self.locate(index).unwrap_or((self.chunks.len(), 0));
        let mut chunks = self.chunks.range(number..);
        let first = chunks.next().map(|chunk| chunk.slice(position..chunk.tally.len));
        first.into_iter().flatten().chain(chunks.flat_map(Chunk::iter))
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.iter_from(index).next()
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<&[u8]> {
        match end {
            End::Front => self.chunks.front()?.iter().next(),
            End::Back => self.chunks.back()?.iter().next_back(),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], thresholds: &Thresholds) {
        self.name_for_growth(element, thresholds);
        let size = framed_size(element);
        match self.outer(end) {
            Some(number) if self.chunks[number].tally.bytes + size <= MAX_CHUNK => {
                self.edit(number, |chunk| chunk.push(end, element));
            }
            full => {
                let mut room = size;
                if let Some(number) = full {
                    self.edit(number, Chunk::seal);
                    room = size.max(MAX_CHUNK / 2);
                }
                let mut chunk = Chunk::with_room(end, room);
                chunk.push(end, element);
                self.attach(end, chunk);
            }
        }
        self.tally += Tally::of(element);
    }

    /// Drops up to `count` elements at one end.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize, thresholds: &Thresholds) {
        let kept = self.len().saturating_sub(count);
        while let excess @ 1.. = self.len() - kept
            && let Some(number) = self.outer(end)
        {
            let mut gone = self.chunks[number].tally;
            if excess < gone.len {
                self.edit(number, |chunk| chunk.discard(end, excess));
                gone -= self.chunks[number].tally;
            } else {
                self.detach(end);
                self.shrink();
            }
            self.tally -= gone;
        }
        self.name_for_shrinkage(thresholds);
    }

    /// Returns whether the index exists.
    pub fn set(&mut self, index: usize, element: &[u8], thresholds: &Thresholds) -> bool {
        self.locate(index).map(|place| self.splice(place, 1, element, thresholds)).is_some()
    }

    /// Adds an element before the one at this index, or else at the end.
    pub fn insert(&mut self, index: usize, element: &[u8], thresholds: &Thresholds) {
        match self.locate(index) {
            Some(place) => self.splice(place, 0, element, thresholds),
            None => self.push(End::Back, element, thresholds),
        }
    }

    /// Removes up to `limit` copies of an element, those nearest to one end. Returns how many.
    pub fn remove(&mut self, end: End, unwanted: &[u8], limit: usize, thresholds: &Thresholds) -> usize {
        let (mut removed, mut visited) = (0, Vec::new());
        while removed < limit
            && let Some(mut chunk) = self.detach(end)
        {
            let copies = chunk.iter().filter(|element| *element == unwanted).count();
            let taken = copies.min(limit - removed);
            if taken > 0 {
                let doomed = if end == End::Front { 0..taken } else { copies - taken..copies };
                self.tally -= chunk.tally;
                chunk = without(&chunk, unwanted, doomed);
                self.tally += chunk.tally;
                removed += taken;
            }
            visited.push(chunk);
        }
        for chunk in visited.into_iter().rev().filter(|chunk| chunk.tally.len > 0) {
            self.attach(end, chunk);
            self.join(if end == End::Front { 0 } else { self.chunks.len().saturating_sub(2) });
        }
        self.shrink();
        self.name_for_shrinkage(thresholds);
        removed
    }

    /// The number of the index's chunk and its position there, found from the nearer end.
    fn locate(&self, index: usize) -> Option<(usize, usize)> {
        let behind = self.len().checked_sub(index)?.checked_sub(1)?;
        let mut lens = self.chunks.iter().map(|chunk| chunk.tally.len);
        let mut rest = index.min(behind);
        let holds = |len| rest.checked_sub(len).map(|less| rest = less).is_none();
        let number = if index <= behind { lens.position(holds) } else { lens.rposition(holds) }?;
        Some((number, if index <= behind { rest } else { self.chunks[number].tally.len - 1 - rest }))
    }

    /// Puts an element in the place of `removed` others of one chunk.
    fn splice(&mut self, (number, position): (usize, usize), removed: usize, element: &[u8], thresholds: &Thresholds) {
        self.name_for_growth(element, thresholds);
        let chunk = &self.chunks[number];
        let gone: Tally = chunk.slice(position..position + removed).map(Tally::of).sum();
        let mut count = 1;
        if chunk.tally.bytes.max(chunk.tally.bytes - gone.bytes + framed_size(element)) <= MAX_CHUNK {
            self.edit(number, |chunk| chunk.splice(position, removed, element));
        } else {
            let before = Chunk::of(chunk.slice(0..position));
            let after = Chunk::of(chunk.slice(position + removed..chunk.tally.len));
            self.edit(number, |chunk| *chunk = Chunk::of([element].into_iter()));
            for (at, piece) in [(number + 1, after), (number, before)] {
                if piece.tally.len > 0 {
                    self.chunk_bytes += piece.memory();
                    self.chunks.insert(at, piece);
                    count += 1;
                }
            }
        }
        (number.saturating_sub(1)..number + count).rev().for_each(|number| self.join(number));
        self.tally -= gone;
        self.tally += Tally::of(element);
        self.name_for_shrinkage(thresholds);
    }

    /// Joins a chunk with the next, if both are small.
    fn join(&mut self, number: usize) {
        if let (Some(first), Some(second)) = (self.chunks.get(number), self.chunks.get(number + 1))
            && first.tally.bytes + second.tally.bytes <= MAX_JOINED
        {
            let joined = Chunk::from_bytes(&[first.as_bytes(), second.as_bytes()].concat());
            self.chunk_bytes -= second.memory();
            self.edit(number, |chunk| *chunk = joined);
            self.chunks.remove(number + 1);
        }
    }

    /// The number of the chunk at this end.
    #[inline]
    fn outer(&self, end: End) -> Option<usize> {
        let last = self.chunks.len().checked_sub(1)?;
        Some(if end == End::Front { 0 } else { last })
    }

    /// Changes a chunk, and keeps `chunk_bytes` right.
    #[inline]
    fn edit(&mut self, number: usize, edit: impl FnOnce(&mut Chunk)) {
        let chunk = &mut self.chunks[number];
        self.chunk_bytes -= chunk.memory();
        edit(chunk);
        self.chunk_bytes += chunk.memory();
    }

    fn attach(&mut self, end: End, chunk: Chunk) {
        self.chunk_bytes += chunk.memory();
        match end {
            End::Front => self.chunks.push_front(chunk),
            End::Back => self.chunks.push_back(chunk),
        }
    }

    fn detach(&mut self, end: End) -> Option<Chunk> {
        let chunk = self.chunks.remove(self.outer(end)?)?;
        self.chunk_bytes -= chunk.memory();
        Some(chunk)
    }

    fn shrink(&mut self) {
        if (self.chunks.len() + 1) * 4 < self.chunks.capacity() {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
    }

    /// Redis goes back to a listpack only at half the limit.
    #[inline]
    fn name_for_shrinkage(&mut self, thresholds: &Thresholds) {
        self.is_quicklist = self.is_quicklist && !self.tally.fits_listpack(thresholds.list_max_listpack_size, 2);
    }

    #[inline]
    fn name_for_growth(&mut self, element: &[u8], thresholds: &Thresholds) {
        let fits = || self.tally.expecting(element).fits_listpack(thresholds.list_max_listpack_size, 1);
        self.is_quicklist = self.is_quicklist || !fits();
    }
}

/// The chunk without some copies of an element, which are numbered from its front.
fn without(chunk: &Chunk, unwanted: &[u8], doomed: Range<usize>) -> Chunk {
    let mut copies = 0;
    Chunk::of(chunk.iter().filter(move |element| {
        let is_copy = *element == unwanted;
        copies += usize::from(is_copy);
        !(is_copy && doomed.contains(&(copies - 1)))
    }))
}

impl Data for List {
    fn freeze(&self) -> Option<Frozen<'_>> {
        let bytes = self.chunks.front().map_or(&[][..], Chunk::as_bytes);
        (self.chunks.len() <= 1).then_some(Frozen { form: self.is_quicklist.into(), bytes })
    }

    fn thaw(frozen: Frozen<'_>) -> Self {
        let chunk = Chunk::from_bytes(frozen.bytes);
        let tally = chunk.tally;
        let (chunk_bytes, chunks) = if tally.len > 0 { (chunk.memory(), [chunk].into()) } else { (0, [].into()) };
        Self { chunks, tally, chunk_bytes, is_quicklist: frozen.form != 0 }
    }

    fn vanishes(&self) -> bool {
        self.is_empty()
    }

    fn encoding(&self) -> &'static str {
        if self.is_quicklist { "quicklist" } else { "listpack" }
    }

    /// A write may join its chunk with a neighbour.
    fn copy_cost(&self) -> CopyCost {
        let average = self.chunk_bytes / self.chunks.len().max(1);
        CopyCost { once: self.chunks.len() * size_of::<Chunk>(), per_write: 2 * average }
    }

    fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        let (numbers, next) = from.chunks(self.chunks.len());
        self.chunks.range_mut(numbers).for_each(|chunk| chunk.relocate(mover));
        next
    }

    fn memory(&self) -> usize {
        self.chunk_bytes + footprint(self.chunks.capacity() * size_of::<Chunk>())
    }

    fn fit(&mut self) {
        for end in [End::Front, End::Back] {
            if let Some(number) = self.outer(end) {
                self.edit(number, Chunk::seal);
            }
        }
        self.chunks.shrink_to_fit();
    }
}
