//! What `INFO` remembers between calls: recent samples, and where the counters stood when they were last reset.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use crate::admin::latency::Histogram;
use crate::admin::random_hex;
use crate::memory;
use crate::server::Server;
use crate::stats::Lane;
use crate::table::Row;

/// Rates are taken over this many rounds of housekeeping.
const SAMPLES: usize = 16;

#[derive(Debug)]
pub struct History {
    pub started: Instant,
    /// It differs at each start.
    pub run_id: String,
    startup_memory: u64,
    peak_memory: AtomicU64,
    /// Commands, bytes in and bytes out. Oldest first.
    samples: Mutex<VecDeque<(Instant, [u64; 3])>>,
    pub(super) counter_origins: Mutex<HashMap<&'static str, u64>>,
    /// By row id.
    command_origins: Mutex<Vec<CommandTotals>>,
}

#[derive(Clone, Debug, Default)]
pub struct CommandTotals {
    /// Calls, nanoseconds, rejected calls and failed calls.
    pub counts: [u64; 4],
    pub histogram: Histogram,
}

impl History {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            started: Instant::now(),
            run_id: random_hex(40)?,
            startup_memory: memory::used(),
            peak_memory: AtomicU64::default(),
            samples: Mutex::default(),
            counter_origins: Mutex::default(),
            command_origins: Mutex::default(),
        })
    }

    pub fn sample(&self, server: &Server) {
        self.peak_memory(memory::used());
        let stats = &server.stats;
        let totals = [calls(server), stats.total(|lane| &lane.input_bytes), stats.total(|lane| &lane.output_bytes)];
        let mut samples = self.samples.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back((Instant::now(), totals));
    }

    /// Commands, bytes in and bytes out, each per second.
    pub(super) fn rates(&self) -> [f64; 3] {
        let samples = self.samples.lock();
        let Some((old, new)) = samples.front().zip(samples.back()).filter(|(old, new)| old.0 < new.0) else {
            return [0.0; 3];
        };
        std::array::from_fn(|at| (new.1[at] - old.1[at]) as f64 / (new.0 - old.0).as_secs_f64())
    }

    pub fn startup_memory(&self) -> u64 {
        self.startup_memory
    }

    /// The most that was seen in use, this figure included.
    pub fn peak_memory(&self, used: u64) -> u64 {
        self.peak_memory.fetch_max(used, Relaxed).max(used)
    }

    /// The rows that have been asked for since the last reset.
    pub fn command_totals(&self, server: &Server) -> Vec<(&'static Row, CommandTotals)> {
        let origins = self.command_origins.lock();
        let mut all = totals_since_start(server);
        for (totals, origin) in all.iter_mut().zip(origins.iter()) {
            totals.counts = std::array::from_fn(|at| totals.counts[at].wrapping_sub(origin.counts[at]));
            totals.histogram.subtract(&origin.histogram);
        }
        server.table.rows().iter().zip(all).filter(|(_, totals)| totals.counts != [0; 4]).collect()
    }

    pub(super) fn reset(&self, server: &Server, counters: HashMap<&'static str, u64>) {
        *self.counter_origins.lock() = counters;
        *self.command_origins.lock() = totals_since_start(server);
        self.samples.lock().clear();
        self.peak_memory.store(0, Relaxed);
    }
}

/// Of all commands, since the start.
pub(super) fn calls(server: &Server) -> u64 {
    let of_lane = |lane: &Lane| lane.commands.iter().map(|counters| counters.calls.get()).sum::<u64>();
    server.stats.lanes().into_iter().map(of_lane).sum()
}

fn totals_since_start(server: &Server) -> Vec<CommandTotals> {
    let mut all = vec![CommandTotals::default(); server.table.rows().len()];
    for lane in server.stats.lanes() {
        for (totals, own) in all.iter_mut().zip(&lane.commands) {
            let counters = [&own.calls, &own.nanoseconds, &own.rejected, &own.failed];
            totals.counts = std::array::from_fn(|at| totals.counts[at].wrapping_add(counters[at].get()));
            totals.histogram.add(&own.durations);
        }
    }
    all
}
