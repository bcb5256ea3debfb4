//! The whole keyspace, and the rule by which its parts are locked.

use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use slotwise_protocol::Slot;
use smallvec::SmallVec;

use crate::key::DbIndex;
use crate::part::Part;
use crate::snapshot::Lanes;
use crate::totals::{Among, Totals};

/// With several threads there are 2⁶ parts: enough that two seldom want the same.
const SHARED_STRIDE_BITS: u32 = 6;

/// The keyspace, divided by slot into parts with a lock each.
///
/// Only the holder of the spanning lock may hold more than one part, and nobody waits for that lock while holding a
/// part. So there is no deadlock, in whatever order a command reaches for its keys.
#[derive(Debug)]
pub struct Store {
    parts: Box<[Padded]>,
    spanning: Mutex<()>,
    pub(crate) lanes: Lanes,
    pub(crate) totals: Arc<Totals>,
}

/// Keeps each lock in a cache line of its own.
#[derive(Debug)]
#[repr(align(64))]
struct Padded(Mutex<Part>);

/// The parts that hold some slots, in a store for any number of threads.
#[derive(Clone, Copy, Debug, Default)]
pub struct PartSet(u64);

const _: () = assert!(1 << SHARED_STRIDE_BITS == u64::BITS, "a PartSet has one bit for each part");

impl PartSet {
    pub const ALL: Self = Self(u64::MAX);

    /// Adds the slot's part.
    #[inline]
    pub fn add(&mut self, slot: Slot) {
        self.0 |= 1 << (slot.index() % u64::BITS as usize);
    }

    pub fn join(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DbStats {
    pub keys: usize,
    /// The keys with a deadline.
    pub expiring: usize,
    pub deadline_sum: i128,
    /// The keys with deadlines inside their value.
    pub with_inner_deadlines: usize,
}

impl AddAssign for DbStats {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.expiring += other.expiring;
        self.deadline_sum += other.deadline_sum;
        self.with_inner_deadlines += other.with_inner_deadlines;
    }
}

impl Store {
    /// An empty store for this many worker threads.
    pub fn new(threads: usize) -> Self {
        let stride_bits = if threads > 1 { SHARED_STRIDE_BITS } else { 0 };
        let totals = Arc::new(Totals::new(1 << stride_bits));
        let part = |index| Padded(Mutex::new(Part::new(stride_bits, index, totals.clone())));
        let parts = (0..1 << stride_bits).map(part).collect();
        Self { parts, spanning: Mutex::new(()), lanes: Lanes::default(), totals }
    }

    /// The bytes of every slot, and the fixed tables of each database in use. It takes no lock, and is right to within
    /// 2 kB for each database of each part. A key stops counting when it is deleted, whoever still holds its value.
    #[inline]
    pub fn data_bytes(&self) -> u64 {
        self.totals.bytes()
    }

    /// From now on, each change to a database makes its share of [`Self::data_bytes`] exact.
    pub fn count_exactly(&self) {
        self.totals.count_exactly();
    }

    /// [`Self::data_bytes`] without the fixed tables: only what a snapshot would hold.
    #[inline]
    pub fn key_bytes(&self) -> u64 {
        self.totals.bytes().saturating_sub(self.totals.fixed_bytes())
    }

    /// How many keys the part has in all its databases. It takes no lock.
    #[inline]
    pub fn keys_in_part(&self, part: usize, among: Among) -> usize {
        self.totals.keys(part, among)
    }

    pub fn part_count(&self) -> usize {
        self.parts.len()
    }

    #[inline]
    pub fn part_of(&self, slot: Slot) -> usize {
        slot.index() & (self.parts.len() - 1)
    }

    /// A way in that holds no lock yet. A thread has at most one that holds any.
    #[inline]
    pub fn access(&self) -> Access<'_> {
        Access { store: self, first: None, further: SmallVec::new(), spanning: None, has_waited: false }
    }
}

/// The locks that one thread holds. They last until the next `focus`, `span` or `release`.
#[derive(Debug)]
pub struct Access<'s> {
    store: &'s Store,
    /// The part that was locked first, and its index. Most commands need no other.
    first: Option<(usize, MutexGuard<'s, Part>)>,
    /// The parts that were locked after it, which takes the spanning lock.
    further: SmallVec<[(usize, MutexGuard<'s, Part>); 1]>,
    spanning: Option<MutexGuard<'s, ()>>,
    has_waited: bool,
}

impl<'s> Access<'s> {
    pub fn store(&self) -> &'s Store {
        self.store
    }

    /// Whether another thread held a lock that was wanted here, since this was last asked.
    #[inline]
    pub fn take_has_waited(&mut self) -> bool {
        std::mem::take(&mut self.has_waited)
    }

    #[inline]
    fn acquire<T>(&mut self, mutex: &'s Mutex<T>) -> MutexGuard<'s, T> {
        if let Some(guard) = mutex.try_lock() {
            return guard;
        }
        self.has_waited = true;
        mutex.lock()
    }

    #[inline]
    fn acquire_within<T>(&mut self, mutex: &'s Mutex<T>, timeout: Duration) -> Option<MutexGuard<'s, T>> {
        if let Some(guard) = mutex.try_lock() {
            return Some(guard);
        }
        self.has_waited = true;
        mutex.try_lock_for(timeout)
    }

    /// Holds the slot's part and nothing else. It costs nothing if that is so already.
    #[inline]
    pub fn focus(&mut self, slot: Slot) -> &mut Part {
        self.focus_part(self.store.part_of(slot))
    }

    #[inline]
    pub fn focus_part(&mut self, index: usize) -> &mut Part {
        if !self.is_focused_on(index) {
            self.release();
            self.first = Some((index, self.acquire(&self.store.parts[index].0)));
        }
        self.part_at(index)
    }

    /// Gains the right to any number of parts, which are locked as they are reached. Unless it spans already, it may
    /// let go of the part that it holds.
    #[inline]
    pub fn span(&mut self) {
        if self.store.parts.len() == 1 {
            self.focus_part(0);
        } else if self.spanning.is_none() {
            self.spanning = self.store.spanning.try_lock().or_else(|| {
                self.first = None;
                Some(self.acquire(&self.store.spanning))
            });
        }
    }

    /// As `focus`, but gives up after waiting this long.
    #[inline(always)]
    pub fn try_focus(&mut self, slot: Slot, timeout: Duration) -> Option<&mut Part> {
        let index = self.store.part_of(slot);
        if !self.is_focused_on(index) {
            self.try_refocus(index, timeout);
        }
        self.first.as_mut().map(|(_, part)| &mut **part)
    }

    /// Lets go of every lock, and takes that of the part if it is free in time.
    fn try_refocus(&mut self, index: usize, timeout: Duration) {
        self.release();
        self.first = self.acquire_within(&self.store.parts[index].0, timeout).map(|part| (index, part));
    }

    /// As `span`, but gives up after waiting this long, and then holds nothing.
    pub fn try_span(&mut self, patience: Duration) -> bool {
        if self.store.parts.len() == 1 {
            return self.try_focus(Slot::of_key(b""), patience).is_some();
        }
        if self.spanning.is_none() {
            self.release();
            self.spanning = self.acquire_within(&self.store.spanning, patience);
        }
        self.spanning.is_some()
    }

    #[inline]
    fn is_focused_on(&self, index: usize) -> bool {
        self.spanning.is_none() && self.is_first(index)
    }

    #[inline]
    fn is_first(&self, index: usize) -> bool {
        self.first.as_ref().is_some_and(|(held, _)| *held == index)
    }

    /// Holds every part: no command runs anywhere else until they are released.
    pub fn lock_all(&mut self) {
        self.span();
        self.each_part(|_| ());
    }

    #[inline]
    pub fn release(&mut self) {
        self.first = None;
        if self.spanning.is_some() {
            self.further.clear();
            self.spanning = None;
        }
    }

    /// As `release`, and a thread that waits gets the lock next. It is for background work that locks again at once.
    pub fn yield_locks(&mut self) {
        self.first.take().into_iter().chain(self.further.drain(..)).for_each(|(_, part)| MutexGuard::unlock_fair(part));
        self.spanning = None;
    }

    /// Whether it holds any lock, and so keeps `lock_all` waiting.
    pub fn holds_any(&self) -> bool {
        self.spanning.is_some() || self.first.is_some()
    }

    /// Whether `part` may be called for the slot.
    #[inline]
    pub fn reaches(&self, slot: Slot) -> bool {
        self.spanning.is_some() || self.is_first(self.store.part_of(slot))
    }

    /// The slot's part. The access must be focused on it, or span.
    #[inline]
    pub fn part(&mut self, slot: Slot) -> &mut Part {
        self.part_at(self.store.part_of(slot))
    }

    #[inline]
    pub fn part_at(&mut self, index: usize) -> &mut Part {
        if !self.is_first(index) {
            return self.reach(index);
        }
        &mut self.first.as_mut().expect("it is held").1
    }

    #[inline(never)]
    fn reach(&mut self, index: usize) -> &mut Part {
        if let Some(at) = self.further.iter().position(|(held, _)| *held == index) {
            return &mut self.further[at].1;
        }
        assert!(self.spanning.is_some(), "only the holder of the spanning lock may reach for another part");
        let part = (index, self.acquire(&self.store.parts[index].0));
        if self.first.is_none() {
            return &mut self.first.insert(part).1;
        }
        self.further.push(part);
        &mut self.further.last_mut().expect("it was just added").1
    }

    /// Locks these parts now, and not as they are reached. The access must span, or hold them already.
    #[inline]
    pub fn reach_all(&mut self, PartSet(mut parts): PartSet) {
        while parts != 0 && self.store.parts.len() > 1 {
            self.part_at(parts.trailing_zeros() as usize);
            parts &= parts - 1;
        }
    }

    /// Visits every part. The access must span.
    pub fn each_part(&mut self, mut visit: impl FnMut(&mut Part)) {
        (0..self.store.parts.len()).for_each(|index| visit(self.part_at(index)));
    }

    /// The counts of one database. The access must span.
    pub fn stats(&mut self, db: DbIndex) -> DbStats {
        let mut stats = DbStats::default();
        self.each_part(|part| stats += part.db(db).map(|db| db.stats()).unwrap_or_default());
        stats
    }

    /// Empties one database, or all. Memory is freed in the background. The access must span.
    pub fn flush(&mut self, only: Option<DbIndex>) {
        self.each_part(|part| part.flush(only));
    }

    /// The access must span.
    pub fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.each_part(|part| part.swap(a, b));
    }

    /// Replaces all data with that of a store made for as many threads. The access must span.
    pub fn replace(&mut self, mut loaded: Store) {
        assert_eq!(loaded.parts.len(), self.store.parts.len());
        for (index, Padded(part)) in loaded.parts.iter_mut().enumerate() {
            self.part_at(index).adopt(part.get_mut());
        }
    }
}
