//! A HyperLogLog in Redis's byte format.
//!
//! ```text
//! "HYLL" | 0 for dense, 1 for sparse | 3 unused | the last count (8, little-endian; top bit set if stale) | registers
//! ```

use super::sparse::{self, Raised};
use super::{dense, estimate};
use crate::{Error, Result};

/// How many bits of an element's hash choose its register.
pub const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
pub const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");

const MAGIC: &[u8] = b"HYLL";
const FORM: usize = 4;
const CACHE: usize = 8;
const HEADER: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;

/// A byte for each register.
pub type Registers = [u8; REGISTERS];

pub fn empty() -> Vec<u8> {
    let mut string = [MAGIC, &[SPARSE], &[0; HEADER - FORM - 1]].concat();
    string[HEADER - 1] = STALE;
    sparse::Run::zeros(REGISTERS).encode(&mut string);
    string
}

/// MurmurHash64A with Redis's seed. Another hash could not share sketches with it.
fn hash(element: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = element.as_chunks();
    let mut state = 0xadc8_3b19 ^ (element.len() as u64).wrapping_mul(MULTIPLIER);
    for word in words {
        let mixed = fold(u64::from_le_bytes(*word).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
        state = (state ^ mixed).wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        state = (state ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(MULTIPLIER);
    }
    fold(fold(state).wrapping_mul(MULTIPLIER))
}

/// A string whose header is sound. Sparse registers are checked as they are read.
pub struct Sketch<S>(S);

impl<S: AsRef<[u8]>> Sketch<S> {
    pub fn open(string: S) -> Result<Self> {
        let bytes = string.as_ref();
        let is_sound = bytes.len() >= HEADER
            && bytes.starts_with(MAGIC)
            && (bytes[FORM] == SPARSE || (bytes[FORM] == DENSE && bytes.len() == HEADER + dense::SIZE));
        is_sound.then_some(Self(string)).ok_or("WRONGTYPE Key is not a valid HyperLogLog string value.".into())
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[FORM] == DENSE
    }

    pub fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER..]
    }

    pub fn cached_count(&self) -> Option<i64> {
        Some(i64::from_le_bytes(*self.0.as_ref()[CACHE..].first_chunk()?)).filter(|&count| count >= 0)
    }

    /// Raises each of the given registers to this sketch's.
    pub fn merge_into(&self, registers: &mut Registers) -> Result {
        if self.is_dense() {
            dense::merge_into(self.body(), registers);
            return Ok(());
        }
        sparse::each_run(self.body(), |first, run| {
            if run.value > 0 {
                registers[first..first + run.length].iter_mut().for_each(|value| *value = run.value.max(*value));
            }
        })
    }

    pub fn registers(&self) -> Result<Box<Registers>> {
        let mut registers = Box::new([0; _]);
        self.merge_into(&mut registers)?;
        Ok(registers)
    }

    pub fn count(&self) -> Result<i64> {
        if self.is_dense() {
            return Ok(estimate::of_registers(&*self.registers()?));
        }
        let mut histogram = [0; _];
        sparse::each_run(self.body(), |_, run| histogram[usize::from(run.value)] += run.length)?;
        Ok(estimate::of_histogram(&histogram))
    }
}

impl Sketch<&mut Vec<u8>> {
    pub fn cache(&mut self, count: i64) {
        self.0[CACHE..HEADER].copy_from_slice(&count.to_le_bytes());
    }

    /// Says whether it was sparse.
    pub fn make_dense(&mut self) -> Result<bool> {
        if self.is_dense() {
            return Ok(false);
        }
        let registers = self.registers()?;
        let mut string = vec![0; HEADER + dense::SIZE];
        string[..HEADER].copy_from_slice(&self.0[..HEADER]);
        string[FORM] = DENSE;
        dense::fill(&mut string[HEADER..], &registers);
        *self.0 = string;
        Ok(true)
    }

    /// Says whether a register changed. The sketch turns dense rather than grow past `max_sparse` bytes.
    pub fn add(&mut self, element: &[u8], max_sparse: usize) -> Result<bool> {
        let hash = hash(element);
        let zeros = (hash >> INDEX_BITS).trailing_zeros().min(u64::BITS - INDEX_BITS);
        self.raise(hash as usize % REGISTERS, zeros as u8 + 1, max_sparse)
    }

    fn raise(&mut self, index: usize, value: u8, max_sparse: usize) -> Result<bool> {
        let raised = match self.is_dense() {
            true => dense::raise(&mut self.0[HEADER..], index, value),
            false => match sparse::raise(self.0, HEADER, index, value, max_sparse)? {
                Raised::No => false,
                Raised::Yes => true,
                Raised::NeedsDense => self.make_dense()? && self.raise(index, value, max_sparse)?,
            },
        };
        if raised {
            self.0[HEADER - 1] |= STALE;
        }
        Ok(raised)
    }

    /// No given register may be lower than the sketch's own.
    pub fn raise_to(&mut self, registers: &Registers, as_dense: bool, max_sparse: usize) -> Result {
        self.0[HEADER - 1] |= STALE;
        if as_dense {
            self.make_dense()?;
            dense::fill(&mut self.0[HEADER..], registers);
            return Ok(());
        }
        let mut used = registers.iter().enumerate().filter(|(_, value)| **value > 0);
        used.try_for_each(|(index, &value)| self.raise(index, value, max_sparse).map(drop))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_behave_like_an_array_of_maxima() {
        let mut rng = fastrand::Rng::with_seed(3);
        for max_sparse in [0, 200, 100_000] {
            let (mut string, mut model) = (empty(), [0; REGISTERS]);
            let mut sketch = Sketch::open(&mut string).unwrap();
            for _ in 0..1500 {
                let (index, value) = ([0, 5000, REGISTERS - 200][rng.usize(..3)] + rng.usize(..200), rng.u8(1..4));
                assert_eq!(sketch.raise(index, value, max_sparse), Ok(value > model[index]));
                model[index] = model[index].max(value);
            }
            assert_eq!((*sketch.registers().unwrap(), sketch.is_dense()), (model, max_sparse < 1000));
            assert_eq!(sketch.count(), Ok(estimate::of_registers(&model)));
        }
    }

    #[test]
    fn damaged_bytes_give_errors_and_never_a_panic() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut errors = 0;
        for _ in 0..500 {
            let mut string = empty();
            string.truncate(HEADER + rng.usize(..=2));
            string.extend((0..rng.usize(..20)).map(|_| rng.u8(..)).collect::<Vec<_>>());
            let mut sketch = Sketch::open(&mut string).unwrap();
            errors += usize::from(sketch.add(&[rng.u8(..)], rng.usize(..60)).is_err());
            assert_eq!(sketch.count().is_err(), sketch.make_dense().is_err());
        }
        assert!(errors > 100);
    }
}
