//! An allocator that ends the process at a block which no input of a few kilobytes has a reason to need.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

const MAX_BLOCK: usize = 32 << 20;

#[global_allocator]
static ALLOCATOR: Modest = Modest;

struct Modest;

// SAFETY: it is the system's allocator, but for refusing some requests.
unsafe impl GlobalAlloc for Modest {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        if layout.size() > MAX_BLOCK { std::ptr::null_mut() } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}
