//! The time of day, and a stopwatch.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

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
