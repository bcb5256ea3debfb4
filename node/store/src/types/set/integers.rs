//! A sorted array of integers, all as wide as the widest needs.

use crate::footprint::footprint;
use crate::relocation::{Mover, relocate_vec};
use crate::types::packed::{resize_range, thaw_bytes};

#[derive(Clone, Debug)]
pub(super) struct Integers {
    bytes: Vec<u8>,
    /// From 1 to 8 bytes.
    width: u8,
}

fn width_of(value: i64) -> u8 {
    let magnitude_bits = 64 - (value ^ value >> 63).leading_zeros();
    magnitude_bits as u8 / 8 + 1
}

impl Integers {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), width: 1 }
    }

    pub fn thaw(width: u8, frozen: &[u8]) -> Self {
        Self { bytes: thaw_bytes(frozen), width }
    }

    pub fn freeze(&self) -> (u8, &[u8]) {
        (self.width, &self.bytes)
    }

    pub fn len(&self) -> usize {
        self.bytes.len() / usize::from(self.width)
    }

    pub fn relocate(&mut self, mover: &mut impl Mover) {
        relocate_vec(&mut self.bytes, mover);
    }

    pub fn memory(&self) -> usize {
        footprint(self.bytes.capacity())
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        let bytes = &self.bytes[self.span(index, 1)];
        let sign = i64::from(bytes[0].cast_signed() >> 7);
        bytes.iter().fold(sign, |value, &byte| value << 8 | i64::from(byte))
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Where the value is, or else where it belongs.
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle) {
                found if found < value => low = middle + 1,
                found if found > value => high = middle,
                _ => return Ok(middle),
            }
        }
        Err(low)
    }

    /// Adds a value at the place that `search` gave.
    pub fn insert(&mut self, index: usize, value: i64) {
        if width_of(value) > self.width {
            let mut wider = Self { bytes: Vec::new(), width: width_of(value) };
            self.iter().enumerate().for_each(|(index, value)| wider.insert(index, value));
            *self = wider;
        }
        let (span, width) = (self.span(index, 0), usize::from(self.width));
        resize_range(&mut self.bytes, span, width).copy_from_slice(&value.to_be_bytes()[8 - width..]);
    }

    pub fn remove(&mut self, index: usize) {
        let span = self.span(index, 1);
        resize_range(&mut self.bytes, span, 0);
    }

    #[inline]
    fn span(&self, index: usize, count: usize) -> std::ops::Range<usize> {
        index * usize::from(self.width)..(index + count) * usize::from(self.width)
    }
}
