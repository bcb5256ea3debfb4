//! How the durations of a command are spread, to within a sixteenth.

use std::sync::OnceLock;

use crate::stats::Counter;

/// Each doubling of the duration has 2⁴ buckets.
const FINE_BITS: u32 = 4;
/// About 69 seconds. Anything longer counts as this.
const MAX_NANOSECONDS: u64 = (1 << 36) - 1;
const BUCKETS: usize = bucket_of(MAX_NANOSECONDS) + 1;

#[inline]
const fn bucket_of(nanoseconds: u64) -> usize {
    let shift = (nanoseconds | 1 << FINE_BITS).ilog2() - FINE_BITS;
    ((shift << FINE_BITS) as u64 + (nanoseconds >> shift)) as usize
}

/// The most nanoseconds that fall in a bucket.
fn top_of(bucket: usize) -> u64 {
    let shift = (bucket >> FINE_BITS).saturating_sub(1);
    (((bucket - (shift << FINE_BITS)) as u64 + 1) << shift) - 1
}

/// One thread's counts. It takes no memory until the first.
#[derive(Debug, Default)]
pub struct Recorder(OnceLock<Box<[Counter; BUCKETS]>>);

impl Recorder {
    #[inline]
    pub fn record(&self, nanoseconds: u64) {
        let buckets = self.0.get_or_init(|| Box::new(std::array::from_fn(|_| Counter::default())));
        buckets[bucket_of(nanoseconds.min(MAX_NANOSECONDS))].add(1);
    }
}

#[derive(Clone, Debug, Default)]
pub struct Histogram(Vec<u64>);

impl Histogram {
    pub fn add(&mut self, recorder: &Recorder) {
        if let Some(buckets) = recorder.0.get() {
            self.0.resize(BUCKETS, 0);
            self.0.iter_mut().zip(buckets.iter()).for_each(|(sum, counter)| *sum += counter.get());
        }
    }

    pub fn subtract(&mut self, earlier: &Self) {
        self.0.iter_mut().zip(&earlier.0).for_each(|(count, earlier)| *count = count.saturating_sub(*earlier));
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// For each bucket in use: its top in nanoseconds, and how many calls took no longer.
    fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let used = self.0.iter().enumerate().filter(|(_, count)| **count > 0);
        used.scan(0, |sum, (bucket, count)| {
            *sum += count;
            Some((top_of(bucket), *sum))
        })
    }

    /// The nanoseconds within which this percentage of the calls ended.
    pub fn percentile(&self, percent: f64) -> u64 {
        let rank = (self.count() as f64 * percent / 100.0).round() as u64;
        self.cumulative().find(|&(_, sum)| sum >= rank).map_or(0, |(top, _)| top)
    }

    /// As Redis shows it: bounds that double from 1,024 ns, in microseconds, with the calls that took no longer.
    pub fn doublings(&self) -> Vec<(u64, u64)> {
        let mut steps: Vec<(u64, u64)> = Vec::new();
        for (top, sum) in self.cumulative() {
            let bound = top.max(1024).next_power_of_two() / 1000;
            steps.pop_if(|last| last.0 == bound);
            steps.push((bound, sum));
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_leave_no_gaps_and_are_narrow() {
        for bucket in 0..BUCKETS - 1 {
            let top = top_of(bucket);
            assert_eq!((bucket_of(top), bucket_of(top + 1)), (bucket, bucket + 1));
            assert!(top_of(bucket + 1) - top <= (top + 1).div_ceil(16));
        }
    }

    #[test]
    fn percentiles_and_doublings_follow_the_counts() {
        let (recorder, mut histogram) = (Recorder::default(), Histogram::default());
        [[500; 98].as_slice(), &[3000, u64::MAX]].concat().into_iter().for_each(|nanos| recorder.record(nanos));
        histogram.add(&recorder);
        assert_eq!([0.0, 50.0, 99.0, 100.0].map(|at| histogram.percentile(at)), [511, 511, 3071, MAX_NANOSECONDS]);
        assert_eq!(histogram.doublings(), [(1, 98), (4, 99), (68_719_476, 100)]);
    }
}
