//! A small hash's fields in one buffer.
//!
//! A field is a byte with the lengths of its name and value in four bits each, the lengths that are too great for
//! that, the name, and the value.

use std::ops::Range;

use smallvec::SmallVec;

use super::Field;
use crate::footprint::footprint;
use crate::relocation::{Mover, relocate_vec};
use crate::types::packed::{length_bytes, read_length, resize_range, thaw_bytes};

/// As a length in four bits: the true one follows.
const LONG: usize = 15;

#[derive(Clone, Debug, Default)]
pub(super) struct Pairs {
    bytes: Vec<u8>,
    len: usize,
}

impl Pairs {
    pub fn thaw(frozen: &[u8]) -> Self {
        Self { bytes: thaw_bytes(frozen), len: fields(frozen).count() }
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

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> + Clone {
        fields(&self.bytes).map(|(_, field)| field)
    }

    /// The field, after the bytes that it takes.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<(Range<usize>, Field<'_>)> {
        // Names often share a prefix, so the last byte saves most comparisons.
        fields(&self.bytes).find(|(_, field)| field.name.last() == name.last() && field.name == name)
    }

    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        self.replace(self.bytes.len()..self.bytes.len(), name, value);
        self.len += 1;
    }

    pub fn replace(&mut self, span: Range<usize>, name: &[u8], value: &[u8]) {
        let mut header = SmallVec::<[u8; 16]>::from_slice(&[(name.len().min(LONG) << 4 | value.len().min(LONG)) as u8]);
        header.extend([name.len(), value.len()].into_iter().filter(|&length| length >= LONG).flat_map(length_bytes));
        let mut place = resize_range(&mut self.bytes, span, header.len() + name.len() + value.len());
        for part in [&header, name, value] {
            place.split_off_mut(..part.len()).expect("there is room for each part").copy_from_slice(part);
        }
    }

    pub fn remove(&mut self, span: Range<usize>) {
        resize_range(&mut self.bytes, span, 0);
        self.len -= 1;
    }
}

#[inline]
fn fields(bytes: &[u8]) -> impl Iterator<Item = (Range<usize>, Field<'_>)> + Clone {
    let mut rest = bytes;
    std::iter::from_fn(move || {
        let start = bytes.len() - rest.len();
        let lengths = usize::from(*rest.split_off_first()?);
        let (name, value) = (true_length(lengths >> 4, &mut rest)?, true_length(lengths & LONG, &mut rest)?);
        let field = Field { name: rest.split_off(..name)?, value: rest.split_off(..value)?, deadline: None };
        Some((start..bytes.len() - rest.len(), field))
    })
}

#[inline]
fn true_length(short: usize, rest: &mut &[u8]) -> Option<usize> {
    if short < LONG {
        return Some(short);
    }
    let (length, size) = read_length(rest.iter())?;
    *rest = &rest[size..];
    Some(length)
}
