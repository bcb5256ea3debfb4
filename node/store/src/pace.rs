//! Keeping background work from holding clients up where both share a core.

use std::time::{Duration, Instant};

const STRETCH: Duration = Duration::from_micros(500);
const REST: Duration = Duration::from_micros(20);

/// Letting go of a lock is not enough: the kernel leaves the thread on its core for milliseconds, and it locks again.
#[derive(Debug)]
pub struct Pace(Instant);

impl Default for Pace {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Pace {
    /// Leaves the core for a moment, if that is due. The caller holds no lock.
    pub fn keep(&mut self) {
        if self.0.elapsed() > STRETCH {
            std::thread::sleep(REST);
            self.0 = Instant::now();
        }
    }
}
