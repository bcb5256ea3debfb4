//! The spikes that `latency-monitor-threshold` lets through.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::{Mutex, MutexGuard};
use slotwise_store::Millis;

const MAX_SAMPLES: usize = 160;
const GRAPH_ROWS: u64 = 4;

/// The worst spike within one second.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub unix_seconds: i64,
    pub millis: u64,
}

#[derive(Debug, Default)]
pub struct Series {
    /// Oldest first, and never empty.
    pub samples: VecDeque<Sample>,
    /// Of all time.
    pub worst: u64,
}

#[derive(Debug, Default)]
pub struct Events(Mutex<BTreeMap<&'static str, Series>>);

impl Events {
    pub fn record(&self, event: &'static str, millis: u64, now: Millis) {
        let (mut all, unix_seconds) = (self.all(), now / 1000);
        let series = all.entry(event).or_default();
        let same_second = series.samples.pop_back_if(|last| last.unix_seconds == unix_seconds);
        series
            .samples
            .push_back(Sample { unix_seconds, millis: same_second.map_or(0, |last| last.millis).max(millis) });
        series.samples.drain(..series.samples.len().saturating_sub(MAX_SAMPLES));
        series.worst = series.worst.max(millis);
    }

    pub(super) fn all(&self) -> MutexGuard<'_, BTreeMap<&'static str, Series>> {
        self.0.lock()
    }
}

impl Series {
    fn millis(&self) -> impl Iterator<Item = u64> {
        self.samples.iter().map(|sample| sample.millis)
    }

    /// A column for each sample.
    pub fn graph(&self, event: &str) -> String {
        let (low, high) = (self.millis().min().unwrap_or(0), self.millis().max().unwrap_or(0));
        let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", self.worst);
        text += &format!("{}\n", "-".repeat(80));
        for row in (0..GRAPH_ROWS).rev() {
            text.extend(self.millis().map(|millis| if millis * GRAPH_ROWS > high * row { '#' } else { ' ' }));
            text.push('\n');
        }
        text
    }

    pub fn summary(&self, event: &str) -> String {
        let (count, sum) = (self.samples.len() as u64, self.millis().sum::<u64>());
        let average = sum.checked_div(count).unwrap_or(0);
        format!("{event}: {count} latency spikes (average {average}ms). Worst all time event {}ms.\n", self.worst)
    }
}
