//! The counts of a whole store that any thread reads without a lock, and how each database keeps them up to date.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};

use crate::holds::Holds;

/// A database of a part adds to the store's bytes only once its own have moved this far, so that threads seldom write
/// the same cache line. With 64 parts, the total is right to within 128 kB for each database in use.
const STEP: usize = 2048;

#[derive(Debug)]
pub(crate) struct Totals {
    bytes: Line<AtomicIsize>,
    /// [`STEP`], or one byte once the count has to be exact.
    step: AtomicUsize,
    /// The part of `bytes` that the databases in use would take with no key.
    fixed_bytes: AtomicUsize,
    /// For each part: its keys, and those of them with a TTL. Only the holder of the part's lock writes them.
    keys: Box<[Line<[AtomicUsize; 2]>]>,
    pub holds: Holds,
}

/// A cache line of its own.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Line<T>(T);

/// The keys that a draw or a count is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Among {
    AllKeys,
    KeysWithTtl,
}

impl Totals {
    pub fn new(parts: usize) -> Self {
        Self {
            bytes: Line::default(),
            step: AtomicUsize::new(STEP),
            fixed_bytes: AtomicUsize::new(0),
            holds: Holds::default(),
            keys: (0..parts).map(|_| Line::default()).collect(),
        }
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes.0.load(Relaxed).max(0) as u64
    }

    pub fn count_exactly(&self) {
        if self.step.load(Relaxed) != 1 {
            self.step.store(1, Relaxed);
        }
    }

    #[inline]
    pub fn fixed_bytes(&self) -> u64 {
        self.fixed_bytes.load(Relaxed) as u64
    }

    #[inline]
    pub fn keys(&self, part: usize, among: Among) -> usize {
        self.keys[part].0[among as usize].load(Relaxed)
    }
}

/// One database's share of the totals. Dropping it takes the share out of them.
#[derive(Debug)]
pub(crate) struct Meter {
    totals: Arc<Totals>,
    part: usize,
    bytes: usize,
    published_bytes: usize,
    fixed_bytes: usize,
    keys: [usize; 2],
}

impl Meter {
    pub fn new(totals: Arc<Totals>, part: usize) -> Self {
        Self { totals, part, bytes: 0, published_bytes: 0, fixed_bytes: 0, keys: [0; 2] }
    }

    /// The share of a database that no longer belongs to a store.
    pub fn detached() -> Self {
        Self::new(Arc::new(Totals::new(1)), 0)
    }

    #[inline]
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Moves this share to the totals of an unused meter.
    pub fn move_to(&mut self, mut other: Self) {
        other.add_fixed(self.fixed_bytes);
        other.bytes = self.bytes;
        other.publish();
        other.set_keys(self.keys);
        *self = other;
    }

    /// Records what the database takes with no key.
    pub fn add_fixed(&mut self, bytes: usize) {
        self.fixed_bytes += bytes;
        self.totals.fixed_bytes.fetch_add(bytes, Relaxed);
        self.resize(0, bytes);
    }

    /// Records that something which took `before` bytes now takes `after`.
    #[inline]
    pub fn resize(&mut self, before: usize, after: usize) {
        self.bytes = self.bytes + after - before;
        if self.bytes.abs_diff(self.published_bytes) >= self.totals.step.load(Relaxed) {
            self.publish();
        }
    }

    pub fn publish(&mut self) {
        self.totals.bytes.0.fetch_add(self.bytes as isize - self.published_bytes as isize, Relaxed);
        self.published_bytes = self.bytes;
    }

    /// Records how many keys the database has, and how many of them have a TTL.
    #[inline]
    pub fn set_keys(&mut self, keys: [usize; 2]) {
        if keys != self.keys {
            for (at, total) in self.totals.keys[self.part].0.iter().enumerate() {
                total.store(total.load(Relaxed) + keys[at] - self.keys[at], Relaxed);
            }
            self.keys = keys;
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bytes = 0;
        self.publish();
        self.totals.fixed_bytes.fetch_sub(self.fixed_bytes, Relaxed);
        self.set_keys([0; 2]);
    }
}

#[cfg(test)]
mod tests {
    use slotwise_protocol::Slot;

    use super::*;
    use crate::types::Hash;
    use crate::{Entry, Key, Store, Thresholds};

    fn write(store: &Store, rng: &mut fastrand::Rng) {
        let name = format!("{{{}}}{}", rng.u8(..40), rng.u8(..20));
        let (key, value) = (Key::new(name.as_bytes()), vec![0; 1 << rng.u8(..15)]);
        let mut access = store.access();
        let db = access.focus(key.slot).db_or_new(rng.usize(..2));
        let set_field = |hash: &mut Hash| hash.insert(&value[..1], &value, None, &Thresholds::default());
        match rng.u8(..6) {
            0 => drop(db.remove(key)),
            1 => drop(db.insert(key, Entry::with_string(key.bytes, &value, None))),
            2 => drop(db.insert(key, Entry::with_value(key.bytes, Hash::default(), Some(1)))),
            3 => drop(db.edit(key, |entry| entry.set_deadline(rng.bool().then_some(1)))),
            4 => drop(db.edit(key, |entry| entry.set_string(&value, None))),
            _ => drop(db.edit(key, |entry| entry.edit(set_field))),
        }
    }

    fn check(store: &Store) {
        let (mut access, mut bytes) = (store.access(), 0);
        for part in 0..store.part_count() {
            let (mut keys, mut with_ttl) = (0, 0);
            for (_, db) in access.focus_part(part).dbs() {
                bytes += db.fixed_bytes();
                for slot in Slot::all().skip(part).step_by(store.part_count()) {
                    let entries: usize = db.slot(slot).iter().map(Entry::memory).sum();
                    assert_eq!(db.slot_bytes(slot), entries + crate::table::places_memory(db.slot(slot).len()));
                    bytes += db.slot_bytes(slot);
                }
                keys += db.stats().keys;
                with_ttl += db.stats().expiring;
            }
            assert_eq!(store.keys_in_part(part, Among::AllKeys), keys);
            assert_eq!(store.keys_in_part(part, Among::KeysWithTtl), with_ttl);
        }
        assert_eq!(store.data_bytes(), bytes as u64);
    }

    #[test]
    fn the_totals_follow_writes_swaps_flushes_and_a_replacement() {
        for threads in [1, 2] {
            let (store, loaded, mut rng) = (Store::new(threads), Store::new(threads), fastrand::Rng::with_seed(1));
            store.count_exactly();
            loaded.count_exactly();
            let mut fill = |store: &Store| {
                (0..3000).for_each(|_| write(store, &mut rng));
                check(store);
            };
            let spanning = || {
                let mut access = store.access();
                access.span();
                access
            };
            fill(&store);
            fill(&loaded);
            spanning().swap(0, 1);
            fill(&store);
            spanning().flush(Some(1));
            fill(&store);
            let loaded_bytes = loaded.data_bytes();
            spanning().replace(loaded);
            assert_eq!(store.data_bytes(), loaded_bytes);
            fill(&store);
            spanning().flush(None);
            assert_eq!(store.data_bytes(), 0);
        }
    }
}
