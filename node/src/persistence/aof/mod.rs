//! The AOF as a reader of the write log, and the gate that holds replies until their writes are in it.
//!
//! Whoever adds to the log writes it to the file, for all threads at once. One thread syncs, and one rewrites.
//! Locks are taken in this order: the folder, the store's parts, the state, the log.

mod rewrite;
mod room;
mod syncer;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use slotwise_commands::Result;
use slotwise_config::{AppendFsync, Config};
use slotwise_persistence::aof::{Acknowledgement, Appender, Folder, Increment, Layout, Writer};
use slotwise_persistence::rdb::Position;
use slotwise_persistence::volume::lacks_room;
use slotwise_replication::{Durability, Offset, OnDisk, Reader};
use tokio::sync::watch;
use tracing::{info, warn};

pub(super) use self::rewrite::Rewrites;
pub(super) use self::room::follows_live_primary;
use crate::clock;
use crate::conditions::Conditions;
use crate::server::Server;

const UNLIMITED: u64 = u64::MAX;
/// The most of the log that is copied for one write.
const PIECE: u64 = 512 * 1024;
/// How long its threads sleep when they have nothing to do, unless they are woken.
const REST: Duration = Duration::from_secs(5);

pub struct Aof {
    /// Held for the whole of a rewrite.
    pub(super) folder: Mutex<Option<Folder>>,
    pub(super) state: Mutex<State>,
    /// Tells the files of this process from those of any other.
    pub(super) run: u64,
    wake_syncer: Condvar,
    wake_rewriter: Condvar,
    /// Rises when the files cease to follow the data, which ends a running rewrite.
    generation: AtomicU64,
    /// How far the log has been passed to the files.
    taken: AtomicU64,
    /// Up to where replies may leave.
    released: AtomicU64,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
pub(super) struct State {
    /// The settings `appendonly`, `appendfsync` and `aof-timestamp-enabled`.
    pub is_on: bool,
    policy: AppendFsync,
    timestamps: bool,
    pub tail: Option<Tail>,
    /// Why writes are refused.
    pub failure: Option<String>,
    /// Whether the last failure was that of a full volume.
    failed_for_room: bool,
    /// A rewrite is about to end the failure, so replies wait for it and are not turned into errors.
    awaits_rewrite: bool,
    pub rewrites: Rewrites,
    pub is_syncing: bool,
    /// The syncer has nothing to do, so the next write must wake it.
    syncer_rests: bool,
    pub slow_syncs: u64,
    /// How often the data has been replaced. Offsets from before and after have nothing in common.
    replacements: u64,
}

pub(super) struct Tail {
    pub appender: Appender,
    reader: Reader,
    /// Whether the manifest lists its file. Until then, a restart would find none of it.
    is_listed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub durability: Durability,
    failure: Option<String>,
    replacements: u64,
}

impl Default for Aof {
    fn default() -> Self {
        Self {
            folder: Mutex::default(),
            state: Mutex::default(),
            run: getrandom::u64().expect("the system has a source of randomness"),
            wake_syncer: Condvar::new(),
            wake_rewriter: Condvar::new(),
            generation: AtomicU64::new(0),
            taken: UNLIMITED.into(),
            released: UNLIMITED.into(),
            progress: watch::Sender::default(),
        }
    }
}

pub(super) fn layout(config: &Config) -> Layout {
    Layout { dir: config.dir.clone(), folder: config.appenddirname.clone(), name: config.appendfilename.clone() }
}

impl Aof {
    /// Writes what the log has gained.
    #[inline]
    pub fn write(&self, server: &Server) {
        let taken = self.taken.load(Ordering::Acquire);
        if taken != UNLIMITED && taken != server.log.end().0 {
            self.write_locked(server, &mut self.state.lock());
        }
    }

    pub fn durability(&self) -> Durability {
        self.progress.borrow().durability
    }

    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// Whether replies that depend on the log up to here may leave now.
    #[inline]
    pub fn has_released(&self, offset: Offset) -> bool {
        offset.0 <= self.released.load(Ordering::Acquire)
    }

    /// Waits until the log is as safe up to here as `appendfsync` asks. Someone must have called `write`.
    pub async fn settled(&self, offset: Offset) -> Result {
        if self.has_released(offset) {
            return Ok(());
        }
        let mut progress = self.progress();
        let before = progress.borrow().replacements;
        let has_ended =
            |now: &Progress| offset <= now.durability.released() || now.failure.is_some() || now.replacements != before;
        match progress.wait_for(has_ended).await.expect("the sender outlives this").clone() {
            Progress { replacements, .. } if replacements != before => {
                Err("ERR The command ran, but the node's data was replaced before it reached the AOF".into())
            }
            Progress { durability, failure: Some(cause), .. } if durability.released() < offset => {
                Err(format!("MISCONF Errors writing to the AOF file: {cause}. The command ran, but may be lost").into())
            }
            _ => Ok(()),
        }
    }

    /// Records that the log goes on under another replication id. The caller holds every part of the store.
    pub fn mark(&self, server: &Server, position: &Position) {
        let mut state = self.state.lock();
        self.take_log(&mut state);
        state.tail.iter_mut().for_each(|tail| tail.appender.mark(position));
        self.write_locked(server, &mut state);
    }

    /// Starts the AOF afresh, because the data was replaced. Until the new one is whole, the old one stays on disk.
    pub fn restart(&self, server: &Server) {
        let mut state = self.state.lock();
        state.replacements += 1;
        self.abandon(&mut state);
        self.publish(server, &state);
    }

    pub(super) fn configure(&self, server: &Server, config: &Config) {
        let mut state = self.state.lock();
        self.change_policy(server, &mut state, config);
        state.timestamps = config.aof_timestamp_enabled;
        if state.is_on != config.appendonly {
            _ = self.sync_locked(server, &mut state);
            self.abandon(&mut state);
            (state.is_on, state.failure) = (config.appendonly, None);
            state.rewrites.retry_now();
            // Only a write that is logged passes the gate. No reader starts before the next snapshot, so it does no
            // harm if a running command is logged in part.
            if state.is_on {
                server.log.set_active(true);
            }
        }
        self.publish(server, &state);
        self.wake_syncer.notify_one();
        self.wake_rewriter.notify_one();
    }

    /// After a crash, the file's last word on `appendfsync always` is taken for proof that it lacks nothing. So that
    /// word is taken back, durably, before the first reply that does not wait for a sync.
    fn change_policy(&self, server: &Server, state: &mut State, config: &Config) {
        let syncs_every_write = config.appendonly && config.appendfsync == AppendFsync::Always;
        if state.durability().syncs_every_write != syncs_every_write {
            self.take_log(state);
            state
                .tail
                .iter_mut()
                .for_each(|tail| tail.appender.set_writer(Writer { run: self.run, syncs_every_write }));
            if let Err(cause) = self.sync_locked(server, state) {
                self.fail(state, &cause);
            }
        }
        state.policy = config.appendfsync;
    }

    /// Writes and syncs all that is left, and marks an orderly stop. Nothing is acknowledged while the guard lives.
    pub(super) fn close(&self, server: &Server) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.take_log(&mut state);
        // Until the start is over, the cluster may not have noted that the last stop was none of this kind.
        if !server.conditions.get().contains(Conditions::LOADING) {
            state.tail.iter_mut().for_each(|tail| tail.appender.note_stop());
        }
        if let Err(cause) = self.sync_locked(server, &mut state) {
            warn!("The end of the AOF could not be saved: {cause}");
        }
        state
    }

    /// Follows the log in this increment from its end. The caller holds every part of the store.
    fn attach(&self, server: &Server, state: &mut State, increment: Increment, is_listed: bool) -> Position {
        server.log.set_active(true);
        let position = crate::replication::position(server);
        let reader = server.log.reader(Offset(position.offset)).expect("the log has its own end");
        let writer = Writer { run: self.run, syncs_every_write: state.durability().syncs_every_write };
        state.tail = Some(Tail { appender: Appender::new(increment, &position, writer), reader, is_listed });
        self.publish(server, state);
        position
    }

    fn abandon(&self, state: &mut State) {
        state.tail = None;
        self.generation.fetch_add(1, Ordering::AcqRel);
        self.wake_rewriter.notify_one();
    }

    fn take_log(&self, state: &mut State) {
        let Some(Tail { appender, reader, .. }) = &mut state.tail else { return };
        let (second, mut is_cut_off) = (state.timestamps.then(|| clock::now() / 1000), false);
        // The log's end is the end of a command.
        let end = reader.log_end();
        appender.take_pieces(second, |queue| {
            is_cut_off = reader.read(end.min(Offset(reader.position().0 + PIECE)), queue).is_none();
            !is_cut_off && reader.position() < end
        });
        if is_cut_off {
            self.abandon(state);
        }
    }

    fn write_locked(&self, server: &Server, state: &mut State) {
        self.take_log(state);
        let is_always = state.policy == AppendFsync::Always;
        if let Some(Tail { appender, is_listed, .. }) = &mut state.tail {
            match appender.write(if is_always { Acknowledgement::AfterSync } else { Acknowledgement::AfterWrite }) {
                Ok(()) if *is_listed && state.failure.take().is_some() => info!("The AOF can be written again"),
                Ok(()) => {}
                Err(cause) => self.fail(state, &cause),
            }
        }
        self.publish(server, state);
        if std::mem::take(&mut state.syncer_rests) || is_always {
            self.wake_syncer.notify_one();
        }
    }

    fn sync_locked(&self, server: &Server, state: &mut State) -> io::Result<()> {
        self.write_locked(server, state);
        let Some(Tail { appender, .. }) = &mut state.tail else { return Ok(()) };
        let Some(job) = appender.start_sync() else { return Ok(()) };
        let outcome = job.run();
        appender.finish_sync(&job, &outcome);
        outcome
    }

    fn fail(&self, state: &mut State, cause: &io::Error) {
        state.failed_for_room = lacks_room(cause);
        if state.failure.replace(cause.to_string()).is_none() {
            warn!("Writes are refused until the AOF can be written again: {cause}");
        }
        if state.tail.as_ref().is_some_and(|tail| tail.appender.is_broken()) {
            self.abandon(state);
        }
    }

    fn publish(&self, server: &Server, state: &State) {
        let durability = state.durability();
        self.taken.store(state.tail.as_ref().map_or(UNLIMITED, |tail| tail.appender.end()), Ordering::Release);
        self.released.store(durability.released().0, Ordering::Release);
        // Before any client hears of a failure, so that its next write is refused.
        if server.conditions.get().contains(Conditions::AOF_FAILING) != state.failure.is_some() {
            server.conditions.set(Conditions::AOF_FAILING, state.failure.is_some());
            server.persistence.volume.look_soon();
        }
        let failure = state.failure.clone().filter(|_| !state.awaits_rewrite);
        let progress = Progress { durability, failure, replacements: state.replacements };
        self.progress.send_if_modified(|current| {
            if current.durability.keeps_up() != durability.keeps_up() {
                server.cluster.get().inspect(|cluster| cluster.bus.look());
            }
            std::mem::replace(current, progress) != *current
        });
    }
}

impl State {
    fn durability(&self) -> Durability {
        let listed = self.tail.as_ref().filter(|tail| tail.is_listed).map(|tail| &tail.appender);
        Durability {
            is_on: self.is_on,
            syncs_every_write: self.is_on && self.policy == AppendFsync::Always,
            is_failing: self.failure.is_some(),
            has_stale_snapshot: false,
            on_disk: listed.map(|it| OnDisk { written: Offset(it.written()), synced: Offset(it.synced()) }),
        }
    }

    pub fn lacks_room(&self) -> bool {
        self.failure.is_some() && self.failed_for_room
    }

    pub fn lacks_base(&self) -> bool {
        self.durability().lacks_base()
    }
}
