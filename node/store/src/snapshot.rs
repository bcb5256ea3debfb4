//! The data of one instant, read in small steps while writes go on.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

use parking_lot::Mutex;
use slotwise_protocol::Slot;

use crate::db::Lane;
use crate::entry::Entry;
use crate::holds::{HoldId, is_large};
use crate::key::DbIndex;
use crate::pace::Pace;
use crate::store::{Access, Store};
use crate::totals::Totals;

/// How many snapshots can run at once.
pub const MAX_SNAPSHOTS: usize = 8;
/// With this many bytes of old values waiting for snapshots, writers should wait.
const MAX_WAITING_BYTES: usize = 4 << 20;
/// A batch keeps its values alive though they are overwritten, so it aims for no more bytes than this.
pub(crate) const BATCH_BYTES: usize = 1 << 20;
/// How many entries one hold of a part's lock walks, and how many a batch aims for.
const STEP: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Lanes {
    taken: AtomicU8,
    waiting_bytes: Arc<AtomicUsize>,
}

/// The old values that writers have handed to a snapshot.
#[derive(Debug)]
pub(crate) struct Inbox {
    /// `None` once the snapshot is given up.
    waiting: Mutex<Option<Waiting>>,
    /// The bytes of the small values in every snapshot's inbox.
    waiting_bytes: Arc<AtomicUsize>,
    totals: Arc<Totals>,
}

#[derive(Debug, Default)]
struct Waiting {
    small: Vec<(DbIndex, Entry)>,
    /// These share their memory with the keyspace. Their holds count what they cost.
    large: VecDeque<(HoldId, DbIndex, Entry)>,
}

impl Inbox {
    pub fn put(&self, db: DbIndex, entry: &Entry) {
        let Some(waiting) = &mut *self.waiting.lock() else { return };
        if is_large(entry) {
            waiting.large.push_back((self.totals.holds.take(entry), db, entry.clone()));
        } else {
            self.waiting_bytes.fetch_add(entry.memory(), Ordering::Relaxed);
            waiting.small.push((db, entry.clone()));
        }
    }

    fn has_large(&self) -> bool {
        self.waiting.lock().as_ref().is_some_and(|waiting| !waiting.large.is_empty())
    }

    fn take_small(&self) -> Vec<(DbIndex, Entry)> {
        let entries = self.waiting.lock().as_mut().map(|waiting| std::mem::take(&mut waiting.small));
        self.discount(entries.as_deref().unwrap_or_default());
        entries.unwrap_or_default()
    }

    fn discount(&self, entries: &[(DbIndex, Entry)]) {
        self.waiting_bytes.fetch_sub(entries.iter().map(|(_, entry)| entry.memory()).sum(), Ordering::Relaxed);
    }

    /// One that a writer waits for, or else the oldest.
    fn take_large(&self) -> Option<(HoldId, DbIndex, Entry)> {
        let mut waiting = self.waiting.lock();
        let large = &mut waiting.as_mut()?.large;
        large.remove(large.iter().position(|(id, ..)| self.totals.holds.is_awaited(*id)).unwrap_or(0))
    }

    fn close(&self) {
        let Waiting { small, large } = self.waiting.lock().take().unwrap_or_default();
        self.discount(&small);
        large.into_iter().for_each(|(id, ..)| self.totals.holds.release(id));
    }
}

impl Store {
    /// Whether old values pile up faster than snapshots take them. Writers should then wait, holding no lock.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.lanes.waiting_bytes.load(Ordering::Relaxed) > MAX_WAITING_BYTES
            || self.data_bytes() > self.totals.holds.ceiling()
    }

    /// Whether any writer waits for a snapshot: all of them, or those of one large value.
    pub fn delays_writers(&self) -> bool {
        self.is_congested() || self.totals.holds.is_any_awaited()
    }

    /// Whether a snapshot runs. If none does, no edit has to ask `Db::must_wait_to_edit`.
    #[inline]
    pub fn has_snapshots(&self) -> bool {
        self.lanes.taken.load(Ordering::Relaxed) != 0
    }

    /// Whether edits have copied more of the large values that snapshots hold than they should. Edits that can be put
    /// off, such as removing expired fields, should then be.
    pub fn has_copied_too_much(&self) -> bool {
        self.totals.holds.is_allowance_spent(self.data_bytes())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooManySnapshots;

impl fmt::Display for TooManySnapshots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAX_SNAPSHOTS} snapshots are running already")
    }
}

impl std::error::Error for TooManySnapshots {}

/// Yields each key of its instant exactly once, in batches and in no order, expired ones included.
///
/// The reader must be done with a batch when it asks for the next: writers may be waiting for just that.
///
/// Reading and dropping both take the parts' locks, so do them on a thread that holds none. Dropping an unfinished
/// snapshot walks the rest of the store.
#[derive(Debug)]
pub struct Snapshot {
    store: Arc<Store>,
    lane: Lane,
    inbox: Arc<Inbox>,
    /// The hold on the large value of the last batch, which the reader is writing.
    writing: Option<HoldId>,
    part: usize,
    pace: Pace,
}

impl Snapshot {
    /// Starts a snapshot of the chosen slots. It leaves `access` holding every part, so the caller can note the log's
    /// offset at the same instant.
    pub fn start(
        store: &Arc<Store>,
        access: &mut Access<'_>,
        chosen: impl Fn(Slot) -> bool,
    ) -> Result<Self, TooManySnapshots> {
        let take_lane = |taken: u8| Some(taken | taken.checked_add(1)?);
        let taken = store.lanes.taken.fetch_update(Ordering::AcqRel, Ordering::Acquire, take_lane);
        let lane = taken.map_err(|_| TooManySnapshots)?.trailing_ones() as Lane;
        let waiting_bytes = store.lanes.waiting_bytes.clone();
        let (waiting, totals) = (Mutex::new(Some(Waiting::default())), store.totals.clone());
        let inbox = Arc::new(Inbox { waiting, waiting_bytes, totals });
        access.lock_all();
        let parts = store.part_count();
        for part in 0..parts {
            for (number, db) in access.part_at(part).dbs() {
                db.start_walk(lane, number, &inbox, |index| Slot::new(index * parts + part).is_some_and(&chosen));
            }
        }
        Ok(Self { store: store.clone(), lane, inbox, writing: None, part: 0, pace: Pace::default() })
    }

    fn release_last_batch(&mut self) {
        if let Some(id) = self.writing.take() {
            self.store.totals.holds.release(id);
        }
    }

    /// Takes one step of the walk, unless it has ended.
    fn step(&mut self, take: impl FnMut(DbIndex, &Entry)) -> bool {
        if self.part == self.store.part_count() {
            return false;
        }
        self.pace.keep();
        match self.store.access().focus_part(self.part).owing(self.lane) {
            Some(db) => db.walk(self.lane, STEP, take),
            None => self.part += 1,
        }
        true
    }
}

impl Iterator for Snapshot {
    type Item = Vec<(DbIndex, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.release_last_batch();
        let (inbox, mut batch, mut bytes) = (self.inbox.clone(), Vec::new(), 0);
        while batch.len() < STEP && bytes < BATCH_BYTES && !inbox.has_large() {
            let goes_on = self.step(|db, entry| {
                if is_large(entry) {
                    inbox.put(db, entry);
                } else {
                    bytes += entry.memory();
                    batch.push((db, entry.clone()));
                }
            });
            if !goes_on || self.store.is_congested() {
                break;
            }
        }
        // Read in this order, nothing can reach the inbox after it was last found empty.
        let ended = self.part == self.store.part_count();
        batch.append(&mut inbox.take_small());
        if let Some((id, db, entry)) = inbox.take_large() {
            self.writing = Some(id);
            batch.push((db, entry));
        }
        (!ended || !batch.is_empty()).then_some(batch)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.release_last_batch();
        self.inbox.close();
        // The lane's next user needs every entry's bit even.
        while self.step(|_, _| ()) {}
        self.store.lanes.taken.fetch_and(!(1 << self.lane), Ordering::AcqRel);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::Key;

    type Model = BTreeMap<(DbIndex, Vec<u8>), Vec<u8>>;

    fn write(store: &Store, model: &mut Model, rng: &mut fastrand::Rng) {
        let name = if rng.bool() { format!("{{hot}}{}", rng.u32(..3000)) } else { rng.u32(..500).to_string() };
        let (db, key, value) = (rng.usize(..2), Key::new(name.as_bytes()), vec![rng.u8(..); rng.usize(..700)]);
        let mut access = store.access();
        access.span();
        match rng.u32(..10_000) {
            0 => {
                access.flush(Some(db));
                model.retain(|(other, _), _| *other != db);
            }
            1..5 => {
                access.swap(0, 1);
                *model = std::mem::take(model).into_iter().map(|((db, key), value)| ((1 - db, key), value)).collect();
            }
            5..1500 => {
                access.part(key.slot).db_or_new(db).remove(key);
                model.remove(&(db, name.into()));
            }
            1500..4000 => {
                access
                    .part(key.slot)
                    .db_or_new(db)
                    .edit(key, |entry| entry.edit(|string: &mut Vec<u8>| string.push(1)));
                model.entry((db, name.into())).and_modify(|string| string.push(1));
            }
            _ => {
                access.part(key.slot).db_or_new(db).insert(key, Entry::with_string(key.bytes, &value, None));
                model.insert((db, name.into()), value);
            }
        }
    }

    #[test]
    fn overlapping_snapshots_each_show_their_own_instant() {
        for threads in [1, 2] {
            let (store, mut model) = (Arc::new(Store::new(threads)), Model::new());
            let mut rng = fastrand::Rng::with_seed(threads as u64);
            let (mut running, mut finished) = (Vec::<(Snapshot, Model)>::new(), 0);
            while finished < 25 {
                (0..150).for_each(|_| write(&store, &mut model, &mut rng));
                let modulus = rng.u16(1..3);
                let chosen = |slot: Slot| slot.number().is_multiple_of(modulus);
                if rng.u8(..4) == 0 && running.len() < MAX_SNAPSHOTS {
                    let mut expected = model.clone();
                    expected.retain(|(_, key), _| chosen(Slot::of_key(key)));
                    running.push((Snapshot::start(&store, &mut store.access(), chosen).unwrap(), expected));
                }
                running.retain_mut(|(snapshot, expected)| {
                    let Some(batch) = snapshot.next() else {
                        assert!(expected.is_empty(), "{} keys are missing", expected.len());
                        finished += 1;
                        return false;
                    };
                    for (db, entry) in batch {
                        assert_eq!(expected.remove(&(db, entry.key().to_vec())).as_deref(), entry.string());
                    }
                    rng.u8(..30) != 0
                });
            }
            drop(running);
            assert_eq!(store.lanes.waiting_bytes.load(Ordering::Relaxed), 0);
        }
    }

    #[test]
    fn one_snapshot_too_many_is_refused() {
        let store = Arc::new(Store::new(1));
        let start = || Snapshot::start(&store, &mut store.access(), |_| true);
        let mut running: Vec<_> = (0..MAX_SNAPSHOTS).map(|_| start().unwrap()).collect();
        assert_eq!(start().err(), Some(TooManySnapshots));
        running.remove(3);
        assert_eq!(start().unwrap().lane, 3);
    }
}
