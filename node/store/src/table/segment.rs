//! A small open-addressed table whose entries lie in the order of their tags.

use super::Item;
use crate::prefetch::Hint;

/// Free places after the last home. Probes never wrap around, which keeps the order.
const SPARE: usize = 2;
/// How many places a search looks at in one step.
const WINDOW: usize = 8;

/// Each entry lies at its tag's home or after it, with no gap between. Resizing reads only tags, never entries.
#[derive(Clone, Debug)]
pub(super) struct Segment<T> {
    places: Box<[Option<T>]>,
    homes: u32,
    len: u32,
}

impl<T> Default for Segment<T> {
    fn default() -> Self {
        Self { places: Box::default(), homes: 0, len: 0 }
    }
}

impl<T: Item> Segment<T> {
    /// The entries must come in the order of their tags.
    pub fn from_sorted(entries: impl Iterator<Item = T>, len: usize) -> Self {
        if len == 0 {
            return Self::default();
        }
        let mut segment = Self { places: Box::default(), homes: (len * 10 / 7 + 2) as u32, len: len as u32 };
        let mut places = Vec::with_capacity(segment.homes as usize + SPARE);
        for entry in entries {
            places.resize_with(places.len().max(segment.home(entry.tag())), || None);
            places.push(Some(entry));
        }
        places.resize_with(places.len().max(segment.homes as usize + SPARE), || None);
        segment.places = places.into();
        segment
    }

    pub fn into_entries(self) -> impl Iterator<Item = T> {
        self.places.into_iter().flatten()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// The bytes of the places and the items. It reads every item.
    pub fn memory(&self) -> usize {
        size_of_val(self.places()) + self.places.iter().flatten().map(T::memory).sum::<usize>()
    }

    #[inline]
    pub fn places(&self) -> &[Option<T>] {
        &self.places
    }

    #[inline]
    pub fn places_mut(&mut self) -> &mut [Option<T>] {
        &mut self.places
    }

    #[inline]
    fn home(&self, tag: u16) -> usize {
        (usize::from(tag) * self.homes as usize) >> 16
    }

    /// The first place from the tag's home on that holds no lower tag.
    #[inline(always)]
    pub fn seek(&self, tag: u16) -> usize {
        let is_lower = |place: &Option<T>| place.as_ref().map_or(u16::MAX, T::tag) < tag;
        let mut at = self.home(tag);
        // No lower tag lies beyond that place, so counting them finds it, with no branch to guess wrong.
        while let Some(window) = self.places.get(at..at + WINDOW) {
            let lower = window.iter().filter(|place| is_lower(place)).count();
            at += lower;
            if lower < WINDOW {
                return at;
            }
        }
        at + self.places[at..].iter().filter(|place| is_lower(place)).count()
    }

    #[inline(always)]
    pub fn find(&self, tag: u16, key: &[u8]) -> Option<usize> {
        let mut at = self.seek(tag);
        while self.places.get(at)?.as_ref().filter(|entry| entry.tag() == tag)?.key() != key {
            at += 1;
        }
        Some(at)
    }

    #[inline]
    pub fn home_hint(&self, tag: u16) -> Option<Hint> {
        Hint::at(self.places.as_ptr().wrapping_add(self.home(tag)))
    }

    /// Adds a tagged entry whose key is absent.
    pub fn insert(&mut self, entry: T) {
        if self.len() >= self.homes as usize * 7 / 8 {
            self.resize();
        }
        let at = self.seek(entry.tag());
        let run = self.places[at..].iter().position(Option::is_none).unwrap_or_else(|| self.extend() - at);
        self.places[at + run] = Some(entry);
        self.places[at..=at + run].rotate_right(1);
        self.len += 1;
    }

    /// Adds free places at the end, and returns the first.
    fn extend(&mut self) -> usize {
        let mut places = std::mem::take(&mut self.places).into_vec();
        let end = places.len();
        places.reserve_exact(SPARE);
        places.resize_with(end + SPARE, || None);
        self.places = places.into();
        end
    }

    pub fn remove(&mut self, mut at: usize) -> Option<T> {
        let entry = self.places[at].take()?;
        while matches!(self.places.get(at + 1), Some(Some(next)) if self.home(next.tag()) <= at) {
            self.places.swap(at, at + 1);
            at += 1;
        }
        self.len -= 1;
        if self.len == 0 || (self.len() + SPARE) * 2 < self.homes as usize {
            self.resize();
        }
        Some(entry)
    }

    /// Moves the places to a new block of the same size.
    pub fn reallocate(&mut self) {
        self.places = self.places.iter_mut().map(Option::take).collect();
    }

    fn resize(&mut self) {
        let len = self.len();
        *self = Self::from_sorted(std::mem::take(self).into_entries(), len);
    }
}
