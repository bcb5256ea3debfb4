//! The thread that writes the RDB file: when asked, and when a `save` rule says so.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use slotwise_commands::{Error, Result};
use slotwise_config::Config;
use slotwise_persistence::Replacement;
use slotwise_persistence::rdb::Image;
use slotwise_persistence::volume::lacks_room;
use slotwise_store::Access;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::image;
use super::runs::Runs;
use crate::clock;
use crate::conditions::Conditions;
use crate::server::Server;

const TICK: Duration = Duration::from_millis(100);
/// The `save` rules count in seconds.
const RULES_PERIOD: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

const IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");

pub type Outcome = oneshot::Receiver<io::Result<()>>;

/// Its state is locked after the store's parts.
#[derive(Default)]
pub struct Saver {
    pub(super) state: Mutex<State>,
    changed: Condvar,
    is_cancelled: AtomicBool,
    /// The file is from before the data was last replaced.
    is_stale: AtomicBool,
    /// How many keys the running save has written, and has to.
    pub(super) saved_keys: AtomicU64,
    pub(super) total_keys: AtomicU64,
}

#[derive(Default)]
pub(super) struct State {
    /// Whoever has begun a run has the file to itself.
    pub runs: Runs,
    job: Option<Job>,
    scheduled: Option<Reason>,
    /// Whether the running save only follows a flush.
    follows_flush: bool,
    /// Whether the running save began before the data was last replaced.
    saves_old_data: bool,
    /// The Unix time of the last save, and the count of changes that it includes.
    pub saved_at: i64,
    saved_changes: u64,
    failure: Option<(Instant, String)>,
    /// Whether the last failure was that of a full volume.
    failed_for_room: bool,
}

/// The saver at one moment.
pub(super) struct Outlook {
    /// A save runs, or is about to.
    pub is_running: bool,
    pub has_failed: bool,
    /// Writes are refused because the RDB file does not fit.
    pub lacks_room: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Flush,
    Request,
}

struct Job {
    image: Image,
    changes: u64,
    /// The store's key bytes.
    data: u64,
    done: oneshot::Sender<io::Result<()>>,
}

fn changes(server: &Server) -> u64 {
    server.stats.total(|lane| &lane.changes)
}

impl State {
    pub fn unsaved_changes(&self, server: &Server) -> u64 {
        changes(server) - self.saved_changes
    }

    fn is_due(&self, server: &Server) -> bool {
        let (rules, changes) = (&server.live().config.save, self.unsaved_changes(server));
        let age = u64::try_from(clock::now() / 1000 - self.saved_at).unwrap_or(0);
        match &self.failure {
            // Its snapshot would hold up writers until the rewrite has ended.
            _ if server.persistence.volume.would_wait_for_turn() => false,
            _ if self.scheduled.is_some() => true,
            Some((at, _)) => !rules.is_empty() && at.elapsed() >= PAUSE_AFTER_FAILURE,
            None => rules.iter().any(|rule| age > rule.seconds && changes >= rule.changes),
        }
    }

    fn publish(&self, server: &Server, config: &Config) {
        let refuses = self.failure.is_some() && config.stop_writes_on_bgsave_error && !config.save.is_empty();
        server.conditions.set(Conditions::SAVE_FAILING, refuses);
    }
}

impl Saver {
    pub fn is_busy(&self) -> bool {
        self.state.lock().runs.is_running()
    }

    pub(super) fn outlook(&self, server: &Server) -> Outlook {
        let state = self.state.lock();
        Outlook {
            is_running: state.runs.is_running() || state.scheduled.is_some(),
            has_failed: state.failure.is_some(),
            lacks_room: state.failed_for_room && server.conditions.get().contains(Conditions::SAVE_FAILING),
        }
    }

    pub fn is_stale(&self) -> bool {
        self.is_stale.load(Relaxed)
    }

    pub fn note_replacement(&self) {
        let mut state = self.state.lock();
        state.saves_old_data = state.runs.is_running();
        self.is_stale.store(true, Relaxed);
    }

    /// Starts to save the data of this instant. It leaves `access` holding every part.
    pub fn start(&self, server: &Server, access: &mut Access) -> Result<Outcome> {
        self.begin(server, access, true)
    }

    fn begin(&self, server: &Server, access: &mut Access, is_requested: bool) -> Result<Outcome> {
        access.lock_all();
        let mut state = self.state.lock();
        if state.runs.is_running() {
            return Err(IN_PROGRESS);
        } else if server.conditions.get().contains(Conditions::LOADING) {
            return Err(super::LOADING);
        }
        let image = image::capture(server, access).map_err(|cause| format!("ERR {cause}"))?;
        let (done, outcome) = oneshot::channel();
        self.is_cancelled.store(false, Relaxed);
        self.total_keys.store(image.keys() as u64, Relaxed);
        state.job = Some(Job { image, changes: changes(server), data: server.store.key_bytes(), done });
        state.follows_flush = state.scheduled.take() == Some(Reason::Flush) && !is_requested;
        state.runs.begin();
        self.changed.notify_all();
        Ok(outcome)
    }

    /// Has a save start as soon as one can.
    pub fn schedule(&self, reason: Reason) {
        let mut state = self.state.lock();
        state.scheduled = state.scheduled.max(Some(reason));
        self.changed.notify_all();
    }

    /// Gives up the running or scheduled save, and says whether there was one.
    pub fn cancel(&self) -> bool {
        let mut state = self.state.lock();
        self.is_cancelled.store(true, Relaxed);
        state.scheduled.take().is_some() || state.runs.is_running()
    }

    /// Says whether the running save ends at once, to make way for one that a client asks for. That after a flush does:
    /// in Redis it would have ended before the flush was answered.
    pub fn gives_way(&self) -> bool {
        let state = self.state.lock();
        state.runs.is_running() && (self.is_cancelled.fetch_or(state.follows_flush, Relaxed) || state.follows_flush)
    }

    /// Saves the data as it is from now on, in place of any running save. The caller holds no lock.
    pub fn save_now(&self, server: &Server) -> Result {
        loop {
            self.cancel();
            self.await_idle();
            let started = self.start(server, &mut server.store.access());
            match started.map(|outcome| outcome.blocking_recv().expect("the saver answers")) {
                Err(error) if error == IN_PROGRESS => {}
                outcome => return outcome?.map_err(|cause| format!("ERR {cause}").into()),
            }
        }
    }

    /// The caller holds no lock.
    pub(super) fn await_idle(&self) {
        self.changed.wait_while(&mut self.state.lock(), |state| state.runs.is_running());
    }

    /// Has the file to itself for `write`, which saves the present data. The caller holds every part.
    pub(super) fn save_with(&self, server: &Server, write: impl FnOnce(&mut Replacement) -> io::Result<()>) -> Result {
        let mut state = self.state.lock();
        if state.runs.is_running() {
            return Err(IN_PROGRESS);
        }
        state.runs.begin();
        let outcome = MutexGuard::unlocked(&mut state, || write_file(server, write).map(drop));
        self.conclude(server, &mut state, changes(server), &outcome);
        outcome.map_err(|cause| format!("ERR {cause}").into())
    }

    /// Takes the present data as saved.
    pub(super) fn note_loaded(&self, server: &Server) {
        let mut state = self.state.lock();
        (state.saved_at, state.saved_changes) = (clock::now() / 1000, changes(server));
    }

    pub(super) fn configure(&self, server: &Server, config: &Config) {
        self.state.lock().publish(server, config);
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.state.lock().failure.as_ref().map(|(_, cause)| cause.clone())
    }

    pub(super) fn run(&self, server: &Server) {
        let mut state = self.state.lock();
        loop {
            if let Some(Job { image, changes, data, done }) = state.job.take() {
                let outcome = MutexGuard::unlocked(&mut state, || self.write(server, image, data));
                self.conclude(server, &mut state, changes, &outcome);
                _ = done.send(outcome);
            } else if !state.is_due(server)
                || MutexGuard::unlocked(&mut state, || self.begin(server, &mut server.store.access(), false)).is_err()
            {
                let patience = if state.scheduled.is_some() { TICK } else { RULES_PERIOD };
                self.changed.wait_for(&mut state, patience);
            }
        }
    }

    fn write(&self, server: &Server, image: Image, data: u64) -> io::Result<()> {
        let (volume, config) = (&server.persistence.volume, &server.live().config);
        let _turn = volume.take_turn();
        info!("Background saving started");
        let (mut pace, mut keys) = (image::pacer(config, || !self.is_cancelled.load(Relaxed)), 0);
        let mut after_key = || {
            keys += 1;
            self.saved_keys.store(keys, Relaxed);
            pace()
        };
        let options = image::write_options(server);
        let length =
            write_file(server, |file| image.write(&mut volume.guard_save(config, file), &options, &mut after_key))?;
        if !config.appendonly {
            volume.note_snapshot(data, length, server.log.end());
        }
        Ok(())
    }

    fn conclude(&self, server: &Server, state: &mut State, changes: u64, outcome: &io::Result<()>) {
        let has_old_data = std::mem::take(&mut state.saves_old_data);
        match outcome {
            Ok(()) => {
                info!("DB saved on disk");
                self.is_stale.store(has_old_data, Relaxed);
                (state.saved_at, state.saved_changes, state.failure) = (clock::now() / 1000, changes, None);
            }
            Err(cause) if image::is_cancellation(cause) => info!("The save was given up"),
            Err(cause) => {
                warn!("The RDB file could not be saved, and the last one is unharmed: {cause}");
                state.failure = Some((Instant::now(), cause.to_string()));
                state.failed_for_room = lacks_room(cause);
            }
        }
        state.runs.end(outcome);
        [&self.saved_keys, &self.total_keys].iter().for_each(|count| count.store(0, Relaxed));
        state.publish(server, &server.live().config);
        server.persistence.volume.look_soon();
        self.changed.notify_all();
    }
}

fn write_file(server: &Server, write: impl FnOnce(&mut Replacement) -> io::Result<()>) -> io::Result<u64> {
    let mut file = Replacement::begin(&*server.persistence.disk, &super::rdb_path(server))?;
    write(&mut file)?;
    file.commit()
}
