//! The sizes of a run of elements.

use std::iter::Sum;
use std::ops::{AddAssign, SubAssign};

use slotwise_protocol::number::parse_integer;

use super::chunk::framed_size;
use crate::types::packed::length_size;

/// The bytes of an empty listpack.
const EMPTY_LISTPACK: usize = 7;
/// The most bytes in a listpack whose limit is a count.
const MAX_COUNTED_LISTPACK: usize = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub len: usize,
    pub bytes: usize,
    /// What the elements would take in Redis's listpack, which decides the name of the encoding.
    listpack_bytes: usize,
}

impl Tally {
    #[inline]
    pub fn of(element: &[u8]) -> Self {
        let body = match (parse_integer(element), element.len()) {
            (Some(0..128), _) => 1,
            (Some(-0x1000..0x1000), _) => 2,
            (Some(-0x8000..0x8000), _) => 3,
            (Some(-0x80_0000..0x80_0000), _) => 4,
            (Some(-0x8000_0000..0x8000_0000), _) => 5,
            (Some(_), _) => 9,
            (None, length @ ..64) => length + 1,
            (None, length @ ..4096) => length + 2,
            (None, length) => length + 5,
        };
        Self { len: 1, bytes: framed_size(element), listpack_bytes: body + length_size(body) }
    }

    /// Redis's estimate for one more element, which counts only its plain length.
    #[inline]
    pub fn expecting(self, element: &[u8]) -> Self {
        Self { len: self.len + 1, listpack_bytes: self.listpack_bytes + element.len(), ..self }
    }

    /// Whether a listpack of `1 / divisor` the size that `list-max-listpack-size` allows would hold the elements.
    #[inline]
    pub fn fits_listpack(self, setting: i64, divisor: usize) -> bool {
        let bytes = EMPTY_LISTPACK + self.listpack_bytes;
        match usize::try_from(setting) {
            Ok(count) => self.len <= count.max(1) / divisor && bytes <= MAX_COUNTED_LISTPACK,
            Err(_) => bytes <= (2048 << setting.unsigned_abs().min(5)) / divisor,
        }
    }
}

impl AddAssign for Tally {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.len += other.len;
        self.bytes += other.bytes;
        self.listpack_bytes += other.listpack_bytes;
    }
}

impl SubAssign for Tally {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.len -= other.len;
        self.bytes -= other.bytes;
        self.listpack_bytes -= other.listpack_bytes;
    }
}

impl Sum for Tally {
    #[inline]
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut sum = Self::default();
        tallies.for_each(|tally| sum += tally);
        sum
    }
}
