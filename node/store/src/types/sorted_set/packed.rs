//! A small sorted set as one run of bytes: each name, then its score, in order.
//!
//! A score is the bytes of its double, highest first, without the zeros at the end. Small whole numbers take two.

use std::ops::Range;

use super::precedes;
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
        Self { bytes: bytes.to_vec(), len: Members(bytes).count() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn iter(&self) -> Members<'_> {
        Members(&self.bytes)
    }

    /// The first member that passes the test.
    fn find_by(&self, mut test: impl FnMut(&[u8], f64) -> bool) -> Option<Place> {
        let (mut members, mut rank) = (self.iter(), 0);
        loop {
            let start = self.bytes.len() - members.0.len();
            let (name, score) = members.next()?;
            if test(name, score) {
                return Some(Place { rank, score, span: start..self.bytes.len() - members.0.len() });
            }
            rank += 1;
        }
    }

    pub fn find(&self, name: &[u8]) -> Option<Place> {
        self.find_by(|other, _| other == name)
    }

    /// Adds a member that is absent.
    pub fn insert(&mut self, name: &[u8], score: f64) {
        let end = self.bytes.len();
        let next = self.find_by(|other, other_score| precedes(score, other_score, || name < other));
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
        let mut members = self.iter();
        let [start, end] = [ranks.start, ranks.len()].map(|count| {
            members.by_ref().take(count).for_each(drop);
            self.bytes.len() - members.0.len()
        });
        self.bytes.drain(start..end);
        self.len -= ranks.len();
    }
}

#[derive(Clone)]
pub(super) struct Members<'a>(&'a [u8]);

impl<'a> Iterator for Members<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.0.is_empty() {
            return None;
        }
        let (name, digits) = (varint::take_bytes(&mut self.0), varint::take_bytes(&mut self.0));
        let bits = digits.iter().rev().fold(0, |bits, &digit| bits >> 8 | u64::from(digit) << 56);
        Some((name, f64::from_bits(bits)))
    }
}
