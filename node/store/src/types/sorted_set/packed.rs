//! A small sorted set as one run of bytes: each name, then its score, in order.
//!
//! A score is the bytes of its double, highest first, without the zeros at the end. Small whole numbers take two.

use std::ops::Range;

use super::precedes;
use crate::footprint::footprint;
use crate::relocation::{Mover, relocate_vec};
use crate::types::varint;

#[derive(Clone, Debug, Default)]
pub(super) struct Packed {
    bytes: Vec<u8>,
    len: usize,
}

/// Where a member lies.
pub(super) struct Place {
    pub rank: usize,
    pub score: f64,
    span: Range<usize>,
}

impl Packed {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec(), len: Records(bytes).count() }
    }

    pub fn bytes(&self) -> &[u8] {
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

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], f64)> {
        self.range(0..self.len)
    }

    pub fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], f64)> {
        Records(&self.bytes).take(ranks.end).skip(ranks.start).map(|(name, digits)| (name, decode(digits)))
    }

    /// The first member that passes a test of its name and the digits of its score.
    fn find_by(&self, mut test: impl FnMut(&[u8], &[u8]) -> bool) -> Option<Place> {
        let (mut records, mut rank) = (Records(&self.bytes), 0);
        loop {
            let start = self.bytes.len() - records.0.len();
            let (name, digits) = records.next()?;
            if test(name, digits) {
                return Some(Place { rank, score: decode(digits), span: start..self.bytes.len() - records.0.len() });
            }
            rank += 1;
        }
    }

    pub fn find(&self, name: &[u8]) -> Option<Place> {
        // Names tend to share their start, so the last byte spares most calls to compare them.
        self.find_by(|other, _| other.last() == name.last() && other == name)
    }

    /// Adds a member that is absent.
    pub fn insert(&mut self, name: &[u8], score: f64) {
        let end = self.bytes.len();
        let next = self.find_by(|other, digits| precedes(score, decode(digits), || name < other));
        // As in Redis, a small set does not keep the sign of a zero.
        let bits = (score + 0.0).to_bits();
        let digits = &bits.to_be_bytes()[..8 - bits.trailing_zeros() as usize / 8];
        self.bytes.reserve_exact(varint::size(name.len() as u64) + name.len() + 1 + digits.len());
        varint::put_bytes(&mut self.bytes, name);
        varint::put_bytes(&mut self.bytes, digits);
        let size = self.bytes.len() - end;
        self.bytes[next.map_or(end, |next| next.span.start)..].rotate_right(size);
        self.len += 1;
    }

    pub fn remove(&mut self, place: Place) {
        self.bytes.drain(place.span);
        self.len -= 1;
    }

    /// The ranks must exist.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let mut records = Records(&self.bytes);
        let [start, end] = [ranks.start, ranks.len()].map(|count| {
            records.by_ref().take(count).for_each(drop);
            self.bytes.len() - records.0.len()
        });
        self.bytes.drain(start..end);
        self.len -= ranks.len();
    }
}

#[inline]
fn decode(digits: &[u8]) -> f64 {
    f64::from_bits(digits.iter().rev().fold(0, |bits, &digit| bits >> 8 | u64::from(digit) << 56))
}

/// Each name with the digits of its score, which are decoded only where they are needed.
struct Records<'a>(&'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        (!self.0.is_empty()).then(|| (varint::take_bytes(&mut self.0), varint::take_bytes(&mut self.0)))
    }
}
