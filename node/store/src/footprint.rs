//! How many bytes the node's allocator sets aside for a block.

const WORD: usize = 8;
/// The step between the sizes of small blocks.
const LEAST_STEP: usize = if cfg!(word_sized_steps) { WORD } else { 2 * WORD };
/// The two reference counts that precede the contents of an `Arc`.
pub(crate) const ARC_HEADER: usize = 2 * size_of::<usize>();

/// A word, or a multiple of the least step with four sizes to a doubling. From 16 kB on, a multiple of 4 kB.
#[inline]
pub const fn footprint(size: usize) -> usize {
    let least_step = if size <= WORD { WORD } else { LEAST_STEP };
    let doubling = (size | (4 * least_step)).ilog2();
    let step = (1 << if doubling < 14 { doubling } else { 14 }) >> 2;
    (size + step - 1) & !(step - 1)
}

/// The footprint of an `Arc<T>`, without what `T` points to.
pub(crate) const fn of_arc<T>() -> usize {
    footprint(ARC_HEADER + size_of::<T>())
}

/// The footprint of the nodes of a `BTreeMap`. A node has room for 11 pairs, and holds about 6 once it has split.
pub(crate) const fn of_map<K, V>(len: usize) -> usize {
    let node = footprint(2 * WORD + 11 * (size_of::<K>() + size_of::<V>()));
    node * if len <= 11 { len.div_ceil(11) } else { len.div_ceil(6) }
}
