//! Reading a command's arguments.

use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};

use slotwise_protocol::number::{parse_double, parse_integer, parse_rounded_double};
use slotwise_store::Millis;

use crate::{Args, Error, Result};

/// How much of a user's word an error repeats.
const MAX_SHOWN: usize = 128;
/// No option has a longer name.
const MAX_KEYWORD: usize = 32;

#[inline]
pub fn integer(word: &[u8]) -> Result<i64> {
    parse_integer(word).ok_or(Error::NOT_INTEGER)
}

pub fn integer_in(word: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    let outside = || format!("ERR value is out of range, value must between {} and {}", range.start(), range.end());
    Some(integer(word)?).filter(|number| range.contains(number)).ok_or_else(|| outside().into())
}

/// A count of at least `least`. Anything else gets the one error.
pub fn count(word: &[u8], least: usize, error: impl Into<Error>) -> Result<usize> {
    let number = parse_integer(word).and_then(|number| usize::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or_else(|| error.into())
}

#[inline]
pub fn double(word: &[u8]) -> Result<f64> {
    parse_double(word).ok_or(Error::NOT_FLOAT)
}

/// When a blocking command gives up, from a timeout in seconds. Zero is never.
pub fn timeout_seconds(word: &[u8], now: Millis) -> Result<Option<Millis>> {
    let seconds = parse_rounded_double(word).ok_or("ERR timeout is not a float or out of range")?;
    give_up_at((seconds * 1000.0).ceil() as Millis, now)
}

/// As `timeout_seconds`, from whole milliseconds.
pub fn timeout_millis(word: &[u8], now: Millis) -> Result<Option<Millis>> {
    give_up_at(parse_integer(word).ok_or("ERR timeout is not an integer or out of range")?, now)
}

fn give_up_at(timeout: Millis, now: Millis) -> Result<Option<Millis>> {
    match timeout {
        ..0 => Err("ERR timeout is negative".into()),
        0 => Ok(None),
        _ => now.checked_add(timeout).map(Some).ok_or("ERR timeout is out of range".into()),
    }
}

/// The positions from `start` to `stop` inclusive that lie within `length`. Negative ones count from the end.
pub fn positions(start: i64, stop: i64, length: usize) -> Range<usize> {
    let length = length as i64;
    let start = if start < 0 { (start + length).max(0) } else { start };
    let stop = if stop < 0 { stop + length } else { stop.min(length - 1) };
    if start > stop { 0..0 } else { start as usize..stop as usize + 1 }
}

/// A user's word, for an error message.
pub fn shown(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(MAX_SHOWN)])
}

/// A word in lower case, to match against the names of options.
#[derive(Clone, Copy, Debug)]
pub struct Keyword<'a> {
    /// The word as it was given.
    pub word: &'a [u8],
    lowered: [u8; MAX_KEYWORD],
}

impl<'a> Keyword<'a> {
    #[inline]
    pub fn of(word: &'a [u8]) -> Self {
        let mut lowered = [0; MAX_KEYWORD];
        lowered.iter_mut().zip(word).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        Self { word, lowered }
    }

    /// Empty if the word cannot be the name of an option.
    #[inline]
    pub fn as_str(&self) -> &str {
        self.lowered.get(..self.word.len()).and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or_default()
    }
}

/// The arguments that are yet to be read.
#[derive(Clone, Copy, Debug)]
pub struct Words<'a>(pub &'a Args<'a>);

impl<'a> Words<'a> {
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword<'a>> {
        self.0.split_off_first().map(|word| Keyword::of(word))
    }

    /// The value of the option just read.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }

    pub fn integer(&mut self) -> Result<i64> {
        integer(self.value()?)
    }

    pub fn values(&mut self, count: usize) -> Result<&'a Args<'a>> {
        self.0.split_off(..count).ok_or(Error::SYNTAX)
    }

    /// Steps over the next word if it is this option.
    pub fn accept(&mut self, option: &str) -> bool {
        self.0.first().is_some_and(|word| word.eq_ignore_ascii_case(option.as_bytes())) && self.value().is_ok()
    }
}

/// The four ways to give a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeForm {
    Ex,
    Px,
    ExAt,
    PxAt,
}

impl TimeForm {
    pub fn named(option: &str) -> Option<Self> {
        match option {
            "ex" => Some(Self::Ex),
            "px" => Some(Self::Px),
            "exat" => Some(Self::ExAt),
            "pxat" => Some(Self::PxAt),
            _ => None,
        }
    }

    /// `None` if it does not fit in 64 bits.
    pub fn deadline(self, amount: i64, now: Millis) -> Option<Millis> {
        match self {
            Self::Ex => amount.checked_mul(1000)?.checked_add(now),
            Self::Px => amount.checked_add(now),
            Self::ExAt => amount.checked_mul(1000),
            Self::PxAt => Some(amount),
        }
    }

    /// A deadline in this form, to the nearest second where it is in seconds.
    pub fn amount(self, deadline: Millis, now: Millis) -> i64 {
        let seconds = |millis: Millis| millis / 1000 + i64::from(millis % 1000 >= 500);
        let left = deadline.saturating_sub(now).max(0);
        match self {
            Self::Ex => seconds(left),
            Self::Px => left,
            Self::ExAt => seconds(deadline),
            Self::PxAt => deadline,
        }
    }
}
