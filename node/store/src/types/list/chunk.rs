//! A run of a list's elements in one buffer, with room at both ends.
//!
//! Each element lies between two copies of its length, the second reversed, so a chunk can be read from either end.

use std::iter::repeat_n;
use std::ops::Range;
use std::sync::Arc;

use super::End;
use super::tally::Tally;
use crate::copies;
use crate::footprint::{ARC_HEADER, footprint};
use crate::relocation::{Block, Mover};
use crate::types::packed::{length_bytes, length_size, read_length};

/// With the reference counts, this fills 4 kB. Only a chunk of one element is larger.
pub(super) const MAX_CHUNK: usize = 4096 - 16;
const MIN_ROOM: usize = 48;

/// The bytes that an element takes in a chunk.
#[inline]
pub(super) fn framed_size(element: &[u8]) -> usize {
    element.len() + 2 * length_size(element.len())
}

#[inline]
fn frame(place: &mut [u8], element: &[u8]) {
    let (size, last) = (length_size(element.len()), place.len() - 1);
    for (index, byte) in length_bytes(element.len()).enumerate() {
        (place[index], place[last - index]) = (byte, byte);
    }
    place[size..size + element.len()].copy_from_slice(element);
}

/// A clone shares the buffer until it is written.
#[derive(Clone, Debug)]
pub(super) struct Chunk {
    buffer: Arc<[u8]>,
    start: usize,
    pub tally: Tally,
}

impl Chunk {
    /// An empty chunk, to be filled toward this end.
    pub fn with_room(end: End, room: usize) -> Self {
        let start = if end == End::Front { room } else { 0 };
        Self { buffer: repeat_n(0, room).collect(), start, tally: Tally::default() }
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self { buffer: bytes.into(), start: 0, tally: Elements(bytes).map(Tally::of).sum() }
    }

    pub fn of<'a>(elements: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let mut chunk = Self::with_room(End::Back, elements.clone().map(framed_size).sum());
        elements.for_each(|element| chunk.push(End::Back, element));
        chunk
    }

    #[inline]
    pub fn memory(&self) -> usize {
        footprint(ARC_HEADER + self.buffer.len())
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.start + self.tally.bytes]
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        Elements(self.as_bytes())
    }

    /// The elements at these positions, found from the nearer end.
    pub fn slice(&self, range: Range<usize>) -> Elements<'_> {
        let bytes = self.as_bytes();
        Elements(&bytes[self.offset(range.start)..self.offset(range.end)])
    }

    /// The bytes before the element at this position.
    fn offset(&self, position: usize) -> usize {
        if position <= self.tally.len / 2 {
            self.iter().take(position).map(framed_size).sum()
        } else {
            self.tally.bytes - self.iter().rev().take(self.tally.len - position).map(framed_size).sum::<usize>()
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let size = framed_size(element);
        self.reserve(end, size);
        let at = match end {
            End::Front => self.start - size,
            End::Back => self.start + self.tally.bytes,
        };
        frame(&mut self.buffer_mut()[at..at + size], element);
        self.start = self.start.min(at);
        self.tally += Tally::of(element);
    }

    /// Drops elements at one end, and gives memory back once most of it is unused.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize) {
        let gone: Tally = match end {
            End::Front => self.iter().take(count).map(Tally::of).sum(),
            End::Back => self.iter().rev().take(count).map(Tally::of).sum(),
        };
        self.start += if end == End::Front { gone.bytes } else { 0 };
        self.tally -= gone;
        if (self.tally.bytes + MIN_ROOM) * 4 < self.buffer.len() {
            self.reallocate(0, 0);
        }
    }

    /// Puts an element in the place of `removed` others.
    pub fn splice(&mut self, position: usize, removed: usize, element: &[u8]) {
        let (offset, size) = (self.offset(position), framed_size(element));
        let gone: Tally = Elements(&self.as_bytes()[offset..]).take(removed).map(Tally::of).sum();
        self.reserve(End::Back, size.saturating_sub(gone.bytes));
        let (start, end) = (self.start, self.tally.bytes);
        let bytes = &mut self.buffer_mut()[start..];
        if size != gone.bytes {
            bytes.copy_within(offset + gone.bytes..end, offset + size);
        }
        frame(&mut bytes[offset..offset + size], element);
        self.tally -= gone;
        self.tally += Tally::of(element);
    }

    /// Gives back the room of a chunk that will not grow any more.
    pub fn seal(&mut self) {
        if footprint(ARC_HEADER + self.tally.bytes) < self.memory() {
            self.reallocate(0, 0);
        }
    }

    #[inline]
    fn reserve(&mut self, end: End, size: usize) {
        let (front, back) = (self.start, self.buffer.len() - self.start - self.tally.bytes);
        let room =
            || (size + self.tally.bytes / 4 + MIN_ROOM).min(MAX_CHUNK.saturating_sub(self.tally.bytes)).max(size);
        match end {
            End::Front if front < size => self.reallocate(room(), 0),
            End::Back if back < size => self.reallocate(0, room()),
            _ => {}
        }
    }

    fn reallocate(&mut self, front: usize, back: usize) {
        let size = self.tally.bytes;
        let mut buffer: Arc<[u8]> = repeat_n(0, front + size + back).collect();
        Arc::make_mut(&mut buffer)[front..front + size].copy_from_slice(self.as_bytes());
        self.count_if_shared();
        (self.buffer, self.start) = (buffer, front);
    }

    #[inline]
    fn buffer_mut(&mut self) -> &mut [u8] {
        self.count_if_shared();
        Arc::make_mut(&mut self.buffer)
    }

    /// Is called before the chunk lets go of its buffer.
    #[inline]
    fn count_if_shared(&self) {
        copies::count_if_shared(&self.buffer, <[u8]>::len);
    }

    pub fn relocate(&mut self, mover: &mut impl Mover) {
        if Arc::strong_count(&self.buffer) == 1 && mover.moves(Block::of_arc(&*self.buffer)) {
            self.buffer = Arc::from(&*self.buffer);
        }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.count_if_shared();
    }
}

#[derive(Clone, Debug)]
pub(super) struct Elements<'a>(&'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, size) = read_length(self.0.iter())?;
        let (framed, rest) = self.0.split_at(length + 2 * size);
        self.0 = rest;
        Some(&framed[size..size + length])
    }
}

impl DoubleEndedIterator for Elements<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (length, size) = read_length(self.0.iter().rev())?;
        let (rest, framed) = self.0.split_at(self.0.len() - length - 2 * size);
        self.0 = rest;
        Some(&framed[size..size + length])
    }
}
