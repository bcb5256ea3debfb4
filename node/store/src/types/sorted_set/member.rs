//! A member and its score in one counted allocation, which a sorted set's index and its tree both point to.
//!
//! ```text
//! word:        tag (16 bits) | address (48 bits)
//! allocation:  references (4 bytes) | length (4) | score (8) | name
//! ```
#![allow(unsafe_code)]

use std::alloc::{Layout, alloc, dealloc, handle_alloc_error};
use std::num::NonZero;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};
use std::{fmt, slice};

use crate::footprint::footprint;
use crate::prefetch::{Hint, prefetch};
use crate::relocation::Block;
use crate::table::Item;

const TAG_SHIFT: u32 = 48;
const ADDRESS: usize = (1 << TAG_SHIFT) - 1;

#[repr(C)]
struct Header {
    references: AtomicU32,
    length: u32,
    score: f64,
}

fn layout(length: usize) -> Layout {
    Layout::from_size_align(size_of::<Header>() + length, align_of::<Header>()).expect("a member fits in memory")
}

pub(super) struct Member(NonNull<Header>);

// SAFETY: as for `Arc`: the count is atomic, and the rest changes only while there is one reference.
unsafe impl Send for Member {}
// SAFETY: as above.
unsafe impl Sync for Member {}

impl Member {
    pub fn new(name: &[u8], score: f64) -> Self {
        let length = name.len().try_into().expect("a member is no longer than `MAX_MEMBER`");
        let layout = layout(name.len());
        // SAFETY: the size is never zero.
        let header = NonNull::new(unsafe { alloc(layout) }).unwrap_or_else(|| handle_alloc_error(layout)).cast();
        assert_eq!(header.addr().get() & !ADDRESS, 0, "addresses must fit in 48 bits");
        // SAFETY: the two writes cover exactly the bytes just allocated, which are aligned for the header.
        unsafe {
            header.write(Header { references: AtomicU32::new(1), length, score });
            header.add(1).cast::<u8>().as_ptr().copy_from_nonoverlapping(name.as_ptr(), name.len());
        }
        Self(header)
    }

    #[inline]
    fn address(&self) -> *mut Header {
        self.0.as_ptr().map_addr(|word| word & ADDRESS)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation starts with a header, and this reference keeps it alive.
        unsafe { &*self.address() }
    }

    #[inline]
    pub fn name(&self) -> &[u8] {
        // SAFETY: `new` wrote this many bytes after the header.
        unsafe { slice::from_raw_parts(self.address().add(1).cast(), self.header().length as usize) }
    }

    #[inline]
    pub fn score(&self) -> f64 {
        self.header().score
    }

    pub fn block(&self) -> Block {
        Block { address: self.address().addr(), size: layout(self.name().len()).size() }
    }

    /// Other references keep the old score.
    pub fn set_score(&mut self, score: f64) {
        if self.header().references.load(Acquire) == 1 {
            // SAFETY: this is the only reference, and `&mut self` keeps another from being made.
            unsafe { (*self.address()).score = score };
        } else {
            let tag = self.tag();
            *self = Self::new(self.name(), score);
            self.set_tag(tag);
        }
    }
}

impl Item for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        self.name()
    }

    #[inline]
    fn tag(&self) -> u16 {
        (self.0.addr().get() >> TAG_SHIFT) as u16
    }

    #[inline]
    fn set_tag(&mut self, tag: u16) {
        let tagged = |word: NonZero<usize>| NonZero::new(word.get() & ADDRESS | usize::from(tag) << TAG_SHIFT);
        self.0 = self.0.map_addr(|word| tagged(word).expect("the address is not null"));
    }

    #[inline]
    fn hint(&self) -> Option<Hint> {
        Hint::at(self.address())
    }

    #[inline]
    fn memory(&self) -> usize {
        footprint(size_of::<Header>() + self.name().len())
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.address());
    }
}

/// Two are equal if they point to one allocation.
impl PartialEq for Member {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.address() == other.address()
    }
}

impl Clone for Member {
    #[inline]
    fn clone(&self) -> Self {
        if self.header().references.fetch_add(1, Relaxed) > u32::MAX / 2 {
            // A count that wrapped would free a member that is in use.
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Member {
    #[inline]
    fn drop(&mut self) {
        if self.header().references.fetch_sub(1, Release) == 1 {
            fence(Acquire);
            // SAFETY: that was the last reference, and the layout is the one that `new` used.
            unsafe { dealloc(self.address().cast(), layout(self.header().length as usize)) };
        }
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.name().escape_ascii(), self.score())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_behave_like_copies() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut all = Vec::new();
        for _ in 0..5000 {
            if all.is_empty() {
                let name = vec![rng.u8(..); rng.usize(..40)];
                all.push((Member::new(&name, 0.0), (name, 0.0, 0)));
            }
            let at = rng.usize(..all.len());
            let (member, (_, score, tag)) = &mut all[at];
            match rng.u8(..5) {
                0 => {
                    *score = rng.f64();
                    member.set_score(*score);
                }
                1 => {
                    *tag = rng.u16(..);
                    member.set_tag(*tag);
                }
                2 => all.push(all[at].clone()),
                _ => drop(all.swap_remove(at)),
            }
            for (member, (name, score, tag)) in &all {
                assert_eq!((member.name(), member.score(), member.tag()), (&name[..], *score, *tag));
            }
        }
    }
}
