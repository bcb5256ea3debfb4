//! The record of a job that runs now and then.

use std::io;
use std::time::{Duration, Instant};

use super::image::is_cancellation;

#[derive(Debug, Default)]
pub struct Runs {
    pub started: Option<Instant>,
    pub count: u64,
    pub last_duration: Option<Duration>,
    pub failures_in_a_row: u32,
}

impl Runs {
    pub fn is_running(&self) -> bool {
        self.started.is_some()
    }

    pub fn begin(&mut self) {
        self.started = Some(Instant::now());
        self.count += 1;
    }

    /// Being given up is neither success nor failure.
    pub fn end(&mut self, outcome: &io::Result<()>) {
        self.last_duration = self.started.take().map(|started| started.elapsed());
        match outcome {
            Ok(()) => self.failures_in_a_row = 0,
            Err(cause) if is_cancellation(cause) => {}
            Err(_) => self.failures_in_a_row = self.failures_in_a_row.saturating_add(1),
        }
    }
}
