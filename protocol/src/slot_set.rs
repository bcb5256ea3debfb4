//! Sets of hash slots.

use std::fmt;

use crate::Slot;

const WORDS: usize = Slot::COUNT / 64;

/// The slots from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotRange {
    pub first: Slot,
    pub last: Slot,
}

impl SlotRange {
    /// Reads `7` or `7-100`.
    pub fn parse(text: &str) -> Option<Self> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let slot = |number: &str| Slot::new(number.parse::<u16>().ok()?);
        Some(Self { first: slot(first)?, last: slot(last)? }).filter(|range| range.first <= range.last)
    }

    pub fn slots(self) -> impl DoubleEndedIterator<Item = Slot> + Clone {
        (self.first.number()..=self.last.number()).filter_map(Slot::new)
    }
}

impl fmt::Display for SlotRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { self.first.fmt(f) } else { write!(f, "{}-{}", self.first, self.last) }
    }
}

/// A set of slots, as a bitmap. It prints as ranges: `0-5460 7000`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SlotSet([u64; WORDS]);

impl SlotSet {
    /// The size of the bitmap on the cluster bus.
    pub const BYTES: usize = Slot::COUNT / 8;

    pub const fn new() -> Self {
        Self([0; WORDS])
    }

    pub const fn full() -> Self {
        Self([u64::MAX; WORDS])
    }

    /// Reads the bus's bitmap, in which slot 0 is the lowest bit of the first byte.
    pub fn from_bitmap(bitmap: &[u8; Self::BYTES]) -> Self {
        let (words, _) = bitmap.as_chunks();
        Self(std::array::from_fn(|at| u64::from_le_bytes(words[at])))
    }

    pub fn to_bitmap(&self) -> [u8; Self::BYTES] {
        let mut bitmap = [0; Self::BYTES];
        for (bytes, word) in bitmap.as_chunks_mut().0.iter_mut().zip(&self.0) {
            *bytes = word.to_le_bytes();
        }
        bitmap
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64 % WORDS] >> (slot.index() % 64) & 1 == 1
    }

    /// Adds a slot, and says whether it was absent.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let absent = !self.contains(slot);
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
        absent
    }

    /// Takes a slot out, and says whether it was present.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let present = self.contains(slot);
        self.0[slot.index() / 64] &= !(1 << (slot.index() % 64));
        present
    }

    pub fn insert_range(&mut self, range: SlotRange) {
        let (first, last) = (range.first.index(), range.last.index());
        for at in first / 64..=last / 64 {
            let (below, above) = (first.saturating_sub(at * 64), (at * 64 + 63).saturating_sub(last));
            self.0[at] |= (u64::MAX << below) & (u64::MAX >> above);
        }
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).any(|(ours, theirs)| ours & theirs != 0)
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    /// The slots that are in this set and not in `other`.
    #[must_use]
    pub fn difference(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    /// The slots, in rising order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + Clone + '_ {
        self.ranges().flat_map(SlotRange::slots)
    }

    /// The longest runs of neighbouring slots, in rising order.
    pub fn ranges(&self) -> impl Iterator<Item = SlotRange> + Clone + '_ {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = self.seek(end, true);
            end = self.seek(start, false);
            Some(SlotRange { first: Slot::new(start)?, last: Slot::new(end - 1)? })
        })
    }

    /// The first index from `from` on whose membership is `present`, or the number of slots.
    fn seek(&self, from: usize, present: bool) -> usize {
        let (unwanted, start) = (if present { 0 } else { u64::MAX }, from / 64);
        let Some((first, rest)) = self.0.get(start..).and_then(<[u64]>::split_first) else { return Slot::COUNT };
        let ahead = (first ^ unwanted) >> (from % 64);
        if ahead != 0 {
            return from + ahead.trailing_zeros() as usize;
        }
        // Runs are long, and whole blocks are compared with vector instructions.
        let is_unwanted = |block: &&[u64; 16]| block.iter().fold(0, |bits, word| bits | (word ^ unwanted)) == 0;
        let skipped = rest.as_chunks().0.iter().take_while(is_unwanted).count() * 16;
        let found = (skipped..rest.len()).find(|at| rest[*at] != unwanted);
        found.map_or(Slot::COUNT, |at| (start + 1 + at) * 64 + (rest[at] ^ unwanted).trailing_zeros() as usize)
    }

    fn combine(&self, other: &Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|at| operation(self.0[at], other.0[at])))
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        Self::new()
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        for slot in slots {
            self.insert(slot);
        }
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::new();
        set.extend(slots);
        set
    }
}

impl FromIterator<SlotRange> for SlotSet {
    fn from_iter<I: IntoIterator<Item = SlotRange>>(ranges: I) -> Self {
        let mut set = Self::new();
        ranges.into_iter().for_each(|range| set.insert_range(range));
        set
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ranges().enumerate().try_for_each(|(at, range)| write!(f, "{}{range}", if at == 0 { "" } else { " " }))
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(text: &str) -> SlotSet {
        text.split_whitespace().map(|range| SlotRange::parse(range).unwrap()).collect()
    }

    #[test]
    fn ranges_survive_word_boundaries_and_both_ends() {
        for text in ["", "0", "16383", "0-16383", "0-63 65-127 129", "63-64 1000-9000 16382-16383"] {
            assert_eq!(set(text).to_string(), text);
            assert_eq!(set(text).iter().count(), set(text).len());
            assert_eq!(SlotSet::from_bitmap(&set(text).to_bitmap()), set(text));
        }
        assert_eq!(set("3 1-2 4-9").to_string(), "1-9");
    }

    #[test]
    fn a_lone_slot_and_a_lone_gap_are_found_anywhere() {
        for slot in Slot::all() {
            let lone: SlotSet = [slot].into_iter().collect();
            assert_eq!(Vec::from_iter(lone.iter()), [slot]);
            let lengths: usize =
                SlotSet::full().difference(&lone).ranges().map(|it| it.last.index() + 1 - it.first.index()).sum();
            assert_eq!(Slot::COUNT - 1, lengths);
        }
    }

    #[test]
    fn the_bitmap_starts_at_the_lowest_bit() {
        assert_eq!(set("0 9 15").to_bitmap()[..3], [0x01, 0x82, 0]);
    }

    #[test]
    fn sets_combine() {
        assert_eq!(set("0-100").difference(&set("50-200")), set("0-49"));
        assert_eq!(set("0-100").intersection(&set("50-200")), set("50-100"));
        assert_eq!(set("0-100").union(&set("50-200")), set("0-200"));
    }

    #[test]
    fn backward_and_oversized_ranges_are_refused() {
        for text in ["5-4", "16384", "0-16384", "-1", "1-", "a", ""] {
            assert_eq!(SlotRange::parse(text), None, "{text}");
        }
    }
}
