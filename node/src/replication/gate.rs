//! The gate of `write-ack replica`: output that may tell of a write waits until every in-sync follower has it.
//!
//! The cluster says who those are. A primary works the commit offset out from their reports, and passes it on to them.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::time::Duration;

use slotwise_cluster::{Feeds, Gate as Rule};
use slotwise_replication::Offset;
use tokio::sync::watch;

use super::{Replication, State};
use crate::client::Client;
use crate::conditions::Conditions;
use crate::server::Server;

/// The commit offset where nobody has to be waited for.
pub(super) const ALL_COMMITTED: u64 = u64::MAX;
/// A connection waits for this long, or for twice the node timeout if that is more. Then it is closed.
const MIN_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Gate {
    is_on: AtomicBool,
    committed: AtomicU64,
    /// Counts the times that writes which were not committed may have been undone.
    history: AtomicU64,
    /// A follower's subscribers and waiters hear of a batch before it is logged. This is where it will end.
    foreseen: AtomicU64,
    /// Wakes those who wait.
    changes: watch::Sender<()>,
}

impl Gate {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    #[inline]
    pub fn history(&self) -> u64 {
        self.history.load(Ordering::Acquire)
    }

    pub fn turn(&self, on: bool) {
        self.changes.send_if_modified(|()| self.is_on.swap(on, Ordering::AcqRel) != on);
    }

    fn committed(&self) -> u64 {
        self.committed.load(Ordering::SeqCst)
    }

    fn set_committed(&self, offset: u64) -> bool {
        self.changes.send_if_modified(|()| self.committed.swap(offset, Ordering::SeqCst) != offset)
    }

    /// Whether writes wait for anyone.
    pub(super) fn is_limited(&self) -> bool {
        self.committed() != ALL_COMMITTED
    }

    /// The commit offset for a follower that has been sent the log up to `sent`.
    pub(super) fn for_followers(&self, server: &Server, sent: Offset) -> u64 {
        let own = || server.persistence.aof.held(server).unwrap_or(sent).min(sent);
        if self.is_on() { self.committed().min(own().0) } else { ALL_COMMITTED }
    }

    /// The log is about to gain this many bytes, whose effects are already under way.
    pub(super) fn foresee(&self, server: &Server, bytes: usize) {
        self.foreseen.store(if bytes == 0 { 0 } else { server.log.end().0 + bytes as u64 }, Ordering::SeqCst);
    }

    /// This primary has become a follower. The caller holds every part of the store.
    pub(super) fn step_down(&self, server: &Server) {
        if self.committed() < server.log.end().0 {
            self.disown_output(server);
        }
    }

    /// The data has been replaced. The caller holds every part of the store.
    pub(super) fn start_over(&self, server: &Server, rule: &Rule) {
        self.disown_output(server);
        if *rule == Rule::Closed {
            self.set_committed(0);
        }
    }

    /// Neither a reply nor `MOVED` would be true of a write whose fate is open, so its connection is closed.
    pub fn disown_output(&self, server: &Server) {
        self.changes.send_modify(|()| _ = self.history.fetch_add(1, Ordering::AcqRel));
        if self.is_on() {
            server.clients.all().iter().filter(|client| client.has_mail()).for_each(|client| client.kill());
        }
    }

    /// `None` while that is open.
    fn fate(&self, offset: Offset, history: u64) -> Option<bool> {
        // The offset is read first: it may be one of the next history.
        let has_passed = offset.0 <= self.committed() || !self.is_on();
        if self.history() == history { has_passed.then_some(true) } else { Some(false) }
    }
}

impl Replication {
    pub fn set_gate(&self, server: &Server, rule: Rule) {
        let mut state = self.state.lock();
        if !self.gate.is_limited() {
            // Whatever has passed so far is in the log by the time that its end is read.
            self.gate.changes.send_modify(|()| {
                self.gate.committed.store(0, Ordering::SeqCst);
                fence(Ordering::SeqCst);
                self.gate.committed.store(server.log.end().0, Ordering::SeqCst);
            });
        }
        state.rule = rule;
        self.count(&state);
    }

    /// Moves the commit offset on, after a report.
    pub(super) fn recount(&self) {
        if self.gate.is_on() {
            self.count(&self.state.lock());
        }
    }

    fn count(&self, state: &State) {
        let awaited = match &state.rule {
            Rule::Open => &[][..],
            Rule::Await(awaited) => awaited,
            Rule::Closed => return,
        };
        let reports = || state.followers.iter().filter_map(|follower| follower.held());
        let held_by = |id| reports().filter(|(node, _)| node == id).map(|(_, held)| held.0).max().unwrap_or(0);
        let least = awaited.iter().map(held_by).min().unwrap_or(ALL_COMMITTED);
        if least > self.gate.committed() && self.gate.set_committed(least) {
            self.wake();
        }
    }

    /// Takes the primary's word, unless this node has just succeeded it.
    pub(super) fn learn_commit(&self, offset: u64) {
        let state = self.state.lock();
        if state.rule == Rule::Closed {
            self.gate.set_committed(offset);
        }
    }

    pub fn feeds(&self, server: &Server) -> Feeds {
        let sent = server.persistence.aof.readable().min(server.log.end()).0;
        let state = self.state.lock();
        let reports = state.followers.iter().filter_map(|follower| follower.held());
        Feeds { sent, held: reports.map(|(node, held)| (node, held.0)).collect() }
    }
}

impl Server {
    /// Waits until all that a client may have seen since `history` was read is committed. After the outer error the
    /// connection must be closed, and after the inner one its output must not leave.
    pub async fn committed(&'static self, client: &Client, history: u64) -> io::Result<slotwise_commands::Result> {
        let (gate, log) = (&self.replication.gate, &self.log);
        let seen = Offset(gate.foreseen.load(Ordering::SeqCst)).max(log.end());
        fence(Ordering::SeqCst);
        let is_follower = self.conditions.get().contains(Conditions::FOLLOWER);
        let is_on_disk = is_follower || self.persistence.aof.has_released(seen);
        if is_on_disk && gate.fate(seen, history) == Some(true) {
            self.log_grew();
            return Ok(Ok(()));
        }
        let waiting = async {
            if !is_follower && let Err(error) = self.settled(seen).await {
                return Ok(Err(error));
            }
            let mut changes = gate.changes.subscribe();
            loop {
                match gate.fate(seen, history) {
                    Some(true) => return Ok(Ok(())),
                    Some(false) => return Err(io::Error::other("a failover may have undone what it has seen")),
                    None => _ = changes.changed().await,
                }
            }
        };
        let patience = MIN_PATIENCE.max(Duration::from_millis(self.live().config.cluster_node_timeout) * 2);
        tokio::select! {
            biased;
            outcome = waiting => outcome,
            () = client.killed() => Err(io::Error::other("closed by the server")),
            () = tokio::time::sleep(patience) => Err(io::Error::other("what it has seen was not committed in time")),
        }
    }
}
