//! Counting and finding bits in a part of a string.

use std::ops::Range;

use slotwise_protocol::resp::Reply;

use super::bit;
use crate::args::{self, Keyword};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Error, Keyspace, Result, command};

/// Words that are worked on side by side, as vector instructions can.
type Lanes = [u64; LANES];
const LANES: usize = 4;

pub fn commands() -> Vec<Command> {
    vec![
        command("bitcount", -2, bitcount)
            .flags(Flags::READONLY)
            .key(1, KeyUse::READS)
            .docs("key [start [end [BYTE|BIT]]]", "Counts the bits that are set."),
        command("bitpos", -3, bitpos)
            .flags(Flags::READONLY)
            .key(1, KeyUse::READS)
            .docs("key bit [start [end [BYTE|BIT]]]", "Finds the first bit that is set, or clear."),
    ]
}

struct Span {
    start: i64,
    end: Option<i64>,
    /// How many bits a step of `start` and `end` is.
    unit: usize,
}

impl Span {
    fn parse(words: &Args) -> Result<Self> {
        if words.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let number = |at: usize| words.get(at).map(|word| args::integer(word)).transpose();
        let start = number(0)?.unwrap_or(0);
        let unit = match Keyword::of(words.get(2).copied().unwrap_or(b"byte")).as_str() {
            "byte" => 8,
            "bit" => 1,
            _ => return Err(Error::SYNTAX),
        };
        Ok(Self { start, end: number(1)?, unit })
    }

    fn bits(&self, string: &[u8]) -> Range<usize> {
        let length = string.len() * 8 / self.unit;
        // As in `GETRANGE`, an end before the string's start means its first step.
        let steps = args::positions(self.start, self.end.unwrap_or(-1).max(-(length as i64)), length);
        steps.start * self.unit..steps.end * self.unit
    }
}

/// Splits a range of bits into those before the first whole word, the whole words, and those after them.
fn split(string: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let aligned = bits.start.next_multiple_of(8).min(bits.end);
    let (words, _) = string[aligned / 8..bits.end / 8].as_chunks();
    (bits.start..aligned, words, aligned + words.len() * 64..bits.end)
}

/// Adds three words bit by bit. Returns the carries, and leaves the sums in the first.
#[inline]
fn add_bits(sums: &mut Lanes, a: Lanes, b: Lanes) -> Lanes {
    let carries = std::array::from_fn(|lane| sums[lane] & a[lane] | (sums[lane] ^ a[lane]) & b[lane]);
    *sums = std::array::from_fn(|lane| sums[lane] ^ a[lane] ^ b[lane]);
    carries
}

/// A tree of adders (Harley and Seal's method) leaves one word in eight to be counted. The x86-64 baseline has no
/// instruction for that.
fn count_in_words(words: &[[u8; 8]]) -> usize {
    let ones_in = |lanes: Lanes| lanes.iter().map(|word| word.count_ones() as usize).sum::<usize>();
    let (blocks, rest) = words.as_chunks::<{ 8 * LANES }>();
    let ([mut ones, mut twos, mut fours], mut eights) = ([[0; LANES]; 3], 0);
    for block in blocks {
        let row = |row: usize| std::array::from_fn(|lane| u64::from_ne_bytes(block[row * LANES + lane]));
        let [a, b, c, d] = [0, 2, 4, 6].map(|first| add_bits(&mut ones, row(first), row(first + 1)));
        let (low, high) = (add_bits(&mut twos, a, b), add_bits(&mut twos, c, d));
        eights += ones_in(add_bits(&mut fours, low, high));
    }
    let in_rest: usize = rest.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    8 * eights + 4 * ones_in(fours) + 2 * ones_in(twos) + ones_in(ones) + in_rest
}

fn count(string: &[u8], bits: Range<usize>) -> usize {
    let (head, words, tail) = split(string, bits);
    count_in_words(words) + head.chain(tail).filter(|&offset| bit(string, offset)).count()
}

fn find(string: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let end = bits.end;
    let (head, words, _) = split(string, bits);
    let without = if wanted { [0; 8] } else { [u8::MAX; 8] };
    let is_wanted = |&offset: &usize| bit(string, offset) == wanted;
    head.clone().find(is_wanted).or_else(|| {
        let skipped = words.iter().take_while(|word| **word == without).count();
        (head.end + skipped * 64..end).find(is_wanted)
    })
}

fn bitcount(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let span = Span::parse(&args[2..])?;
    let string = keyspace.string(args[1])?.unwrap_or_default();
    let is_backwards = span.start < 0 && span.end.is_some_and(|end| end < span.start);
    reply.count(if is_backwards { 0 } else { count(string, span.bits(string)) });
    Ok(())
}

fn bitpos(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let wanted = match args::integer(args[2])? {
        0 => false,
        1 => true,
        _ => return Err("ERR The bit argument must be 1 or 0.".into()),
    };
    let span = Span::parse(&args[3..])?;
    let found = match keyspace.string(args[1])? {
        None => (!wanted).then_some(0),
        Some(string) => {
            // Without an end, the search goes on into the zeros after the string.
            let bits = span.bits(string);
            let beyond = (!wanted && span.end.is_none() && !bits.is_empty()).then_some(bits.end);
            find(string, bits, wanted).or(beyond)
        }
    };
    reply.integer(found.map_or(-1, |offset| offset as i64));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_strings_are_counted_exactly() {
        let mut rng = fastrand::Rng::with_seed(7);
        for length in (0..3000).step_by(97) {
            let string: Vec<_> = (0..length).map(|_| rng.u8(..)).collect();
            assert_eq!(count(&string, 0..length * 8), string.iter().map(|byte| byte.count_ones() as usize).sum());
        }
    }

    #[test]
    fn words_give_the_same_answers_as_single_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut string = vec![rng.choice([0, u8::MAX]).unwrap(); 40];
            string[rng.usize(..40)] = rng.u8(..);
            let (start, wanted) = (rng.usize(..=320), rng.bool());
            let bits = start..rng.usize(start..=320);
            assert_eq!(count(&string, bits.clone()), bits.clone().filter(|&at| bit(&string, at)).count());
            assert_eq!(find(&string, bits.clone(), wanted), bits.clone().find(|&at| bit(&string, at) == wanted));
        }
    }
}
