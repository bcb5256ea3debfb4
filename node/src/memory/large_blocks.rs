//! Large blocks, each of which is a mapping of its own.
//!
//! In the heap, a block that grows is copied, and the old one stays resident for a second. A bitmap that grew to 110 MB
//! in steps would need three times that. The kernel grows a mapping with no copy, and takes it back at once.

use std::alloc::Layout;
use std::ptr::null_mut;

use super::budget::note_mapping;

/// A smaller block is cheaper in the heap, which uses its pages again.
pub const LEAST_SIZE: usize = 4 << 20;
const PAGE: usize = 4096;

#[inline]
pub fn is_large(size: usize, layout: Layout) -> bool {
    cfg!(target_os = "linux") && size >= LEAST_SIZE && layout.align() <= PAGE
}

fn or_null(mapping: *mut libc::c_void) -> *mut u8 {
    if mapping == libc::MAP_FAILED { null_mut() } else { mapping.cast() }
}

/// The block is filled with zeros.
#[cold]
pub fn allocate(size: usize) -> *mut u8 {
    note_mapping(size as i64);
    let (rights, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel chooses the place, so nothing is replaced.
    or_null(unsafe { libc::mmap(null_mut(), size, rights, kind, -1, 0) })
}

/// # Safety
/// The block has this size, comes from this module, and is not used again.
#[cold]
pub unsafe fn free(block: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::munmap(block.cast(), size) };
    note_mapping(-(size as i64));
}

/// # Safety
/// As for `free`, unless the result is null.
#[cold]
pub unsafe fn resize(block: *mut u8, size: usize, new_size: usize) -> *mut u8 {
    note_mapping(new_size as i64 - size as i64);
    #[cfg(target_os = "linux")]
    // SAFETY: the caller's promise.
    return or_null(unsafe { libc::mremap(block.cast(), size, new_size, libc::MREMAP_MAYMOVE) });
    #[cfg(not(target_os = "linux"))]
    unreachable!("no block at {block:?} of {size} or {new_size} bytes is large here")
}
