//! Registers as runs of equal values. Each length is stored less one, and so is each value.
//!
//! ```text
//! 00llllll            up to 64 zeros
//! 01llllll llllllll   up to 16,384 zeros
//! 1vvvvvll            up to 4 registers with a value from 1 to 32
//! ```

use smallvec::SmallVec;

use super::sketch::{CORRUPT, REGISTERS};
use crate::Result;

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;
/// How many runs are tidied after a change. With Redis's number, the same elements give the same bytes.
const TIDY_STEPS: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub value: u8,
    pub length: usize,
}

impl Run {
    pub fn zeros(length: usize) -> Self {
        Self { value: 0, length }
    }

    /// The run at the start of the bytes, and its size.
    #[inline]
    pub fn decode(bytes: &[u8]) -> Option<(Self, usize)> {
        let first = *bytes.first()?;
        Some(match first >> 6 {
            0 => (Self::zeros(usize::from(first) + 1), 1),
            1 => (Self::zeros(usize::from(u16::from_be_bytes([first & 63, *bytes.get(1)?])) + 1), 2),
            _ => (Self { value: (first >> 2 & 31) + 1, length: usize::from(first & 3) + 1 }, 1),
        })
    }

    /// An empty run takes no bytes.
    pub fn encode(self, out: &mut impl Extend<u8>) {
        let Some(stored) = self.length.checked_sub(1) else { return };
        match self.value {
            0 if self.length <= MAX_SHORT_ZEROS => out.extend([stored as u8]),
            0 => out.extend((0x4000 | stored as u16).to_be_bytes()),
            value => out.extend([0x80 | (value - 1) << 2 | stored as u8]),
        }
    }
}

/// Visits each run with the index of its first register. Fails unless the runs cover the registers exactly.
pub fn each_run(mut body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result {
    let mut first = 0;
    while let Some((run, size)) = Run::decode(body).filter(|(run, _)| first + run.length <= REGISTERS) {
        visit(first, run);
        (first, body) = (first + run.length, &body[size..]);
    }
    if first == REGISTERS && body.is_empty() { Ok(()) } else { Err(CORRUPT) }
}

pub enum Raised {
    No,
    Yes,
    /// Nothing was changed: the value is too high for this form, or the string would grow too long.
    NeedsDense,
}

/// Raises a register in a string whose runs begin at `start`.
pub fn raise(string: &mut Vec<u8>, start: usize, index: usize, value: u8, max_size: usize) -> Result<Raised> {
    if value > MAX_VALUE {
        return Ok(Raised::NeedsDense);
    }
    let (mut previous, mut at, mut before) = (start, start, index);
    let (run, size) = loop {
        let (run, size) = Run::decode(&string[at..]).ok_or(CORRUPT)?;
        if before < run.length {
            break (run, size);
        }
        (previous, at, before) = (at, at + size, before - run.length);
    };
    if run.value >= value {
        return Ok(Raised::No);
    }
    let mut pieces = SmallVec::<[u8; 8]>::new();
    for piece in
        [Run { length: before, ..run }, Run { value, length: 1 }, Run { length: run.length - before - 1, ..run }]
    {
        piece.encode(&mut pieces);
    }
    if pieces.len() > size && string.len() + pieces.len() - size > max_size {
        return Ok(Raised::NeedsDense);
    }
    string.splice(at..at + size, pieces);
    tidy(string, previous);
    Ok(Raised::Yes)
}

/// Joins neighbours that have one value and fit in one run.
fn tidy(string: &mut Vec<u8>, mut at: usize) {
    for _ in 0..TIDY_STEPS {
        let Some((run, size)) = Run::decode(&string[at..]) else { return };
        match Run::decode(&string[at + size..]) {
            Some((next, _))
                if run.value > 0 && next.value == run.value && run.length + next.length <= MAX_VALUE_RUN =>
            {
                string.remove(at + 1);
                string[at] += next.length as u8;
            }
            _ => at += size,
        }
    }
}
