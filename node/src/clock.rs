//! The time of day, and a stopwatch.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use slotwise_store::Millis;

/// Nanoseconds since the first call. Every command reads it, so it uses the processor's counter where that is steady:
/// the system's clock takes three times as long, and waits for every load before it.
#[inline]
pub fn stopwatch() -> u64 {
    static CLOCK: LazyLock<(quanta::Clock, u64)> = LazyLock::new(|| {
        let clock = quanta::Clock::new();
        let start = clock.raw();
        (clock, start)
    });
    let (clock, start) = &*CLOCK;
    clock.delta_as_nanos(*start, clock.raw())
}

pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[inline]
pub fn now() -> Millis {
    let time = since_epoch();
    time.as_secs() as Millis * 1000 + Millis::from(time.subsec_millis())
}

/// Notices when the time of day is set, by comparing it with the monotonic clock.
pub struct Steps {
    origin: Instant,
    /// The time of day at `origin`, by the clock as it was last set.
    time_at_origin: Millis,
}

impl Default for Steps {
    fn default() -> Self {
        Self { origin: Instant::now(), time_at_origin: now() }
    }
}

impl Steps {
    /// Smaller differences add up until they reach this.
    const LEAST: Millis = 1000;

    /// By how much the time of day has jumped since the last step that this returned.
    pub fn take(&mut self) -> Option<Millis> {
        self.take_at(self.origin.elapsed(), now())
    }

    fn take_at(&mut self, elapsed: Duration, now: Millis) -> Option<Millis> {
        let step = now - elapsed.as_millis() as Millis - self.time_at_origin;
        if step.abs() < Self::LEAST {
            return None;
        }
        self.time_at_origin += step;
        Some(step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_step_of_the_clock_is_reported_once() {
        let mut steps = Steps { origin: Instant::now(), time_at_origin: 100_000 };
        let readings = [(1, 101_010), (2, 42_000), (3, 43_000), (4, 49_000)];
        let found = readings.map(|(seconds, now)| steps.take_at(Duration::from_secs(seconds), now));
        assert_eq!(found, [None, Some(-60_000), None, Some(5000)]);
    }
}
