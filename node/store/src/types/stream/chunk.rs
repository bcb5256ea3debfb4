//! A run of a stream's entries, packed.
//!
//! ```text
//! chunk:  names of the first entry's fields | entry ...
//! entry:  milliseconds after the base | sequence number | size of the body, and whether it has names | body
//! body:   values alone, if the names are the chunk's; otherwise names and values in turn
//! ```

use std::ops::Range;

use super::id::StreamId;
use crate::footprint::{self, footprint};
use crate::relocation::{Mover, relocate_vec};
use crate::types::varint;

#[derive(Clone, Debug, Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    base_ms: u64,
    /// The id of the last entry that is still here.
    pub last: StreamId,
    pub len: usize,
    /// How many entries were ever added. Redis fills its nodes by this count, and inexact trimming shows it.
    pub added: usize,
}

fn packed_size<'a>(strings: impl Iterator<Item = &'a [u8]>) -> usize {
    strings.map(|string| varint::size(string.len() as u64) + string.len()).sum()
}

fn strings(mut packed: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || (!packed.is_empty()).then(|| varint::take_bytes(&mut packed)))
}

impl Chunk {
    /// An empty chunk that suits this entry, which must be pushed next.
    pub fn new(id: StreamId, fields: &[impl AsRef<[u8]>]) -> Self {
        let (names, mut bytes) = (fields.iter().step_by(2).map(AsRef::as_ref), Vec::new());
        varint::put(&mut bytes, packed_size(names.clone()) as u64);
        names.for_each(|name| varint::put_bytes(&mut bytes, name));
        Self { bytes, base_ms: id.ms, last: id, len: 0, added: 0 }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// With its place in the queue of chunks, which is two thirds full on average.
    pub fn memory(&self) -> usize {
        footprint::of_arc::<Self>() + size_of::<usize>() * 3 / 2 + footprint(self.bytes.capacity())
    }

    pub fn relocate(&mut self, mover: &mut impl Mover) {
        relocate_vec(&mut self.bytes, mover);
    }

    /// Gives back the room for more entries.
    pub fn seal(&mut self) {
        self.bytes = self.bytes.clone();
    }

    pub fn push(&mut self, id: StreamId, fields: &[impl AsRef<[u8]>]) {
        let fields = fields.iter().map(AsRef::as_ref);
        let has_names = !strings(self.iter().names).eq(fields.clone().step_by(2));
        let shared = usize::from(!has_names);
        let body = fields.skip(shared).step_by(1 + shared);
        let size = packed_size(body.clone()) as u64;
        for number in [id.ms - self.base_ms, id.seq, size << 1 | u64::from(has_names)] {
            varint::put(&mut self.bytes, number);
        }
        self.bytes.reserve(size as usize);
        body.for_each(|string| varint::put_bytes(&mut self.bytes, string));
        (self.last, self.len, self.added) = (id, self.len + 1, self.added + 1);
    }

    pub fn iter(&self) -> Entries<'_> {
        let mut rest = &self.bytes[..];
        Entries { names: varint::take_bytes(&mut rest), base_ms: self.base_ms, rest }
    }

    /// Removes entries by their positions, which must exist.
    pub fn remove(&mut self, positions: Range<usize>) {
        let mut entries = self.iter();
        let previous = entries.by_ref().take(positions.start).last().map(|entry| entry.id);
        let start = self.bytes.len() - entries.rest.len();
        entries.by_ref().take(positions.len()).for_each(drop);
        let end = self.bytes.len() - entries.rest.len();
        if end == self.bytes.len() {
            self.last = previous.unwrap_or(self.last);
        }
        self.bytes.drain(start..end);
        self.len -= positions.len();
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.seal();
        }
    }
}

#[derive(Clone)]
pub(super) struct Entries<'a> {
    names: &'a [u8],
    base_ms: u64,
    rest: &'a [u8],
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let id = StreamId { ms: self.base_ms + varint::take(&mut self.rest), seq: varint::take(&mut self.rest) };
        let (size, body) = (varint::take(&mut self.rest), self.rest);
        let (body, rest) = body.split_at((size >> 1) as usize);
        self.rest = rest;
        Some(StreamEntry { id, names: (size & 1 == 0).then_some(self.names), body })
    }
}

/// An entry of a stream.
#[derive(Clone, Copy, Debug)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    /// The names, unless the body holds them.
    names: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    /// Each field's name and value.
    pub fn fields(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a> {
        let Self { mut names, mut body, .. } = *self;
        std::iter::from_fn(move || {
            (!body.is_empty()).then(|| {
                let name = varint::take_bytes(names.as_mut().unwrap_or(&mut body));
                (name, varint::take_bytes(&mut body))
            })
        })
    }
}
