//! Replication: the node's role, the followers that it feeds (`primary`), and its link to a primary (`follower`).
//!
//! [`Server::follow`] and [`Server::lead`] change the role, and [`Replication::standing`] reads it with no store lock.
//!
//! Whoever adds to the log holds a lock of the store, and the role and the history change only under all of them. Locks
//! are taken in this order: the store's parts, the AOF's state, the state here, the log.

mod commands;
mod failover;
mod follower;
mod gate;
mod info;
mod primary;
mod role;
pub mod spool;
mod upkeep;
mod wait;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::Builder;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_config::Address;
use slotwise_replication::{History, Offset, ReplicationId};
use tokio::sync::{Notify, watch};

pub use self::commands::commands;
pub use self::info::{info, stats};
pub use self::primary::Introduction;
use self::primary::{Follower, Requests};
pub use self::role::UNBLOCKED;
pub use self::role::{position, restore};
pub use self::upkeep::{review, review_quorum};
pub use self::wait::await_followers;
use crate::memory;
use crate::server::Server;

pub struct Replication {
    pub gate: gate::Gate,
    state: Mutex<State>,
    /// Signals each acknowledgement, each follower that comes or goes, and each change of role.
    changes: watch::Sender<()>,
    /// Counts the changes of role or of primary. A link belongs to one term, and applies nothing in any other.
    term: watch::Sender<u64>,
    has_followers: AtomicBool,
    log_grew: Notify,
    requests: Requests,
    pub counters: Counters,
}

struct State {
    history: History,
    /// `None` on a primary.
    upstream: Option<Upstream>,
    followers: Vec<Arc<Follower>>,
    /// Since when there has been no use for the backlog.
    alone_since: Instant,
    /// Where the last request for acknowledgements ends in the log.
    asked_until: Option<Offset>,
    failover: Option<failover::Stage>,
    /// Whom the gate waits for.
    rule: slotwise_cluster::Gate,
}

/// A follower's view of its primary.
#[derive(Clone, Debug)]
pub struct Upstream {
    pub address: Address,
    pub link: Link,
    /// When the link last ceased to be up. `None` if the data has yet to be that of this primary.
    lost_at: Option<Instant>,
    heard_at: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// It waits for the next attempt.
    Down,
    Connecting,
    Handshake,
    /// A full sync: how many bytes have come, of how many if that is known.
    Syncing {
        received: u64,
        total: Option<u64>,
    },
    Up,
}

impl Upstream {
    /// How long the link has been down: zero while it is up, and `None` if it has never been.
    pub fn down_for(&self) -> Option<Duration> {
        if self.link == Link::Up { Some(Duration::ZERO) } else { self.lost_at.map(|at| at.elapsed()) }
    }

    /// How long nothing has come from the primary.
    pub fn silent_for(&self) -> Duration {
        self.heard_at.elapsed()
    }
}

/// The node's place in replication at one moment.
#[derive(Clone, Debug)]
pub struct Standing {
    pub history: History,
    /// How much of that history the data includes.
    pub offset: Offset,
    /// `None` on a primary.
    pub upstream: Option<Upstream>,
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
            history: History::fresh(new_id()),
            upstream: None,
            followers: Vec::new(),
            alone_since: Instant::now(),
            asked_until: None,
            failover: None,
            rule: Default::default(),
        };
        Self {
            gate: Default::default(),
            state: Mutex::new(state),
            changes: watch::Sender::default(),
            term: watch::Sender::default(),
            has_followers: AtomicBool::new(false),
            log_grew: Notify::new(),
            requests: Requests::default(),
            counters: Counters::default(),
        }
    }
}

impl Replication {
    /// It never waits for a command.
    pub fn standing(&self, server: &Server) -> Standing {
        let state = self.state.lock();
        Standing { history: state.history, offset: server.log.end(), upstream: state.upstream.clone() }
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

    fn term(&self) -> u64 {
        *self.term.borrow()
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

fn new_id() -> ReplicationId {
    let mut bytes = [0; ReplicationId::LENGTH / 2];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    ReplicationId::from_random(bytes)
}

fn timeout(server: &Server) -> Duration {
    Duration::from_secs(server.live().config.repl_timeout)
}
