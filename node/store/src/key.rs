//! Where a key belongs.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use slotwise_protocol::Slot;

/// Milliseconds since the Unix epoch.
pub type Millis = i64;

/// The number that `SELECT` takes.
pub type DbIndex = usize;

/// A key with its slot and hash, so that each is computed once.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub slot: Slot,
    pub(crate) hash: u64,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, slot: Slot::of_key(bytes), hash: hash(bytes) }
    }

    /// The same key for other bytes, if they are the very same memory.
    #[inline]
    pub fn rebind<'b>(&self, bytes: &'b [u8]) -> Option<Key<'b>> {
        std::ptr::eq(self.bytes, bytes).then_some(Key { bytes, slot: self.slot, hash: self.hash })
    }
}

/// Seeded anew in each process, so that nobody can prepare keys that collide.
#[inline]
pub(crate) fn hash(bytes: &[u8]) -> u64 {
    static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}
