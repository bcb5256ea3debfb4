//! Copy on write, with a count of what it costs.
//!
//! Each thread counts the bytes by which its writes have made a value differ from a clone: the chunks that it copied,
//! and those that it dropped while the clone still has them. The count before and after an edit gives that edit's cost.

use std::cell::Cell;
use std::sync::Arc;

thread_local! {
    static COPIED: Cell<usize> = const { Cell::new(0) };
}

/// About how many bytes writes copy out of a value that is shared.
#[derive(Clone, Copy, Debug)]
pub struct CopyCost {
    /// What the first write copies in any case, such as the list of chunks.
    pub once: usize,
    /// What a write of one element copies.
    pub per_write: usize,
}

impl CopyCost {
    /// The cost for a value that is one piece of this size.
    pub(crate) fn whole(bytes: usize) -> Self {
        Self { once: bytes, per_write: 0 }
    }
}

/// This thread's count. It wraps around.
pub(crate) fn so_far() -> usize {
    COPIED.get()
}

#[cold]
pub(crate) fn count(bytes: usize) {
    COPIED.set(COPIED.get().wrapping_add(bytes));
}

/// Counts a chunk that is about to be copied or dropped, if a clone has it too.
#[inline]
pub(crate) fn count_if_shared<T: ?Sized>(chunk: &Arc<T>, bytes: impl FnOnce(&T) -> usize) {
    if Arc::strong_count(chunk) > 1 {
        count(bytes(chunk));
    }
}

/// As `Arc::make_mut`, and counts the copy.
#[inline]
pub(crate) fn make_mut<T: Clone>(chunk: &mut Arc<T>, bytes: impl FnOnce(&T) -> usize) -> &mut T {
    count_if_shared(chunk, bytes);
    Arc::make_mut(chunk)
}

/// As `Arc::unwrap_or_clone`, and counts the copy.
pub(crate) fn unwrap_or_clone<T: Clone>(chunk: Arc<T>, bytes: impl FnOnce(&T) -> usize) -> T {
    count_if_shared(&chunk, bytes);
    Arc::unwrap_or_clone(chunk)
}
