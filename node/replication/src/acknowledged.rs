//! What a follower has said that it has.

use std::time::Instant;

use crate::Offset;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// In its memory.
    Applied,
    /// In its AOF, and synced.
    Synced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acknowledged {
    applied: Offset,
    synced: Option<Offset>,
    at: Instant,
}

impl Acknowledged {
    pub fn new(now: Instant) -> Self {
        Self { applied: Offset(0), synced: None, at: now }
    }

    pub fn applied(&self) -> Offset {
        self.applied
    }

    /// Takes a report. Nobody can have more than was `sent`, whatever it says. A follower that has turned its AOF off
    /// stops reporting `synced`, and then counts as having synced nothing.
    pub fn record(&mut self, applied: Offset, synced: Option<Offset>, sent: Offset, now: Instant) {
        let applied = self.applied.max(applied.min(sent));
        *self = Self { applied, synced: synced.map(|synced| synced.min(applied)), at: now };
    }

    pub fn covers(&self, offset: Offset, level: Level) -> bool {
        match level {
            Level::Applied => self.applied >= offset,
            Level::Synced => self.synced >= Some(offset),
        }
    }

    /// The whole seconds since its last report.
    pub fn lag(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.at).as_secs()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_report_counts_for_no_more_than_was_sent_and_never_goes_back() {
        let start = Instant::now();
        let mut acknowledged = Acknowledged::new(start);
        assert!(!acknowledged.covers(Offset(0), Level::Synced));
        acknowledged.record(Offset(900), Some(Offset(900)), Offset(100), start);
        assert!(acknowledged.covers(Offset(100), Level::Synced) && !acknowledged.covers(Offset(101), Level::Applied));
        acknowledged.record(Offset(50), None, Offset(200), start + Duration::from_secs(1));
        assert!(acknowledged.covers(Offset(100), Level::Applied) && !acknowledged.covers(Offset(1), Level::Synced));
        assert_eq!(acknowledged.lag(start + Duration::from_millis(3900)), 2);
    }
}
