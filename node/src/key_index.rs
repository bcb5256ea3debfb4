//! Who has an interest in which keys. Asking costs one load while nobody has any.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use slotwise_store::DbIndex;

const SHARDS: usize = 32;

type Shard<T> = HashMap<Box<[u8]>, Vec<(DbIndex, T)>>;

/// Add and ask under the lock of the key's part: that is what orders an interest against a write.
#[derive(Debug)]
pub struct KeyIndex<T> {
    keys: AtomicUsize,
    shards: [Mutex<Shard<T>>; SHARDS],
    hasher: RandomState,
}

impl<T> Default for KeyIndex<T> {
    fn default() -> Self {
        Self { keys: AtomicUsize::new(0), shards: Default::default(), hasher: RandomState::default() }
    }
}

impl<T> KeyIndex<T> {
    fn shard(&self, key: &[u8]) -> MutexGuard<'_, Shard<T>> {
        self.shards[self.hasher.hash_one(key) as usize % SHARDS].lock()
    }

    #[inline]
    pub fn key_count(&self) -> usize {
        self.keys.load(Relaxed)
    }

    pub fn add(&self, db: DbIndex, key: &[u8], holder: T) {
        let mut shard = self.shard(key);
        let holders = shard.entry(key.into()).or_default();
        self.keys.fetch_add(holders.is_empty().into(), Relaxed);
        holders.push((db, holder));
    }

    pub fn remove(&self, key: &[u8], is_leaving: impl Fn(&T) -> bool) {
        let mut shard = self.shard(key);
        let Some(holders) = shard.get_mut(key) else { return };
        holders.retain(|(_, holder)| !is_leaving(holder));
        if holders.is_empty() {
            shard.remove(key);
            self.keys.fetch_sub(1, Relaxed);
        }
    }

    /// Looks at a key's holders, oldest first, if it has any. `look` must not use the index.
    #[inline]
    pub fn with<R>(&self, db: DbIndex, key: &[u8], look: impl FnOnce(&mut dyn Iterator<Item = &T>) -> R) -> Option<R> {
        if self.key_count() == 0 {
            return None;
        }
        let shard = self.shard(key);
        Some(look(&mut shard.get(key)?.iter().filter(|(of, _)| *of == db).map(|(_, holder)| holder)))
    }

    /// Every key that has a holder, in each database where it has one.
    pub fn keys(&self) -> Vec<(DbIndex, Box<[u8]>)> {
        let mut keys = Vec::new();
        for shard in &self.shards {
            for (key, holders) in shard.lock().iter() {
                keys.extend(holders.iter().map(|(db, _)| (*db, key.clone())));
            }
        }
        keys.dedup();
        keys
    }
}
