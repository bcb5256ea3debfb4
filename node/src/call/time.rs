//! The time by which commands judge and set expiry.
//!
//! It is read when a connection's turn begins, and again only once the stopwatch shows that it is old. The stopwatch
//! is read at the end of each command anyway, so that costs nothing. A wait for a lock lies between those readings.
//! Were it not noticed, `SET k v NX PX 1000` behind a script of 1.5 s would make a key that has already expired, and
//! the next client would be granted the same lock. So the store notes when a lock was not free, and the call then
//! catches up before its command starts.

use super::Call;
use crate::clock;

/// How long one reading of the time of day serves a batch's commands.
const NOW_LASTS_NANOSECONDS: u64 = 200_000;

impl Call<'_> {
    /// Keeps the time since the last command out of the next one's duration.
    #[inline]
    pub fn start_lap(&mut self) {
        self.lap = clock::stopwatch();
    }

    /// Reads the time of day again if it was old at the last reading of the stopwatch.
    #[inline]
    pub(super) fn keep_time(&mut self) {
        if self.lap.abs_diff(self.now_read) > NOW_LASTS_NANOSECONDS {
            self.now = clock::now();
            self.now_read = self.lap;
        }
    }

    /// Calls [`note_wait`](Self::note_wait) if a lock had to be waited for. The command must not have looked at any
    /// key.
    #[inline]
    pub fn catch_up(&mut self) {
        if self.access.take_has_waited() {
            self.note_wait();
        }
    }

    /// Brings the time and the settings up to date, and counts the time since the last command as a wait.
    #[cold]
    pub fn note_wait(&mut self) {
        let began = self.lap;
        self.start_lap();
        self.keep_time();
        let wait = self.lap.saturating_sub(began);
        if wait > NOW_LASTS_NANOSECONDS {
            self.waited += wait;
            self.live = self.server.live();
        }
    }
}
