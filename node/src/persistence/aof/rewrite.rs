//! The thread that gives the AOF a new base: when asked, when it has grown, and when it has none.

use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use slotwise_config::Config;
use slotwise_persistence::aof::{BaseFormat, Folder, Increment};
use slotwise_persistence::disk::is_full;
use slotwise_persistence::rdb::Image;
use slotwise_replication::Offset;
use tracing::{info, warn};

use super::{Aof, REST, State, layout};
use crate::conditions::Conditions;
use crate::persistence::image;
use crate::persistence::runs::Runs;
use crate::server::Server;

const TICK: Duration = Duration::from_millis(100);
/// The pause after a failure doubles from one second up to these: while there is no AOF, and while it only grows.
const MAX_URGENT_PAUSE: Duration = Duration::from_secs(8);
const MAX_PAUSE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(in crate::persistence) struct Rewrites {
    pub runs: Runs,
    pub is_requested: bool,
    /// The size of the AOF after the last rewrite, or of its base at the start.
    pub base_size: u64,
    /// The size of all parts but the one being written.
    closed_size: u64,
    failed_at: Option<Instant>,
    /// The store's key bytes and the offset at the snapshot of the running rewrite.
    pub(super) snapshot: Option<(u64, Offset)>,
}

impl Rewrites {
    pub(super) fn retry_now(&mut self) {
        self.failed_at = None;
    }

    pub(super) fn has_paused(&self, most: Duration) -> bool {
        let pause = Duration::from_millis(500 << self.runs.failures_in_a_row.min(16));
        self.failed_at.is_none_or(|at| at.elapsed() >= pause.min(most))
    }
}

impl State {
    pub fn size(&self) -> u64 {
        self.rewrites.closed_size + self.tail.as_ref().map_or(0, |tail| tail.appender.length())
    }

    fn wants_rewrite(&self, config: &Config) -> bool {
        let (size, base, percent) = (self.size(), self.rewrites.base_size, config.auto_aof_rewrite_percentage);
        let has_grown = percent > 0
            && size > config.auto_aof_rewrite_min_size
            && size.saturating_sub(base) >= base.saturating_mul(percent) / 100;
        self.rewrites.is_requested
            || (self.lacks_base() && self.rewrites.has_paused(MAX_URGENT_PAUSE))
            || (self.is_on && self.failure.is_none() && has_grown && self.rewrites.has_paused(MAX_PAUSE))
    }
}

impl Aof {
    /// Goes on in the AOF that was loaded, or else writes a new one. A full disk does not stop the start.
    pub(in crate::persistence) fn open(&self, server: &Server, loaded: Option<Folder>) -> io::Result<()> {
        if let Some(mut folder) = loaded {
            match folder.resume() {
                Ok(increment) => {
                    self.resume(server, folder, increment);
                    return Ok(());
                }
                Err(cause) => warn!("The AOF is written anew, since it cannot be continued: {cause}"),
            }
        }
        match self.rewrite(server, Conditions::empty()) {
            Err(cause) if is_full(&cause) => Ok(()),
            outcome => outcome,
        }
    }

    fn resume(&self, server: &Server, folder: Folder, increment: Increment) {
        let (mut slot, mut access) = (self.folder.lock(), server.store.access());
        access.lock_all();
        let mut state = self.state.lock();
        self.attach(server, &mut state, increment, true);
        let sizes = sizes(slot.insert(folder));
        state.rewrites.base_size = sizes.first().copied().unwrap_or(0);
        state.rewrites.closed_size = sizes.iter().rev().skip(1).sum();
        // A power cut must not bring back the last process's stop mark, nor lose this one's run id.
        if let Err(cause) = self.sync_locked(server, &mut state) {
            self.fail(&mut state, &cause);
        }
        self.publish(server, &state);
    }

    /// Says whether the request was taken: not while another is being served.
    pub(in crate::persistence) fn request_rewrite(&self) -> bool {
        let rewrites = &mut self.state.lock().rewrites;
        let is_free = !rewrites.is_requested && !rewrites.runs.is_running();
        rewrites.is_requested |= is_free;
        self.wake_rewriter.notify_one();
        is_free
    }

    /// Waits until the files hold the data, or an attempt at that has failed.
    pub(in crate::persistence) fn await_base(&self) -> Result<(), String> {
        let mut state = self.state.lock();
        let failures = state.rewrites.runs.failures_in_a_row;
        state.rewrites.retry_now();
        while state.lacks_base() {
            if state.rewrites.runs.failures_in_a_row > failures {
                return Err(state.failure.clone().unwrap_or_default());
            }
            MutexGuard::unlocked(&mut state, || std::thread::sleep(TICK / 10));
        }
        Ok(())
    }

    pub(in crate::persistence) fn run_rewriter(&self, server: &Server) {
        let mut state = self.state.lock();
        loop {
            if state.wants_rewrite(&server.live().config) && !server.conditions.get().contains(Conditions::LOADING) {
                _ = MutexGuard::unlocked(&mut state, || self.rewrite(server, Conditions::LOADING));
            } else {
                // While the file grows, the syncer wakes it.
                let patience = if state.rewrites.is_requested || state.lacks_base() { TICK } else { REST };
                self.wake_rewriter.wait_for(&mut state, patience);
            }
        }
    }

    /// It gives way if one of the `obstacles` holds at the instant of its snapshot.
    fn rewrite(&self, server: &Server, obstacles: Conditions) -> io::Result<()> {
        let mut folder = self.folder.lock();
        {
            let rewrites = &mut self.state.lock().rewrites;
            rewrites.is_requested = false;
            rewrites.runs.begin();
        }
        let _turn = server.persistence.volume.take_turn();
        let way = self.make_way(server);
        let (generation, continues) = {
            let state = self.state.lock();
            (self.generation.load(Ordering::Acquire), state.is_on && !state.lacks_base())
        };
        info!("Background append only file rewriting started");
        let folder = match &mut *folder {
            Some(folder) if continues => folder,
            other => other.insert(Folder::new(server.persistence.disk.clone(), layout(&server.live().config))),
        };
        let job = Job { aof: self, server, generation, continues };
        let outcome = way.and_then(|()| job.run(folder, obstacles));
        job.conclude(folder, &outcome);
        outcome
    }
}

fn sizes(folder: &Folder) -> Vec<u64> {
    folder.lengths().unwrap_or_default().into_iter().map(|(_, length)| length).collect()
}

struct Job<'a> {
    aof: &'a Aof,
    server: &'a Server,
    generation: u64,
    /// Whether the files on disk lead up to the data, so that they stay valid until the new base is there.
    continues: bool,
}

impl Job<'_> {
    fn is_wanted(&self) -> bool {
        self.generation == self.aof.generation.load(Ordering::Acquire)
    }

    fn run(&self, folder: &mut Folder, obstacles: Conditions) -> io::Result<()> {
        let (aof, server) = (self.aof, self.server);
        let increment = if self.continues { folder.extend() } else { folder.restart() }?;
        if self.continues {
            // Writers wait for the last sync of the old increment, so leave it little to do.
            aof.sync(server, &mut aof.state.lock());
        }
        let image = self.switch(increment, obstacles)?;
        aof.write_locked(server, &mut aof.state.lock());
        let config = &server.live().config;
        let format = if config.aof_use_rdb_preamble { BaseFormat::Rdb } else { BaseFormat::Commands };
        let mut after_key = image::pacer(config, || self.is_wanted());
        folder.rebase(format, |sink| format.write(image, sink, &image::write_options(server), &mut after_key))?;
        Ok(())
    }

    /// Starts the snapshot and turns to the new increment, at one instant.
    fn switch(&self, increment: Increment, obstacles: Conditions) -> io::Result<Image> {
        let (aof, server, mut access) = (self.aof, self.server, self.server.store.access());
        access.lock_all();
        let mut state = aof.state.lock();
        aof.take_log(&mut state);
        if !self.is_wanted() || server.conditions.get().intersects(obstacles) {
            return Err(image::cancelled());
        }
        if state.is_on {
            server.log.set_active(true);
        }
        let mut image = image::capture(server, &mut access).map_err(io::Error::other)?;
        image.aux.push(("aof-base", "1".into()));
        state.rewrites.snapshot = Some((server.store.key_bytes(), server.log.end()));
        match (&mut *state, &image.position) {
            (State { tail: Some(tail), rewrites, .. }, Some(position)) if self.continues => {
                rewrites.closed_size += tail.appender.length();
                tail.appender.switch(increment, position);
            }
            (State { is_on: true, .. }, _) => drop(aof.attach(server, &mut state, increment, false)),
            _ => {}
        }
        Ok(image)
    }

    fn conclude(&self, folder: &Folder, outcome: &io::Result<()>) {
        let (aof, base_size) = (self.aof, sizes(folder).first().copied().unwrap_or(0));
        let mut state = aof.state.lock();
        let snapshot = state.rewrites.snapshot.take();
        match outcome {
            Ok(()) => {
                if let Some((data, offset)) = snapshot.filter(|_| self.is_wanted()) {
                    self.server.persistence.volume.note_snapshot(data, base_size, offset);
                }
                info!("Background AOF rewrite finished successfully");
                state.tail.iter_mut().for_each(|tail| tail.is_listed = true);
                (state.rewrites.closed_size, state.rewrites.failed_at) = (base_size, None);
                state.rewrites.base_size = state.size();
            }
            Err(cause) if image::is_cancellation(cause) => info!("The AOF rewrite was given up"),
            Err(cause) => {
                warn!("The AOF rewrite failed: {cause}");
                state.rewrites.failed_at = Some(Instant::now());
                if state.lacks_base() {
                    aof.fail(&mut state, cause);
                }
            }
        }
        if state.lacks_base() {
            aof.abandon(&mut state);
        }
        state.rewrites.runs.end(outcome);
        state.awaits_rewrite &= state.rewrites.is_requested;
        aof.write_locked(self.server, &mut state);
        self.server.persistence.volume.look_soon();
    }
}
