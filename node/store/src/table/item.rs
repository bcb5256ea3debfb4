//! What a table needs from the things that it holds.

use crate::entry::Entry;
use crate::prefetch::Hint;

/// One word that points to a key, and has room for 16 bits of the key's hash. A clone keeps the tag.
pub trait Item: Clone {
    fn key(&self) -> &[u8];
    fn tag(&self) -> u16;
    fn set_tag(&mut self, tag: u16);
    fn hint(&self) -> Option<Hint>;
    /// The bytes that it points to, as the allocator rounds them.
    fn memory(&self) -> usize;

    #[inline]
    fn prefetch(&self) {
        self.hint().into_iter().for_each(Hint::prefetch);
    }
}

impl Item for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        Entry::key(self)
    }

    #[inline]
    fn tag(&self) -> u16 {
        Entry::tag(self)
    }

    #[inline]
    fn set_tag(&mut self, tag: u16) {
        Entry::set_tag(self, tag);
    }

    #[inline]
    fn hint(&self) -> Option<Hint> {
        Entry::hint(self)
    }

    #[inline]
    fn memory(&self) -> usize {
        Entry::memory(self)
    }
}
