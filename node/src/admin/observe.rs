//! Passing a command that has run to the monitors, the slow log and the latency events.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use slotwise_commands::Args;
use slotwise_commands::spec::Flags;

use super::slowlog;
use crate::call::Call;
use crate::client::Suspension;
use crate::conditions::Conditions;
use crate::server::Server;
use crate::table::Row;

/// The nanoseconds from which any of the three has an interest in a command, so that most cost one comparison.
#[derive(Debug, Default)]
pub struct Threshold {
    nanoseconds: AtomicU64,
    /// Without it, the slower of two reviews could store an outdated answer.
    reviewing: Mutex<()>,
}

impl Threshold {
    /// To be called after a change to the settings or the monitors.
    pub fn review(&self, server: &Server) {
        let _one_at_a_time = self.reviewing.lock();
        let config = &server.live().config;
        let interests = [
            u64::try_from(config.slowlog_log_slower_than).ok().map(|micros| micros.saturating_mul(1000)),
            Some(config.latency_monitor_threshold.saturating_mul(1_000_000)).filter(|&nanos| nanos > 0),
            server.admin.monitors.any().then_some(0),
        ];
        self.nanoseconds.store(interests.into_iter().flatten().min().unwrap_or(u64::MAX), Relaxed);
    }
}

impl Call<'_> {
    #[inline]
    pub(crate) fn observe(&mut self, row: &Row, args: &Args, nanoseconds: u64) {
        if nanoseconds >= self.server.admin.threshold.nanoseconds.load(Relaxed) {
            self.observe_closely(row, args, Duration::from_nanos(nanoseconds));
        }
    }

    #[cold]
    fn observe_closely(&mut self, row: &Row, args: &Args, duration: Duration) {
        if self.conditions.contains(Conditions::LOADING) {
            return;
        }
        let (admin, flags, live) = (&self.server.admin, row.spec.flags, self.server.live());
        if !flags.intersects(Flags::ADMIN | Flags::SKIP_MONITOR) {
            self.show_monitors(row, args);
        }
        let millis = duration.as_millis() as u64;
        if (1..=millis).contains(&live.config.latency_monitor_threshold) {
            admin.events.record(if flags.contains(Flags::FAST) { "fast-command" } else { "command" }, millis, self.now);
        }
        let is_slow = (0..=duration.as_micros() as i64).contains(&live.config.slowlog_log_slower_than);
        if is_slow && live.config.slowlog_max_len > 0 && !flags.contains(Flags::SKIP_SLOWLOG) {
            self.session.slow_entry = Some(Box::new(slowlog::Entry::new(self, row, args, duration)));
            if !matches!(self.session.suspension, Some(Suspension::Blocked(_))) {
                self.log_if_slow();
            }
        }
    }

    /// A command that has blocked enters the slow log when it ends. The wait does not count.
    pub(crate) fn log_if_slow(&mut self) {
        if let Some(entry) = self.session.slow_entry.take() {
            self.server.admin.slowlog.add(*entry, self.server.live().config.slowlog_max_len);
        }
    }
}
