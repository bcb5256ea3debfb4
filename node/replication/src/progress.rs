//! What a primary knows of one follower's link: how far its sync has come, and what it has said that it has.

use crate::{Millis, Offset};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// In its memory.
    Applied,
    /// In its AOF, and synced.
    Synced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    AwaitingSnapshot,
    Receiving,
    /// It has been sent the data, and has yet to say that it has loaded it.
    Loading,
    Online,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub stage: Stage,
    applied: Offset,
    synced: Option<Offset>,
    held: Option<Offset>,
    reported_at: Millis,
}

impl Progress {
    pub fn new(stage: Stage, now: Millis) -> Self {
        Self { stage, applied: Offset(0), synced: None, held: None, reported_at: now }
    }

    pub fn applied(&self) -> Offset {
        self.applied
    }

    /// How much of the log is as safe there as its `appendfsync` asks. Only Slotwise followers say.
    pub fn held(&self) -> Option<Offset> {
        self.held
    }

    /// Takes the offsets of a `REPLCONF ACK`.
    ///
    /// Until the follower has been sent the snapshot, they would be offsets of its old data, so they are ignored.
    /// Nobody can have more than was `sent`, whatever it says. A follower that has turned its AOF off stops reporting
    /// `synced`, and then counts as having synced nothing.
    pub fn record(&mut self, applied: Offset, synced: Option<Offset>, held: Option<Offset>, sent: Offset, now: Millis) {
        if matches!(self.stage, Stage::Loading | Stage::Online) {
            let applied = self.applied.max(applied.min(sent));
            let synced = synced.map(|synced| synced.min(applied));
            let held = held.map(|held| held.min(applied));
            *self = Self { stage: Stage::Online, applied, synced, held, reported_at: now };
        }
    }

    pub fn covers(&self, offset: Offset, level: Level) -> bool {
        match level {
            Level::Applied => self.applied >= offset,
            Level::Synced => self.synced >= Some(offset),
        }
    }

    /// The whole seconds since its last report. This is Redis's `lag`, which says nothing of how far behind it is.
    pub fn seconds_since_report(&self, now: Millis) -> u64 {
        now.saturating_sub(self.reported_at) / 1000
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_counts_for_no_more_than_was_sent_and_never_goes_back() {
        let mut progress = Progress::new(Stage::Loading, 0);
        assert!(!progress.covers(Offset(0), Level::Synced));
        progress.record(Offset(900), Some(Offset(900)), Some(Offset(900)), Offset(100), 0);
        assert!(progress.covers(Offset(100), Level::Synced));
        assert!(!progress.covers(Offset(101), Level::Applied));
        assert_eq!(progress.held(), Some(Offset(100)));
        progress.record(Offset(50), None, None, Offset(200), 1000);
        assert!(progress.covers(Offset(100), Level::Applied));
        assert!(!progress.covers(Offset(1), Level::Synced));
        assert_eq!(progress.seconds_since_report(3900), 2);
    }

    #[test]
    fn a_report_before_the_snapshot_is_sent_counts_for_nothing() {
        let mut progress = Progress::new(Stage::Receiving, 0);
        progress.record(Offset(90), None, Some(Offset(90)), Offset(100), 0);
        assert_eq!(progress, Progress::new(Stage::Receiving, 0));
    }
}
