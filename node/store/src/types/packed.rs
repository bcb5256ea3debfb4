//! A short sequence of byte strings in one buffer, each after its length, and what other packed forms share with it.

use std::ops::Range;

use crate::footprint::footprint;
use crate::relocation::{Mover, relocate_vec};

/// Room left in a thawed buffer, so that a small edit need not allocate again.
const SPARE: usize = 48;

/// How many bytes `length_bytes` gives.
#[inline]
pub(super) fn length_size(length: usize) -> usize {
    (length | 1).ilog2() as usize / 7 + 1
}

/// A length in groups of seven bits, lowest first. The high bit says that another follows.
#[inline]
pub(super) fn length_bytes(length: usize) -> impl Iterator<Item = u8> {
    let size = length_size(length);
    (0..size).map(move |group| (length >> (7 * group)) as u8 & 0x7f | u8::from(group + 1 < size) << 7)
}

/// Reads what `length_bytes` gave: the length, and how many bytes it took.
#[inline]
pub(super) fn read_length<'a>(bytes: impl Iterator<Item = &'a u8>) -> Option<(usize, usize)> {
    let mut length = 0;
    for (group, &byte) in bytes.enumerate() {
        length |= usize::from(byte & 0x7f) << (7 * group);
        if byte < 0x80 {
            return Some((length, group + 1));
        }
    }
    None
}

pub(super) fn thaw_bytes(frozen: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(frozen.len() + SPARE);
    bytes.extend_from_slice(frozen);
    bytes
}

/// Gives a range of the buffer another size, and returns it to be filled. The buffer grows to the allocator's next
/// size of block and no further.
pub(super) fn resize_range(bytes: &mut Vec<u8>, range: Range<usize>, size: usize) -> &mut [u8] {
    let (before, after) = (bytes.len(), bytes.len() - range.len() + size);
    let slack = after / 8 + SPARE;
    if after > bytes.capacity() {
        bytes.reserve_exact(footprint(after) - before);
    }
    if after != before {
        bytes.resize(before.max(after), 0);
        bytes.copy_within(range.end..before, range.start + size);
        bytes.truncate(after);
    }
    if bytes.capacity() > footprint(after + 2 * slack) {
        bytes.shrink_to(footprint(after));
    }
    &mut bytes[range.start..range.start + size]
}

#[derive(Clone, Debug, Default)]
pub(super) struct Packed {
    bytes: Vec<u8>,
    len: usize,
}

impl Packed {
    pub fn thaw(frozen: &[u8]) -> Self {
        Self { bytes: thaw_bytes(frozen), len: Items { bytes: frozen, offset: 0 }.count() }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn relocate(&mut self, mover: &mut impl Mover) {
        relocate_vec(&mut self.bytes, mover);
    }

    pub fn memory(&self) -> usize {
        footprint(self.bytes.capacity())
    }

    pub fn iter(&self) -> Items<'_> {
        Items { bytes: &self.bytes, offset: 0 }
    }

    /// The bytes that the item takes.
    #[inline]
    pub fn find(&self, wanted: &[u8]) -> Option<Range<usize>> {
        let mut items = self.iter();
        // Members often share a prefix, so the last byte saves most comparisons.
        items.find(|item| item.last() == wanted.last() && *item == wanted)?;
        Some(items.offset - wanted.len() - length_size(wanted.len())..items.offset)
    }

    pub fn push(&mut self, item: &[u8]) {
        let (end, size) = (self.bytes.len(), length_size(item.len()));
        let (length, body) = resize_range(&mut self.bytes, end..end, size + item.len()).split_at_mut(size);
        length.iter_mut().zip(length_bytes(item.len())).for_each(|(place, byte)| *place = byte);
        body.copy_from_slice(item);
        self.len += 1;
    }

    pub fn remove(&mut self, span: Range<usize>) {
        resize_range(&mut self.bytes, span, 0);
        self.len -= 1;
    }
}

#[derive(Clone, Debug)]
pub(super) struct Items<'a> {
    bytes: &'a [u8],
    /// Where the next item begins.
    offset: usize,
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, size) = read_length(self.bytes[self.offset..].iter())?;
        let start = self.offset + size;
        self.offset = start + length;
        Some(&self.bytes[start..self.offset])
    }
}
