//! The one account that all memory is held against.
//!
//! ```text
//! 0                     data limit                              ceiling         limit
//! | keys and values     | the rest: buffers, the log, ... | margin | reserve     |
//! ```
//!
//! What is taken is the allocator's count, plus the resident pages that it does not use, plus what has been promised to
//! large requests. So nothing can be left out of the account, and a consumer needs no bookkeeping of its own: it only
//! asks before it grows. The rest may borrow what the data has not used. Once the data wants that back, writes wait
//! while [`relief`](super::relief) takes it back. Keys are never evicted for it.
//!
//! Only small requests may use the margin, so a well-behaved client is served while large consumers wait. The reserve
//! is for what the kernel charges beside the heap: sockets, dirty pages of files, and page tables.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::thread::Thread;
use std::time::{Duration, Instant};

use super::{pages, used};
use crate::process;
use crate::server::Server;

const MEGABYTE: u64 = 1 << 20;
/// The ceiling where there is no limit.
const BOUNDLESS: i64 = i64::MAX / 2;
/// Before this much is granted, the resident size is read afresh.
const LEAST_MEASURED: usize = 1 << 20;
/// How long a consumer waits for memory before the largest connections are closed for it.
pub(super) const GRACE: Duration = Duration::from_secs(1);
/// How long a large consumer waits before it is refused.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// How often a consumer that waits asks again.
pub const RETRY: Duration = Duration::from_millis(2);

/// Every write reads these, so they have a cache line to themselves.
#[repr(align(64))]
struct Account {
    /// 0 if there is none.
    limit: AtomicU64,
    /// The most data that the limit leaves room for, and 0 if there is none.
    most_data: AtomicU64,
    ceiling: AtomicI64,
    /// The resident bytes beyond the allocator's count, when they were last measured.
    unused_pages: AtomicI64,
    /// The resident bytes then, and the mappings since.
    resident: AtomicI64,
    promised: AtomicI64,
}

static ACCOUNT: Account = Account {
    limit: AtomicU64::new(0),
    most_data: AtomicU64::new(0),
    ceiling: AtomicI64::new(BOUNDLESS),
    unused_pages: AtomicI64::new(0),
    resident: AtomicI64::new(0),
    promised: AtomicI64::new(0),
};

/// The most room that anybody has waited for since relief last looked; and the same of those past their grace.
static WANTED: AtomicU64 = AtomicU64::new(0);
static OVERDUE: AtomicU64 = AtomicU64::new(0);
/// The bytes in use when memory was found exhausted, with nothing left that could give some back. Otherwise zero.
static HOPELESS_AT: AtomicU64 = AtomicU64::new(0);
pub(super) static RELIEF: OnceLock<Thread> = OnceLock::new();

pub fn limit() -> Option<u64> {
    Some(ACCOUNT.limit.load(Relaxed)).filter(|&limit| limit > 0)
}

/// Says whether it has changed.
pub(super) fn set_limit(limit: Option<u64>) -> bool {
    let limit = limit.map(|limit| limit.min(BOUNDLESS as u64));
    ACCOUNT.ceiling.store(limit.map_or(BOUNDLESS, |limit| limit as i64 - reserve(limit) as i64), Relaxed);
    let most_data = |limit: u64| limit.saturating_sub(reserve(limit) + (16 * MEGABYTE).max(limit / 16)).max(1);
    ACCOUNT.most_data.store(limit.map_or(0, most_data), Relaxed);
    ACCOUNT.limit.swap(limit.unwrap_or(0), Relaxed) != limit.unwrap_or(0)
}

#[inline]
fn reserve(limit: u64) -> u64 {
    8 * MEGABYTE + limit / 32
}

pub(super) fn margin() -> i64 {
    (2 * MEGABYTE + ACCOUNT.limit.load(Relaxed) / 64) as i64
}

/// The most data that the limit leaves room for, whatever `maxmemory` says.
#[inline]
pub fn most_data() -> Option<u64> {
    Some(ACCOUNT.most_data.load(Relaxed)).filter(|&most| most > 0)
}

/// The most data that can be loaded. It is a little more, so that the files of a node that was full still load.
pub fn most_loaded() -> u64 {
    (ACCOUNT.ceiling.load(Relaxed) - margin()).max(0) as u64
}

/// The bytes up to the ceiling. It is negative beyond that.
#[inline]
pub(super) fn room() -> i64 {
    let taken = (used() as i64 + ACCOUNT.unused_pages.load(Relaxed)).max(ACCOUNT.resident.load(Relaxed));
    ACCOUNT.ceiling.load(Relaxed) - ACCOUNT.promised.load(Relaxed) - taken
}

/// A large block has been mapped or unmapped. It cannot use the pages that the heap has freed, so while small blocks
/// turn into a large one, the allocator's count stands still and the resident size does not.
pub(super) fn note_mapping(change: i64) {
    ACCOUNT.resident.fetch_add(change, Relaxed);
}

/// Whether even small writes must wait.
#[inline]
pub fn is_exhausted() -> bool {
    room() < 0
}

/// Whether half of the reserve has gone too. What cannot wait is then refused.
#[inline]
pub fn is_critical() -> bool {
    is_exhausted() && limit().is_some_and(|limit| room() < -(reserve(limit) as i64 / 2))
}

/// Whether a consumer may grow by this much, and still leave the margin.
pub fn has_room(bytes: usize) -> bool {
    let Some(limit) = limit() else { return true };
    let wanted = margin().saturating_add_unsigned(bytes as u64);
    let resident = ACCOUNT.resident.load(Relaxed).max(used() as i64);
    if bytes >= LEAST_MEASURED && resident.saturating_add(wanted) > limit as i64 / 2 {
        // Pages that were freed lately are still resident, and a large block does not use them again.
        measure();
        if room() < wanted && room() + ACCOUNT.unused_pages.load(Relaxed) >= wanted {
            pages::release_free();
            measure();
        }
    }
    room() >= wanted
}

/// As `has_room`, for what cannot wait and would be lost: it may use the margin, and half of the reserve.
pub fn may_force(bytes: usize) -> bool {
    has_room(bytes) || limit().is_some_and(|limit| room() + reserve(limit) as i64 / 2 >= bytes as i64)
}

/// Blocks until this much is free, the margin included, and says whether it has come to that. It is for loading data.
pub fn await_room(bytes: usize) -> bool {
    let (wanted, began) = (i64::try_from(bytes).unwrap_or(i64::MAX).min(BOUNDLESS / 2), Instant::now());
    while !has_room(bytes) && room() < wanted {
        if began.elapsed() > MAX_WAIT || wanted as u64 > most_loaded() {
            return false;
        }
        want(wanted as u64 + 1, began.elapsed());
        std::thread::sleep(RETRY);
    }
    true
}

/// Whether it is the pages that the allocator does not use that make memory short.
pub(super) fn is_short_of_pages() -> bool {
    let unused = ACCOUNT.unused_pages.load(Relaxed);
    unused > margin() && room() < margin().max(unused / 2)
}

pub(super) fn measure() {
    let (before, resident, after) = (used(), process::anonymous_bytes(), used());
    ACCOUNT.resident.store(resident as i64, Relaxed);
    ACCOUNT.unused_pages.store(resident.saturating_sub(before.max(after)) as i64, Relaxed);
}

/// Whether the rest has passed its share, so that clients who leave replies unread get no further ones.
pub fn is_tight(server: &Server) -> bool {
    let config = &server.live().config;
    let rest = used().saturating_sub(server.counted_bytes() + server.log.backlog());
    let data_limit = server.data_limit(config);
    (data_limit > 0 && rest > (data_limit / 8).max(24 * MEGABYTE)) || !has_room(0)
}

/// The most that one consumer could have beside the present data, if all others gave way.
pub fn most_for_one(server: &Server) -> u64 {
    (ACCOUNT.ceiling.load(Relaxed) - margin() - server.counted_bytes() as i64).max(0) as u64
}

/// The text of the error for something that needs this many bytes, and cannot have them. `what` names it.
pub fn refusal(server: &Server, what: &str, bytes: usize) -> String {
    let (free, limit, data) = ((room() - margin()).max(0), limit().unwrap_or(0), server.counted_bytes());
    let needs = if bytes > 0 { format!("needs {bytes} bytes") } else { "needs memory".into() };
    format!("OOM {what} {needs}, but the memory limit of {limit} bytes leaves {free} beside {data} bytes of data")
}

/// Memory that counts as taken before it is allocated, so that two large requests cannot each get half of it.
#[derive(Debug, Default)]
pub struct Promise(usize);

impl Promise {
    pub fn ask(bytes: usize) -> Option<Self> {
        let promise = has_room(bytes).then(|| Self::force(bytes))?;
        // Another thread may have been promised the same room at the same moment.
        has_room(0).then_some(promise)
    }

    pub fn force(bytes: usize) -> Self {
        let bytes = if limit().is_some() { bytes } else { 0 };
        ACCOUNT.promised.fetch_add(bytes as i64, Relaxed);
        Self(bytes)
    }

    pub fn bytes(&self) -> usize {
        self.0
    }

    /// This much of it has been allocated.
    pub fn redeem(&mut self, bytes: usize) {
        let bytes = bytes.min(self.0);
        self.0 -= bytes;
        ACCOUNT.promised.fetch_sub(bytes as i64, Relaxed);
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        if self.0 > 0 {
            self.redeem(self.0);
        }
    }
}

/// One consumer's wait for memory.
#[derive(Clone, Debug, Default)]
pub struct Wait {
    since: Option<Instant>,
}

impl Wait {
    /// Tells relief that the consumer lacks this many bytes, and says whether it should ask again after [`RETRY`].
    /// A small write gives 0: it needs only that memory is not exhausted, and waits for as long as there is hope.
    pub fn goes_on(&mut self, server: &Server, bytes: usize) -> bool {
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        let is_in_vain = bytes > 0 && (bytes as u64 > most_for_one(server) || waited > MAX_WAIT);
        if is_in_vain || is_hopeless() {
            self.end();
            return false;
        }
        want(if bytes > 0 { bytes as u64 + margin() as u64 } else { 1 }, waited);
        true
    }

    #[inline]
    pub fn has_begun(&self) -> bool {
        self.since.is_some()
    }

    #[inline]
    pub fn end(&mut self) {
        self.since = None;
    }
}

fn want(room: u64, waited: Duration) {
    if waited > GRACE {
        OVERDUE.fetch_max(room, Relaxed);
    }
    WANTED.fetch_max(room, Relaxed);
    wake_relief();
}

pub fn wake_relief() {
    RELIEF.get().inspect(|thread| thread.unpark());
}

/// The most room that was wanted since the last call: by anybody, and by those who have waited for too long.
pub(super) fn take_wants() -> (i64, i64) {
    (WANTED.swap(0, Relaxed) as i64, OVERDUE.swap(0, Relaxed) as i64)
}

/// The verdict lapses once data has been deleted, since relief may not yet have returned those pages.
fn is_hopeless() -> bool {
    let then = HOPELESS_AT.load(Relaxed);
    then > 0 && used() + MEGABYTE > then
}

/// Takes the bytes that were in use before the verdict was reached, and says whether it is news.
pub(super) fn set_hopeless(at: Option<u64>) -> bool {
    (HOPELESS_AT.swap(at.unwrap_or(0), Relaxed) > 0) != at.is_some()
}
