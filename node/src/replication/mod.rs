//! Replication: the node's role, the followers that it feeds (`primary`), and its link to a primary (`follower`).
//!
//! The rules are those of [`Replicator`], and this is their driver: sockets, threads and spools. [`Server::follow`] and
//! [`Server::lead`] change the role, and [`Replication::status`] reads it with no store lock.
//!
//! Whoever adds to the log holds a lock of the store, and the role and the history change only under all of them. Locks
//! are taken in this order: the store's parts, the AOF's state, the state here, the log.

mod barriers;
mod commands;
mod failover;
mod follower;
mod gate;
mod info;
mod last_writes;
mod primary;
mod role;
pub mod spool;
mod upkeep;
mod wait;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread::Builder;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_replication::{Feeds, Millis, Offset, PauseId, ReplicationId, Replicator, Status, Upstream};
use tokio::sync::{Notify, watch};

pub use self::commands::commands;
pub use self::info::{info, stats};
pub use self::last_writes::{Reach, WHOLE_LOG};
pub use self::primary::HandshakeState;
use self::primary::{Follower, Requests};
pub use self::role::UNBLOCKED;
pub use self::role::{position, restore, snapshot_position, under_unknown_id};
pub use self::upkeep::{review, review_quorum};
pub use self::wait::await_followers;
use crate::conditions::Conditions;
use crate::memory;
use crate::server::Server;

pub struct Replication {
    pub gate: gate::Gate,
    state: Mutex<State>,
    /// Signals each acknowledgement, each follower that comes or goes, and each change of role.
    changes: watch::Sender<()>,
    /// Copies of [`Replicator::role_changes`] and of the count of its read barriers, to be read without the lock.
    role_changes: watch::Sender<u64>,
    barriers_raised: AtomicU64,
    has_followers: AtomicBool,
    log_grew: Notify,
    requests: Requests,
    pub counters: Counters,
}

struct State {
    replicator: Replicator,
    followers: Vec<Arc<Follower>>,
    /// Since when there has been no use for the backlog.
    alone_since: Instant,
    /// Where the last request for acknowledgements ends in the log.
    asked_until: Option<Offset>,
    failover: Option<failover::Stage>,
}

/// They only ever rise.
#[derive(Debug, Default)]
pub struct Counters {
    pub full_syncs: AtomicU64,
    pub partial_syncs: AtomicU64,
    pub refused_partial_syncs: AtomicU64,
    pub input_bytes: AtomicU64,
    pub output_bytes: AtomicU64,
    /// Commands from the primary that failed here.
    pub failed_commands: AtomicU64,
}

impl Default for Replication {
    fn default() -> Self {
        let state = State {
            replicator: Replicator::new(new_id()),
            followers: Vec::new(),
            alone_since: Instant::now(),
            asked_until: None,
            failover: None,
        };
        Self {
            gate: Default::default(),
            state: Mutex::new(state),
            changes: watch::Sender::default(),
            role_changes: watch::Sender::default(),
            barriers_raised: AtomicU64::new(0),
            has_followers: AtomicBool::new(false),
            log_grew: Notify::new(),
            requests: Requests::default(),
            counters: Counters::default(),
        }
    }
}

impl Replication {
    /// It never waits for a command.
    pub fn status(&self, server: &Server, paused: Option<PauseId>) -> Status {
        // The AOF is looked at last: by the time that the replicator knows of new data, the AOF knows that it lacks it.
        let state = self.state.lock();
        let last_write = server.log.last_write();
        let end = server.log.end().max(last_write);
        let is_loading = server.conditions.get().contains(Conditions::LOADING);
        state.replicator.status(end, last_write, &server.persistence.durability(), is_loading, paused)
    }

    pub fn feeds(&self, server: &Server) -> Feeds {
        let state = self.state.lock();
        let held = |follower: &Follower| follower.held().map(|held| held.0);
        let links = state.followers.iter().filter_map(|follower| Some((follower.node?, held(follower)))).collect();
        Feeds { sent: server.persistence.aof.durability().readable().min(server.log.end()).0, links }
    }

    /// `None` on a primary.
    pub fn upstream(&self) -> Option<Upstream> {
        self.state.lock().replicator.upstream().cloned()
    }

    pub fn has_followers(&self) -> bool {
        self.has_followers.load(Ordering::SeqCst)
    }

    /// Has the followers sent what the log has gained.
    #[inline]
    pub fn wake(&self) {
        if self.has_followers() {
            self.log_grew.notify_waiters();
        }
    }

    fn role_changes(&self) -> u64 {
        *self.role_changes.borrow()
    }
}

impl State {
    fn is_primary(&self) -> bool {
        self.replicator.upstream().is_none()
    }
}

/// Starts the threads, once the data is loaded.
pub fn start(server: &'static Server) -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().on_thread_stop(memory::report).build()?;
    let following = Builder::new().name("repl-follow".into()).stack_size(slotwise_scripting::STACK_SIZE);
    following.spawn(move || follower::run(server, &runtime))?;
    Builder::new().name("repl-snapshot".into()).spawn(move || primary::serve_snapshots(server))?;
    Builder::new().name("repl-upkeep".into()).spawn(move || upkeep::run(server))?;
    Ok(())
}

/// The replicator's clock.
fn now() -> Millis {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as Millis
}

fn new_id() -> ReplicationId {
    let mut bytes = [0; ReplicationId::LENGTH / 2];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    ReplicationId::from_random(bytes)
}

fn timeout(server: &Server) -> Duration {
    Duration::from_secs(server.live().config.repl_timeout)
}
