//! Sorted sets: members in the order of their scores, and of their names where scores are equal.

mod large;
mod member;
mod packed;
#[cfg(test)]
mod tests;

use std::ops::Range;

use smallvec::SmallVec;

use self::large::Large;
use self::member::Member;
use self::packed::Packed;
use crate::copies::CopyCost;
use crate::prefetch::{Hint, Stage};
use crate::relocation::{Mover, Progress};
use crate::table::Cursor;
use crate::thresholds::Thresholds;
use crate::types::tree;
use crate::value::{Data, Frozen};

/// The longest name that a member can have. Whoever takes names from outside must check it.
pub const MAX_MEMBER: usize = u32::MAX as usize;

/// Compares by score, and leaves a tie to the names.
#[inline]
fn precedes(score: f64, other: f64, by_name: impl FnOnce() -> bool) -> bool {
    score < other || (score == other && by_name())
}

/// What a write did to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Added,
    Updated,
    Unchanged,
}

/// No score may be NaN.
#[derive(Clone, Debug, Default)]
pub struct SortedSet(Form);

#[derive(Clone, Debug)]
enum Form {
    Packed(Packed),
    Large(Box<Large>),
}

impl Default for Form {
    fn default() -> Self {
        Self::Packed(Packed::default())
    }
}

impl SortedSet {
    #[inline]
    pub(crate) fn hint(&self, hash: u64, stage: Stage) -> Option<Hint> {
        if let Form::Large(large) = &self.0 { large.index.hint(hash, stage) } else { None }
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn score(&self, name: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => Some(packed.find(name)?.score),
            Form::Large(large) => Some(large.index.get(name)?.score()),
        }
    }

    /// How many members come before this one, and its score.
    pub fn rank(&self, name: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(packed) => packed.find(name).map(|place| (place.rank, place.score)),
            Form::Large(large) => large.rank(name),
        }
    }

    /// How many members pass a test that holds for low scores and fails for the rest.
    pub fn count_scores_while(&self, test: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.iter().take_while(|&(_, score)| test(score)).count(),
            Form::Large(large) => large.count_while(|score, _| test(score)),
        }
    }

    /// The same for names, which are in order only if all scores are equal.
    pub fn count_names_while(&self, test: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.iter().take_while(|&(name, _)| test(name)).count(),
            Form::Large(large) => large.count_while(|_, member| test(member.name())),
        }
    }

    pub fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    /// The members with these ranks, as far as there are any.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter(match &self.0 {
            Form::Packed(packed) => Walk::Packed(SmallVec::from_iter(packed.range(ranks)).into_iter()),
            Form::Large(large) => Walk::Large(large.range(ranks)),
        })
    }

    /// As `Table::scan`. A packed set is visited whole.
    pub fn scan<'s>(&'s self, cursor: Cursor, count: usize, mut visit: impl FnMut(&'s [u8], f64)) -> Option<Cursor> {
        match &self.0 {
            Form::Packed(packed) => {
                packed.iter().for_each(|(name, score)| visit(name, score));
                None
            }
            Form::Large(large) => large.index.scan(cursor, count, |member| visit(member.name(), member.score())),
        }
    }

    /// Leaves the packed form at once if this many members, or a name this long, would not fit in it.
    pub fn expect(&mut self, members: usize, longest: usize, thresholds: &Thresholds) {
        if members > thresholds.zset_max_listpack_entries || longest > thresholds.zset_max_listpack_value {
            self.unpack();
        }
    }

    fn unpack(&mut self) {
        if let Form::Packed(packed) = &self.0 {
            let mut large = Box::<Large>::default();
            packed.iter().for_each(|(name, score)| _ = large.update(name, |_| Some(score)));
            self.0 = Form::Large(large);
        }
    }

    pub fn insert(&mut self, name: &[u8], score: f64, thresholds: &Thresholds) -> Outcome {
        self.update(name, thresholds, |_| Some(score))
    }

    /// Gives a member the score that `decide` makes of its present one. With `None`, nothing changes.
    pub fn update(
        &mut self,
        name: &[u8],
        thresholds: &Thresholds,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Outcome {
        let packed = match &mut self.0 {
            Form::Packed(packed) => packed,
            Form::Large(large) => return large.update(name, decide),
        };
        let place = packed.find(name);
        let present = place.as_ref().map(|place| place.score);
        let Some(score) = decide(present).filter(|&score| Some(score) != present) else { return Outcome::Unchanged };
        if let Some(place) = place {
            packed.remove(place);
            packed.insert(name, score);
            return Outcome::Updated;
        }
        if packed.len() >= thresholds.zset_max_listpack_entries || name.len() > thresholds.zset_max_listpack_value {
            self.unpack();
            return self.insert(name, score, thresholds);
        }
        packed.insert(name, score);
        Outcome::Added
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed.find(name).map(|place| packed.remove(place)).is_some(),
            Form::Large(large) => large.remove(name),
        }
    }

    /// Removes the members with these ranks, as far as there are any.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let end = ranks.end.min(self.len());
        let ranks = ranks.start.min(end)..end;
        match &mut self.0 {
            Form::Packed(packed) => packed.remove_ranks(ranks),
            Form::Large(large) => large.remove_ranks(ranks),
        }
    }
}

impl Data for SortedSet {
    fn freeze(&self) -> Option<Frozen<'_>> {
        match &self.0 {
            Form::Packed(packed) => Some(Frozen { form: 0, bytes: packed.bytes() }),
            Form::Large(_) => None,
        }
    }

    fn thaw(frozen: Frozen<'_>) -> Self {
        Self(Form::Packed(Packed::from_bytes(frozen.bytes)))
    }

    fn vanishes(&self) -> bool {
        self.is_empty()
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }

    fn copy_cost(&self) -> CopyCost {
        match &self.0 {
            Form::Packed(packed) => CopyCost::whole(packed.memory()),
            Form::Large(large) => large.copy_cost(),
        }
    }

    fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        match &mut self.0 {
            Form::Packed(packed) => packed.relocate(mover),
            Form::Large(large) => return large.relocate(from, mover),
        }
        None
    }

    fn memory(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.memory(),
            Form::Large(large) => large.memory(),
        }
    }
}

/// Names and scores, from either end.
pub struct Iter<'a>(Walk<'a>);

enum Walk<'a> {
    /// Packed bytes can be read only forwards, so the members are listed first.
    Packed(smallvec::IntoIter<[(&'a [u8], f64); 8]>),
    Large(tree::Iter<'a, Member>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Walk::Packed(members) => members.next(),
            Walk::Large(members) => members.next().map(|member| (member.name(), member.score())),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Walk::Packed(members) => members.size_hint(),
            Walk::Large(members) => members.size_hint(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Walk::Packed(members) => members.next_back(),
            Walk::Large(members) => members.next_back().map(|member| (member.name(), member.score())),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}
