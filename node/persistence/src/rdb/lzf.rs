//! LZF, the compression of long strings.
//!
//! ```text
//! 000nnnnn                      n + 1 literal bytes follow
//! nnnddddd dddddddd             repeat n + 2 bytes from d + 1 bytes back
//! 111ddddd nnnnnnnn dddddddd    repeat n + 9 bytes from d + 1 bytes back
//! ```

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_REPEAT: usize = 264;
/// The longest repeat takes three bytes.
const MAX_RATIO: usize = MAX_REPEAT / 3;
const TABLE_BITS: u32 = 13;
/// Shorter repeats save at most a byte, and looking for them is slow.
const MIN_REPEAT: usize = 4;

/// Keeps its table between inputs, since clearing it would cost more than compressing a short one.
#[derive(Debug, Default)]
pub struct Compressor {
    /// For each hash of four bytes, where they were last seen, counted through all inputs.
    seen: Vec<u32>,
    /// Where the next input starts in that count. Earlier places are ignored, so the output depends on the input alone.
    start: u32,
}

impl Compressor {
    /// Fills `out`, and says whether it is shorter than the input by enough to be worth its header.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) -> bool {
        let Some(copied @ 1..) = self.put_repeats(input, out) else { return false };
        put_literals(out, &input[copied..]);
        out.len() + 4 < input.len()
    }

    /// Fills `out` even if that is longer than the input. The outputs for the pieces of a string, one after another,
    /// expand to the whole string.
    pub fn compress_piece(&mut self, piece: &[u8], out: &mut Vec<u8>) {
        let copied = self.put_repeats(piece, out).unwrap_or(0);
        put_literals(out, &piece[copied..]);
    }

    /// Fills `out` up to the end of the last repeat, and returns how much of the input that covers.
    fn put_repeats(&mut self, input: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        out.clear();
        let start = self.reserve(input.len())?;
        let (mut at, mut copied, mut misses) = (0, 0, 0);
        while let Some(word) = input.get(at..).and_then(<[u8]>::first_chunk::<MIN_REPEAT>) {
            let hash = u32::from_le_bytes(*word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let seen = std::mem::replace(&mut self.seen[hash as usize], start + at as u32);
            let from = seen.wrapping_sub(start) as usize;
            if from < at && at - from <= MAX_DISTANCE && input[from..].starts_with(word) {
                let length = common_prefix(&input[from..], &input[at..input.len().min(at + MAX_REPEAT)]);
                put_literals(out, &input[copied..at]);
                put_repeat(out, at - from, length);
                at += length;
                (copied, misses) = (at, 0);
            } else {
                // Ever longer strides get quickly through data that does not compress.
                misses += 1;
                at += 1 + (misses / 32).min(32);
            }
        }
        Some(copied)
    }

    fn reserve(&mut self, length: usize) -> Option<u32> {
        let length = u32::try_from(length).ok().filter(|&length| length < u32::MAX)?;
        if self.seen.is_empty() || self.start.checked_add(length).is_none() {
            *self = Self { seen: vec![0; 1 << TABLE_BITS], start: 1 };
        }
        self.start += length;
        Some(self.start - length)
    }
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    words * 8 + a[words * 8..].iter().zip(&b[words * 8..]).take_while(|(a, b)| a == b).count()
}

fn put_literals(out: &mut Vec<u8>, bytes: &[u8]) {
    for run in bytes.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn put_repeat(out: &mut Vec<u8>, distance: usize, length: usize) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match length - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

/// Fills `out`. Returns `None` unless the input expands to exactly `length` bytes.
pub fn expand(mut input: &[u8], length: usize, out: &mut Vec<u8>) -> Option<()> {
    if length > input.len().saturating_mul(MAX_RATIO) {
        return None;
    }
    out.clear();
    out.try_reserve_exact(length).ok()?;
    while let Some(&control) = input.split_off_first() {
        let low_bits = usize::from(control & 31);
        match usize::from(control >> 5) {
            0 => out.extend_from_slice(input.split_off(..low_bits + 1)?),
            short => {
                let more = if short == 7 { *input.split_off_first()? } else { 0 };
                let distance = (low_bits << 8) + usize::from(*input.split_off_first()?) + 1;
                repeat(out, out.len().checked_sub(distance)?, short + usize::from(more) + 2);
            }
        }
        if out.len() > length {
            return None;
        }
    }
    (out.len() == length).then_some(())
}

/// The source may run into the bytes being added, which then recur.
fn repeat(out: &mut Vec<u8>, from: usize, mut length: usize) {
    if from + 1 == out.len() {
        return out.resize(out.len() + length, out[from]);
    }
    while length > 0 {
        let step = length.min(out.len() - from);
        out.extend_from_within(from..from + step);
        length -= step;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_expands_to_itself_whatever_came_before() {
        let (mut rng, mut compressor, mut shrunk) = (fastrand::Rng::with_seed(1), Compressor::default(), 0);
        let (mut packed, mut alone, mut expanded) = (Vec::new(), Vec::new(), Vec::new());
        for round in 0..300 {
            let (letters, mut input) = (rng.u8(1..), Vec::new());
            for _ in 0..rng.usize(..60) {
                input.extend((0..rng.usize(..300)).map(|_| rng.u8(..letters)));
                let from = rng.usize(..=input.len());
                input.extend_from_within(from..input.len().min(from + rng.usize(..600)));
            }
            if round == 100 {
                compressor.start = u32::MAX - 10;
            }
            if compressor.compress(&input, &mut packed) {
                assert_eq!(expand(&packed, input.len(), &mut expanded), Some(()));
                assert_eq!(expanded, input);
                assert!(Compressor::default().compress(&input, &mut alone));
                assert_eq!(packed, alone);
                shrunk += 1;
            }
        }
        assert!(shrunk > 250);
    }

    #[test]
    fn a_length_that_the_input_cannot_reach_allocates_nothing() {
        let mut out = Vec::new();
        assert_eq!(expand(b"\x00a\xe0\xff\x00", 1 << 40, &mut out), None);
        assert_eq!(out.capacity(), 0);
        assert_eq!(expand(b"\x00a\x20\x01", 4, &mut out), None, "a repeat from before the start");
    }
}
