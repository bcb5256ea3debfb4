//! The thread that syncs the AOF, and that tries a failed write again.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use slotwise_config::AppendFsync;

use super::{Aof, REST, State};
use crate::server::Server;

const TICK: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);
/// A sync that takes longer counts as delayed.
const SLOW: Duration = Duration::from_secs(2);

impl Aof {
    pub(in crate::persistence) fn run_syncer(&self, server: &'static Server) {
        let (mut state, mut last_sync, mut last_end) = (self.state.lock(), Instant::now(), None);
        loop {
            let is_due = match state.policy {
                AppendFsync::Always => true,
                AppendFsync::Everysec => last_sync.elapsed() >= SECOND && !is_put_off(server, &state),
                AppendFsync::No => false,
            };
            let started = Instant::now();
            if is_due && self.sync(server, &mut state) {
                last_sync = started;
                continue;
            }
            let end = state.tail.as_ref().map(|tail| tail.appender.end());
            let has_grown = std::mem::replace(&mut last_end, end) != end;
            let rests = !has_grown && !has_work(&state);
            state.syncer_rests = rests;
            let timed_out = self.wake_syncer.wait_for(&mut state, if rests { REST } else { TICK }).timed_out();
            state.syncer_rests = false;
            if timed_out && state.tail.is_some() {
                self.write_locked(server, &mut state);
                MutexGuard::unlocked(&mut state, || server.log_grew());
            }
            if has_grown {
                self.wake_rewriter.notify_one();
            }
        }
    }

    /// Waits until a restart after a power cut would find all that the log holds now, whatever `appendfsync` says. The
    /// error is why it would not. The caller holds no lock of the store, which writing a first base needs.
    pub fn sync_now(&self, server: &Server) -> Result<(), String> {
        self.await_base()?;
        let mut state = self.state.lock();
        self.write_locked(server, &mut state);
        self.sync(server, &mut state);
        match &state.failure {
            Some(cause) => Err(cause.clone()),
            None if state.lacks_base() => Err("the data was replaced meanwhile".into()),
            None => Ok(()),
        }
    }

    /// Syncs what is written, while writes go on: one sync serves all who wrote during the last. Says whether there was
    /// anything to sync.
    pub(super) fn sync(&self, server: &Server, state: &mut MutexGuard<State>) -> bool {
        let Some(job) = state.tail.as_ref().and_then(|tail| tail.appender.start_sync()) else { return false };
        let (generation, started) = (self.generation.load(Ordering::Acquire), Instant::now());
        state.is_syncing = true;
        let outcome = MutexGuard::unlocked(state, || job.run());
        state.is_syncing = false;
        state.slow_syncs += u64::from(started.elapsed() > SLOW);
        if let Some(tail) = state.tail.as_mut().filter(|_| generation == self.generation.load(Ordering::Acquire)) {
            tail.appender.finish_sync(&job, &outcome);
            outcome.unwrap_or_else(|cause| self.fail(state, &cause));
            self.publish(server, state);
        }
        true
    }
}

/// Whether something waits to be written again, listed or synced.
fn has_work(state: &State) -> bool {
    let is_unsynced = state.tail.as_ref().is_some_and(|tail| tail.appender.start_sync().is_some());
    state.failure.is_some() || state.lacks_base() || (is_unsynced && state.policy != AppendFsync::No)
}

fn is_put_off(server: &Server, state: &State) -> bool {
    server.live().config.no_appendfsync_on_rewrite
        && (state.rewrites.runs.is_running() || server.persistence.saver.is_busy())
}
