//! Holding output back under `write-ack replica`, until the writes that it may tell of are committed.
//!
//! The [`Replicator`](slotwise_replication::Replicator) works out the commit offset. This is the copy that connections
//! read without a lock, and wait on.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::time::Duration;

use slotwise_protocol::NodeId;
use slotwise_replication::{ALL_COMMITTED, Commit, CommitRule, Offset};
use tokio::sync::watch;

use super::last_writes::{LastWrites, Reach};
use super::{Replication, State};
use crate::client::Client;
use crate::conditions::Conditions;
use crate::server::Server;

/// A connection waits for this long, or for twice the node timeout if that is more. Then it is closed.
const MIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Gate {
    is_on: AtomicBool,
    committed: AtomicU64,
    rollbacks: AtomicU64,
    /// A follower's subscribers and waiters hear of a batch before it is logged. This is where it will end.
    foreseen: AtomicU64,
    /// It is kept only while the gate is on.
    pub last_writes: LastWrites,
    /// Wakes those who wait.
    changes: watch::Sender<()>,
}

impl Gate {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    /// See [`Commit::rollbacks`].
    #[inline]
    pub fn rollbacks(&self) -> u64 {
        self.rollbacks.load(Ordering::Acquire)
    }

    pub fn turn(&self, server: &Server, on: bool) {
        if self.changes.send_if_modified(|()| self.is_on.swap(on, Ordering::SeqCst) != on) {
            self.last_writes.note(Reach::AnySlot, server.log.end());
        }
    }

    /// The offset is read first and written last, so one from after a rollback never comes with the count from before.
    fn commit(&self) -> Commit {
        let offset = if self.is_on() { Offset(self.committed.load(Ordering::SeqCst)) } else { ALL_COMMITTED };
        Commit { offset, rollbacks: self.rollbacks() }
    }

    /// Says whether the offset has changed. The caller holds the lock of the replication state.
    pub(super) fn publish(&self, server: &Server, commit: Commit) -> bool {
        if commit.rollbacks != self.rollbacks() {
            self.changes.send_modify(|()| self.rollbacks.store(commit.rollbacks, Ordering::Release));
            if self.is_on() {
                server.clients.all().iter().filter(|client| client.has_mail()).for_each(|client| client.kill());
            }
        }
        let Offset(offset) = commit.offset;
        self.committed.load(Ordering::SeqCst) != offset
            && self.changes.send_if_modified(|()| self.committed.swap(offset, Ordering::SeqCst) != offset)
    }

    /// Whether writes wait for anyone.
    pub(super) fn is_limited(&self) -> bool {
        self.committed.load(Ordering::SeqCst) != ALL_COMMITTED.0
    }

    /// The commit offset for a follower that has been sent the log up to `sent`.
    pub(super) fn for_follower(&self, server: &Server, sent: Offset) -> Offset {
        if self.is_on() {
            self.commit().for_follower(sent, &server.persistence.aof.durability())
        } else {
            ALL_COMMITTED
        }
    }

    /// The log is about to gain this many bytes, whose effects are already under way. They are these writes.
    pub(super) fn foresee(&self, server: &Server, bytes: usize, writes: impl IntoIterator<Item = Reach>) {
        let end = if bytes == 0 { 0 } else { server.log.end().0 + bytes as u64 };
        self.foreseen.store(end, Ordering::SeqCst);
        writes.into_iter().for_each(|reach| self.last_writes.note(reach, Offset(end)));
    }
}

impl Replication {
    pub fn set_commit_rule(&self, server: &Server, rule: CommitRule) {
        let mut state = self.state.lock();
        if !self.gate.is_limited() {
            // Nothing passes from here on, so whatever has passed is in the log by the time that its end is read.
            self.gate.committed.store(0, Ordering::SeqCst);
            fence(Ordering::SeqCst);
        }
        let reports = state.reports();
        state.replicator.set_commit_rule(rule, server.log.end(), &reports);
        self.gate.publish(server, state.replicator.commit());
        self.gate.changes.send_replace(());
        self.wake();
    }

    /// Moves the commit offset on, after a report.
    pub(super) fn recount(&self, server: &Server) {
        if self.gate.is_on() {
            let mut state = self.state.lock();
            let reports = state.reports();
            state.replicator.count_reports(&reports);
            if self.gate.publish(server, state.replicator.commit()) {
                self.wake();
            }
        }
    }

    pub(super) fn learn_commit(&self, server: &Server, offset: Offset) {
        let mut state = self.state.lock();
        state.replicator.learn_commit(offset);
        self.gate.publish(server, state.replicator.commit());
    }

    pub fn abandon_uncommitted(&self, server: &Server) {
        let mut state = self.state.lock();
        state.replicator.abandon_uncommitted();
        self.gate.publish(server, state.replicator.commit());
    }
}

impl State {
    /// What each Slotwise follower with a link holds.
    fn reports(&self) -> smallvec::SmallVec<[(NodeId, Offset); 4]> {
        self.followers.iter().filter_map(|follower| follower.node.zip(follower.held())).collect()
    }
}

impl Server {
    /// Waits until the log is committed up to `seen`, or to its end if that is less. The client has seen that much
    /// since `rollbacks` was read. After the outer error the connection must be closed, and after the inner one its
    /// output must not leave.
    pub async fn committed(
        &'static self,
        client: &Client,
        seen: Offset,
        rollbacks: u64,
    ) -> io::Result<slotwise_commands::Result> {
        let (gate, log) = (&self.replication.gate, &self.log);
        let seen = Offset(gate.foreseen.load(Ordering::SeqCst)).max(log.end()).min(seen);
        fence(Ordering::SeqCst);
        let is_follower = self.conditions.get().contains(Conditions::FOLLOWER);
        let is_on_disk = is_follower || self.persistence.aof.has_released(seen);
        if is_on_disk && gate.commit().outcome(seen, rollbacks) == Some(true) {
            self.log_grew();
            return Ok(Ok(()));
        }
        let waiting = async {
            if !is_follower && let Err(error) = self.settled(seen).await {
                return Ok(Err(error));
            }
            let mut changes = gate.changes.subscribe();
            loop {
                match gate.commit().outcome(seen, rollbacks) {
                    Some(true) => return Ok(Ok(())),
                    Some(false) => return Err(io::Error::other("a failover may have undone what it has seen")),
                    None => _ = changes.changed().await,
                }
            }
        };
        let timeout = MIN_TIMEOUT.max(Duration::from_millis(self.live().config.cluster_node_timeout) * 2);
        tokio::select! {
            biased;
            outcome = waiting => outcome,
            () = client.killed() => Err(io::Error::other("closed by the server")),
            () = tokio::time::sleep(timeout) => Err(io::Error::other("what it has seen was not committed in time")),
        }
    }
}
