//! Counters. Each thread writes a lane of its own without atomic instructions, and readers add the lanes up.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::admin::latency::Recorder;

/// Scripts can make up error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;

/// A number that only one thread changes.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Ordering::Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Counters only ever rise: whoever resets one remembers where it stood.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Lane {
    taken: AtomicBool,
    pub hits: Counter,
    pub misses: Counter,
    /// What the `save` rules count.
    pub changes: Counter,
    pub expired_keys: Counter,
    pub expired_fields: Counter,
    pub evicted_keys: Counter,
    pub evicted_clients: Counter,
    /// Blocks that the defragmenter has moved.
    pub moved_blocks: Counter,
    pub connections: Counter,
    pub refused_connections: Counter,
    pub query_limit_disconnections: Counter,
    pub output_limit_disconnections: Counter,
    pub reads: Counter,
    pub writes: Counter,
    pub input_bytes: Counter,
    pub output_bytes: Counter,
    pub errors: Counter,
    /// By the id of the command's row.
    pub commands: Box<[CommandCounters]>,
}

#[derive(Debug, Default)]
pub struct CommandCounters {
    pub calls: Counter,
    pub nanoseconds: Counter,
    /// Refused before it ran.
    pub rejected: Counter,
    pub failed: Counter,
    pub durations: Recorder,
}

/// Frees its lane for another thread when its own ends.
struct Lease(&'static Lane);

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.taken.store(false, Ordering::Release);
    }
}

#[derive(Debug)]
pub struct Stats {
    lanes: Mutex<Vec<&'static Lane>>,
    rows: usize,
    /// How often each error code was sent.
    pub error_codes: Mutex<BTreeMap<String, u64>>,
}

impl Stats {
    pub fn new(rows: usize) -> Self {
        Self { lanes: Mutex::default(), rows, error_codes: Mutex::default() }
    }

    /// This thread's counters. Do not hold them across an `await`.
    #[inline]
    pub fn lane(&self) -> &'static Lane {
        thread_local! {
            static LEASE: OnceCell<Lease> = const { OnceCell::new() };
        }
        LEASE.with(|lease| lease.get_or_init(|| self.lease()).0)
    }

    #[cold]
    fn lease(&self) -> Lease {
        let mut lanes = self.lanes.lock();
        let free = lanes.iter().copied().find(|lane| !lane.taken.swap(true, Ordering::Acquire));
        Lease(free.unwrap_or_else(|| {
            let commands = (0..self.rows).map(|_| CommandCounters::default()).collect();
            let lane = &*Box::leak(Box::new(Lane { taken: true.into(), commands, ..Lane::default() }));
            lanes.push(lane);
            lane
        }))
    }

    /// One counter over all threads, since the start.
    pub fn total(&self, counter: impl Fn(&Lane) -> &Counter) -> u64 {
        self.lanes.lock().iter().map(|lane| counter(lane).get()).sum()
    }

    pub fn lanes(&self) -> Vec<&'static Lane> {
        self.lanes.lock().clone()
    }

    pub fn count_error(&self, text: &str) {
        self.count_code(text.split(' ').next().unwrap_or_default(), 2 * MAX_ERROR_CODES);
    }

    /// Half the room is kept from scripts, so that the node's own codes are still told apart.
    pub fn count_script_error(&self, code: &str) {
        self.count_code(code, MAX_ERROR_CODES);
    }

    fn count_code(&self, code: &str, most_codes: usize) {
        self.lane().errors.add(1);
        let mut codes = self.error_codes.lock();
        match codes.get_mut(code) {
            Some(count) => *count += 1,
            None => {
                let code = if codes.len() < most_codes { code } else { "ERRORSTATS_OVERFLOW" };
                *codes.entry(code.into()).or_default() += 1;
            }
        }
    }
}
