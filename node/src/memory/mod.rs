//! The allocator, and the count of bytes in use.

#![allow(unsafe_code)]

pub mod budget;
mod data;
mod defragmenter;
mod evacuation;
mod large_blocks;
pub mod limit;
mod pages;
pub mod relief;

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use libmimalloc_sys as mi;

pub use self::defragmenter::{Defragmenter, defragment};
use self::large_blocks::is_large;
pub use self::pages::{forbid_huge_pages, tend};

/// A thread adds to the shared count only once its own has moved this far.
const STEP: isize = 16 * 1024;

/// Every block is aligned to this. Asking for it by name would make mimalloc round odd sizes up.
const WORD: usize = 8;

/// The step between the sizes of small blocks.
const LEAST_STEP: usize = if cfg!(word_sized_steps) { WORD } else { 2 * WORD };

static USED: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

struct Counting;

/// The bytes that are allocated, to within 16 kB for each other thread.
#[inline]
pub fn used() -> u64 {
    (USED.load(Relaxed) + UNREPORTED.get()).max(0) as u64
}

/// Adds this thread's share to the count. A thread that has allocated calls it before it ends.
pub fn report() {
    USED.fetch_add(UNREPORTED.take(), Relaxed);
}

#[inline]
fn count(change: isize) {
    UNREPORTED.set(UNREPORTED.get() + change);
    if UNREPORTED.get().abs() >= STEP {
        report();
    }
}

/// What the allocator hands out for a request: a word, or a multiple of the least step with four sizes to a doubling.
#[inline]
fn footprint(size: usize) -> isize {
    let least_step = if size <= WORD { WORD } else { LEAST_STEP };
    let step = (1 << (size | (4 * least_step)).ilog2().min(14)) >> 2;
    ((size + step - 1) & !(step - 1)) as isize
}

// SAFETY: mimalloc and the kernel keep each layout's size and alignment, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(footprint(layout.size()));
        if is_large(layout.size(), layout) {
            return large_blocks::allocate(layout.size());
        }
        // SAFETY: any size and any power of two may be asked for.
        unsafe {
            match layout.align() {
                ..=WORD => mi::mi_malloc(layout.size()).cast(),
                align => mi::mi_malloc_aligned(layout.size(), align).cast(),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(footprint(layout.size()));
        if is_large(layout.size(), layout) {
            return large_blocks::allocate(layout.size());
        }
        // SAFETY: as in `alloc`.
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block that was handed out here, and its size says by whom.
        unsafe {
            if is_large(layout.size(), layout) {
                large_blocks::free(pointer, layout.size());
            } else {
                mi::mi_free(pointer.cast());
            }
        }
        count(-footprint(layout.size()));
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (was_large, is_large) = (is_large(layout.size(), layout), is_large(size, layout));
        // SAFETY: as in `alloc` and `dealloc`. A new block overlaps no other, and both hold the bytes that are copied.
        unsafe {
            if was_large != is_large {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(pointer, size.min(layout.size()));
                    self.dealloc(pointer, layout);
                }
                return moved;
            }
            count(footprint(size) - footprint(layout.size()));
            if is_large {
                large_blocks::resize(pointer, layout.size(), size)
            } else {
                mi::mi_realloc_aligned(pointer.cast(), size, layout.align()).cast()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_rounded_up_as_the_allocator_does() {
        for size in 1..=1 << 14 {
            // SAFETY: it only computes.
            assert_eq!(footprint(size).unsigned_abs(), unsafe { mi::mi_good_size(size) }, "for {size}");
        }
        assert_eq!(footprint((1 << 20) + 1), (1 << 20) + 4096);
    }
}
