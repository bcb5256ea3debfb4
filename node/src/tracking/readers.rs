//! Which clients have read which keys. As in Redis, a key is the same key in every database.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

const SHARDS: usize = 32;

/// Client ids, in order. One may be of a client that has gone.
pub type Ids = SmallVec<[u64; 2]>;

/// It has positions, so that a key can be picked at random.
type Shard = IndexMap<Box<[u8]>, Ids, RandomState>;

#[derive(Debug, Default)]
pub struct Readers {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    keys: AtomicUsize,
    items: AtomicUsize,
}

impl Readers {
    fn shard(&self, key: &[u8]) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(key) as usize % SHARDS].lock()
    }

    pub fn key_count(&self) -> usize {
        self.keys.load(Relaxed)
    }

    pub fn item_count(&self) -> usize {
        self.items.load(Relaxed)
    }

    pub fn add(&self, key: &[u8], reader: u64) {
        let mut shard = self.shard(key);
        let index = shard.get_index_of(key).unwrap_or_else(|| {
            self.keys.fetch_add(1, Relaxed);
            shard.insert_full(key.into(), Ids::new()).0
        });
        if let Err(at) = shard[index].binary_search(&reader) {
            shard[index].insert(at, reader);
            self.items.fetch_add(1, Relaxed);
        }
    }

    pub fn take(&self, key: &[u8]) -> Ids {
        self.shard(key).swap_remove(key).inspect(|readers| self.uncount(readers)).unwrap_or_default()
    }

    pub fn take_any(&self) -> Option<(Box<[u8]>, Ids)> {
        let first = fastrand::usize(..SHARDS);
        let mut shard =
            (first..SHARDS).chain(0..first).map(|at| self.shards[at].lock()).find(|shard| !shard.is_empty())?;
        let index = fastrand::usize(..shard.len());
        shard.swap_remove_index(index).inspect(|(_, readers)| self.uncount(readers))
    }

    /// Takes the readers of each key that `is_chosen` picks.
    pub fn take_where(&self, is_chosen: impl Fn(&[u8]) -> bool) -> Vec<(Box<[u8]>, Ids)> {
        let mut taken = Vec::new();
        for shard in &self.shards {
            shard.lock().retain(|key, readers| {
                let is_taken = is_chosen(key);
                if is_taken {
                    self.uncount(readers);
                    taken.push((key.clone(), std::mem::take(readers)));
                }
                !is_taken
            });
        }
        taken
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            let taken = std::mem::take(&mut *shard.lock());
            taken.values().for_each(|readers| self.uncount(readers));
        }
    }

    fn uncount(&self, readers: &Ids) {
        self.keys.fetch_sub(1, Relaxed);
        self.items.fetch_sub(readers.len(), Relaxed);
    }
}
