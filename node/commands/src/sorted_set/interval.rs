//! The three ways to name a stretch of a sorted set. Each comes down to a range of ranks.

use std::ops::Range;

use slotwise_protocol::number::parse_rounded_double;
use slotwise_store::types::SortedSet;

use super::End;
use crate::{Result, args};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place between members.
#[derive(Clone, Copy, Debug)]
pub enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd> Cut<T> {
    /// A lower bound cuts before its value, unless it excludes it; an upper bound the other way round.
    fn at(value: T, excluded: bool, end: End) -> Self {
        if excluded == (end == End::Min) { Self::After(value) } else { Self::Before(value) }
    }

    #[inline]
    fn follows(&self, other: T) -> bool {
        match self {
            Self::Start => false,
            Self::Before(value) => other < *value,
            Self::After(value) => other <= *value,
            Self::End => true,
        }
    }
}

fn score_cut(word: &[u8], end: End) -> Result<Cut<f64>> {
    let (excluded, number) = word.strip_prefix(b"(").map_or((false, word), |number| (true, number));
    let score =
        if number.is_empty() { 0.0 } else { parse_rounded_double(number).ok_or("ERR min or max is not a float")? };
    Ok(Cut::at(score, excluded, end))
}

fn name_cut(word: &[u8], end: End) -> Result<Cut<&[u8]>> {
    match word {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [kind @ (b'(' | b'['), name @ ..] => Ok(Cut::at(name, *kind == b'(', end)),
        _ => Err("ERR min or max not valid string range item".into()),
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Interval<'a> {
    Positions { start: i64, stop: i64, from: End },
    Scores([Cut<f64>; 2]),
    Names([Cut<&'a [u8]>; 2]),
}

impl<'a> Interval<'a> {
    /// `first` is the bound that lies towards `from`.
    pub fn parse(by: By, first: &'a [u8], last: &'a [u8], from: End) -> Result<Self> {
        let (min, max) = if from == End::Min { (first, last) } else { (last, first) };
        Ok(match by {
            By::Rank => Self::Positions { start: args::integer(first)?, stop: args::integer(last)?, from },
            By::Score => Self::Scores([score_cut(min, End::Min)?, score_cut(max, End::Max)?]),
            By::Name => Self::Names([name_cut(min, End::Min)?, name_cut(max, End::Max)?]),
        })
    }

    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Self::Positions { start, stop, from } => {
                return from.ranks(args::positions(start, stop, set.len()), set.len());
            }
            Self::Scores(cuts) => cuts.map(|cut| set.count_scores_while(|score| cut.follows(score))),
            Self::Names(cuts) => cuts.map(|cut| set.count_names_while(|name| cut.follows(name))),
        };
        start..end.max(start)
    }
}
