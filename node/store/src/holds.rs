//! The large values that snapshots hold, and the memory that this costs.
//!
//! A snapshot shares a large value with the keyspace, which is free until one of two things happens.
//!
//! - The value is edited. Each write copies the chunks that it touches, so random writes to a hash would soon copy all
//!   of it. All such copies share one allowance. A write that would pass it waits until the snapshots have written
//!   that value, and they write it next. Writes to other keys go on.
//! - The value is deleted, overwritten or flushed. It no longer counts as data, but its memory is not free. All writers
//!   wait while the data and such values together are more than `MAX_REGROWTH` above what the data was before. So
//!   after `DEL` of a 100 MB hash, writes go on until they have added 4 MB.
//!
//! Nothing here blocks. A writer asks first, and one that does not ask gets its copies.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::copies;
use crate::entry::Entry;
use crate::value::{Kind, Value};

/// A smaller value counts with its whole size as soon as it is handed to a snapshot.
pub(crate) const LARGE: usize = 1 << 20;
/// The allowance for copies is this share of the data, and at least `MIN_ALLOWANCE`.
const ALLOWANCE_DIVISOR: usize = 128;
const MIN_ALLOWANCE: usize = 2 << 20;
const MAX_REGROWTH: u64 = 4 << 20;

/// Whether the entry has a large value, which copies of the entry share.
#[inline]
pub(crate) fn is_large(entry: &Entry) -> bool {
    entry.shared().is_some_and(|value| value.memory() >= LARGE)
}

/// A value is known by its address, which stays the same under `RENAME` and `SWAPDB`.
fn address(entry: &Entry) -> usize {
    entry.shared().map_or(0, |value| std::ptr::from_ref(value).addr())
}

fn allowance(data_bytes: u64) -> usize {
    MIN_ALLOWANCE.max(data_bytes as usize / ALLOWANCE_DIVISOR)
}

/// The bytes that the writes of one request, transaction or batch are expected to copy.
#[derive(Debug, Default)]
pub struct Forecast(usize);

pub(crate) type HoldId = u64;

#[derive(Debug)]
struct Hold {
    id: HoldId,
    snapshots: usize,
    fate: Fate,
    copied: usize,
    /// A writer waits for it.
    is_awaited: bool,
}

/// What has become of the value in the keyspace.
#[derive(Debug)]
enum Fate {
    /// It is at this address.
    Live(usize),
    /// `RENAME` may put it back. Until then the weak reference keeps another value from getting its address.
    Deleted { bytes: usize, value: Weak<Value> },
}

#[derive(Debug, Default)]
struct State {
    /// At most one for each large value that was there when a running snapshot began.
    holds: Vec<Hold>,
    next_id: HoldId,
    /// The bytes of the flushed databases that snapshots have yet to walk.
    flushed: usize,
    /// The bytes of the data before the first of the deletions whose memory is still held.
    level: Option<u64>,
}

impl State {
    fn live(&mut self, address: usize) -> Option<&mut Hold> {
        self.holds.iter_mut().find(|hold| matches!(hold.fate, Fate::Live(at) if at == address))
    }
}

/// The atomics sum the state up for those who must not wait for its lock.
#[derive(Debug)]
pub(crate) struct Holds {
    state: Mutex<State>,
    any: AtomicBool,
    is_any_awaited: AtomicBool,
    copied: AtomicUsize,
    /// Writers wait while the data is larger than this.
    ceiling: AtomicU64,
}

/// A large value as it was before an edit.
pub(crate) struct Before {
    address: usize,
    bytes: usize,
    copied: usize,
}

impl Default for Holds {
    fn default() -> Self {
        Self {
            state: Mutex::default(),
            any: AtomicBool::new(false),
            is_any_awaited: AtomicBool::new(false),
            copied: AtomicUsize::new(0),
            ceiling: AtomicU64::new(u64::MAX),
        }
    }
}

impl Holds {
    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let state = &mut *self.state.lock();
        let result = change(state);
        let (mut copied, mut deleted) = (0, state.flushed);
        for hold in &state.holds {
            copied += hold.copied;
            if let Fate::Deleted { bytes, .. } = hold.fate {
                deleted += bytes;
            }
        }
        if deleted == 0 {
            state.level = None;
        }
        let ceiling = state.level.map_or(u64::MAX, |level| (level + MAX_REGROWTH).saturating_sub(deleted as u64));
        self.any.store(!state.holds.is_empty(), Relaxed);
        self.is_any_awaited.store(state.holds.iter().any(|hold| hold.is_awaited), Relaxed);
        self.copied.store(copied, Relaxed);
        self.ceiling.store(ceiling, Relaxed);
        result
    }

    /// A hold begins under the lock of the value's part, so whoever has that lock sees it.
    #[inline]
    fn may_hold(&self, entry: &Entry) -> bool {
        self.any.load(Relaxed) && is_large(entry)
    }

    pub fn has(&self, entry: &Entry) -> bool {
        self.may_hold(entry) && self.state.lock().live(address(entry)).is_some()
    }

    #[inline]
    pub fn ceiling(&self) -> u64 {
        self.ceiling.load(Relaxed)
    }

    pub fn is_any_awaited(&self) -> bool {
        self.is_any_awaited.load(Relaxed)
    }

    pub fn is_awaited(&self, id: HoldId) -> bool {
        self.state.lock().holds.iter().any(|hold| hold.id == id && hold.is_awaited)
    }

    pub fn is_allowance_spent(&self, data_bytes: u64) -> bool {
        self.copied.load(Relaxed) > allowance(data_bytes)
    }

    /// Records that a snapshot has taken a large value, until it calls `release`.
    pub fn take(&self, entry: &Entry) -> HoldId {
        self.change(|state| {
            if let Some(hold) = state.live(address(entry)) {
                hold.snapshots += 1;
                return hold.id;
            }
            state.next_id += 1;
            let (id, fate) = (state.next_id, Fate::Live(address(entry)));
            state.holds.push(Hold { id, snapshots: 1, fate, copied: 0, is_awaited: false });
            id
        })
    }

    pub fn release(&self, id: HoldId) {
        self.change(|state| {
            let at = state.holds.iter().position(|hold| hold.id == id).expect("a hold is released once");
            state.holds[at].snapshots -= 1;
            if state.holds[at].snapshots == 0 {
                state.holds.swap_remove(at);
            }
        });
    }

    /// Adds the cost of writing so many elements of a large value to the forecast, and says whether that is too much.
    /// `is_owed` says that a snapshot has yet to take the value.
    pub fn is_too_costly(
        &self,
        entry: &Entry,
        is_owed: bool,
        writes: usize,
        forecast: &mut Forecast,
        data_bytes: u64,
    ) -> bool {
        let copied = self.state.lock().live(address(entry)).map(|hold| hold.copied);
        let Some(value) = entry.shared().filter(|_| is_owed || copied.is_some()) else { return false };
        if value.kind() == Kind::String {
            return true;
        }
        let cost = value.copy_cost();
        let once = if is_owed || copied == Some(0) { cost.once } else { 0 };
        forecast.0 += cost.per_write.saturating_mul(writes).saturating_add(once).min(value.memory());
        self.copied.load(Relaxed) + forecast.0 > allowance(data_bytes)
    }

    /// Has the snapshots write this value before their other large ones.
    pub fn hurry(&self, entry: &Entry) {
        self.change(|state| {
            if let Some(hold) = state.live(address(entry)) {
                hold.is_awaited = true;
            }
        });
    }

    #[inline]
    pub fn before_edit(&self, entry: &Entry) -> Option<Before> {
        self.may_hold(entry).then(|| Before {
            address: address(entry),
            bytes: entry.memory(),
            copied: copies::so_far(),
        })
    }

    /// `data_bytes` is the figure from before the edit.
    #[cold]
    pub fn after_edit(&self, before: Before, entry: &Entry, data_bytes: u64) {
        let copied = copies::so_far().wrapping_sub(before.copied);
        if copied == 0 && address(entry) == before.address {
            return;
        }
        self.change(|state| {
            let Some(hold) = state.live(before.address) else { return };
            if copied > 0 {
                hold.copied += copied;
                hold.fate = Fate::Live(address(entry));
            } else {
                // The entry has another value, and it is no copy of the old one.
                hold.fate = Fate::Deleted { bytes: before.bytes, value: Weak::new() };
                state.level.get_or_insert(data_bytes);
            }
        });
    }

    /// `data_bytes` gives the figure from before the removal.
    #[inline]
    pub fn after_removal(&self, entry: &Entry, data_bytes: impl FnOnce() -> u64) {
        if self.may_hold(entry) {
            self.change(|state| {
                let Some(hold) = state.live(address(entry)) else { return };
                let value = entry.share().as_ref().map_or_else(Weak::new, Arc::downgrade);
                hold.fate = Fate::Deleted { bytes: entry.memory(), value };
                state.level.get_or_insert(data_bytes());
            });
        }
    }

    #[inline]
    pub fn before_insertion(&self, entry: &Entry) {
        if self.may_hold(entry) {
            self.change(|state| {
                for hold in &mut state.holds {
                    if matches!(&hold.fate, Fate::Deleted { value, .. } if value.as_ptr().addr() == address(entry)) {
                        hold.fate = Fate::Live(address(entry));
                    }
                }
            });
        }
    }

    /// Records that snapshots keep a flushed database. `data_bytes` is the figure from before the flush.
    pub fn keep_flushed(&self, bytes: usize, data_bytes: u64) {
        self.change(|state| {
            state.flushed += bytes;
            state.level.get_or_insert(data_bytes);
        });
    }

    pub fn release_flushed(&self, bytes: usize) {
        self.change(|state| state.flushed -= bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::list::End;
    use crate::types::{Hash, List};
    use crate::{Db, Key, Snapshot, Store, Thresholds};

    fn with_db<R>(store: &Store, work: impl FnOnce(&mut Db) -> R) -> R {
        work(store.access().focus_part(0).db_or_new(0))
    }

    fn put(store: &Store, key: &[u8], value: impl Into<Value>) {
        with_db(store, |db| db.insert(Key::new(key), Entry::with_value(key, value, None)));
    }

    fn start(store: &Arc<Store>) -> Snapshot {
        Snapshot::start(store, &mut store.access(), |_| true).unwrap()
    }

    fn must_wait(store: &Store, key: &[u8]) -> bool {
        with_db(store, |db| db.must_wait_to_edit(Key::new(key), 1, &mut Forecast::default()))
    }

    fn set_field(hash: &mut Hash, number: u32, size: usize) {
        hash.insert(&number.to_le_bytes(), &vec![1; size], None, &Thresholds::default());
    }

    fn hash_of(fields: u32, size: usize) -> Hash {
        let mut hash = Hash::default();
        (0..fields).for_each(|number| set_field(&mut hash, number, size));
        hash
    }

    #[test]
    fn edits_go_on_within_the_allowance_and_then_wait_for_a_value_that_is_written_next() {
        let store = Arc::new(Store::new(1));
        put(&store, b"hash", hash_of(40_000, 200));
        (0..20u8).for_each(|number| put(&store, &[number], vec![0; LARGE]));
        let mut snapshot = start(&store);
        let mut edits = 0;
        while !must_wait(&store, b"hash") {
            with_db(&store, |db| db.edit(Key::new(b"hash"), |entry| entry.edit(|hash| set_field(hash, edits, 200))));
            edits += 1;
            assert!(store.totals.holds.copied.load(Relaxed) <= MIN_ALLOWANCE);
        }
        assert!(edits > 5);
        assert!(store.delays_writers());
        assert!(!store.is_congested());
        assert_eq!(snapshot.next().unwrap()[0].1.key(), b"hash");
        assert!(must_wait(&store, b"hash"));
        snapshot.next();
        assert!(!must_wait(&store, b"hash"));
        assert!(!store.delays_writers());
    }

    #[test]
    fn a_value_that_one_write_would_copy_is_not_edited_under_any_name() {
        let mut skewed = hash_of(40_000, 10);
        set_field(&mut skewed, 0, 4 << 20);
        for value in [vec![0; LARGE].into(), hash_of(100, 40_000).into(), Value::from(skewed)] {
            let store = Arc::new(Store::new(1));
            put(&store, b"old", value);
            let snapshot = start(&store);
            assert!(must_wait(&store, b"old"));
            with_db(&store, |db| {
                let entry = db.remove(Key::new(b"old")).unwrap();
                db.insert(Key::new(b"new"), entry.copy(b"new", None));
            });
            assert!(must_wait(&store, b"new"));
            assert!(!store.is_congested());
            drop(snapshot);
            assert!(!must_wait(&store, b"new"));
        }
    }

    #[test]
    fn what_a_queue_drops_counts_like_a_copy() {
        let (store, thresholds, mut list) = (Arc::new(Store::new(1)), Thresholds::default(), List::default());
        (0..1000).for_each(|_| list.push(End::Back, &[0; 10_000], &thresholds));
        put(&store, b"queue", list);
        let _snapshot = start(&store);
        let turn = |list: &mut List| {
            list.push(End::Back, &[1; 10_000], &thresholds);
            list.discard(End::Front, 1, &thresholds);
        };
        let turns = (0..1000).take_while(|_| {
            with_db(&store, |db| db.edit(Key::new(b"queue"), |entry| entry.edit(turn)));
            !must_wait(&store, b"queue")
        });
        assert!((150..MIN_ALLOWANCE / 10_000).contains(&turns.count()));
    }

    #[test]
    fn the_memory_of_a_deleted_value_is_not_used_again_until_it_is_written() {
        let deletions: [fn(&Store); 3] = [
            |store| drop(with_db(store, |db| db.remove(Key::new(b"k")))),
            |store| drop(with_db(store, |db| db.edit(Key::new(b"k"), |entry| entry.set_string(b"v", None)))),
            |store| store.access().focus_part(0).flush(None),
        ];
        for delete in deletions {
            let store = Arc::new(Store::new(1));
            put(&store, b"k", vec![0; 20 << 20]);
            let snapshots = [start(&store), start(&store)];
            delete(&store);
            put(&store, b"a", vec![0; 3 << 20]);
            assert!(!store.is_congested());
            put(&store, b"b", vec![0; 2 << 20]);
            for snapshot in snapshots {
                assert!(store.is_congested());
                assert_eq!(snapshot.flatten().count(), 1);
            }
            assert!(!store.is_congested());
        }
    }
}
