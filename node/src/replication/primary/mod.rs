//! Feeding followers. A follower does this too, for those that follow it.

mod feed;
mod full_sync;
mod handshake;
mod snapshot;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use slotwise_config::Address;
use slotwise_protocol::NodeId;
use slotwise_replication::{Level, Offset, Progress, Reader, Stage};

pub use self::handshake::HandshakeState;
pub(super) use self::handshake::{host, psync, replconf, sync};
pub(super) use self::snapshot::{Requests, serve_snapshots};
use super::{State, review_quorum};
use crate::client::Client;
use crate::server::Server;

#[derive(Debug)]
pub(super) struct Follower {
    pub client: Arc<Client>,
    /// Where it says that it listens.
    pub address: Address,
    /// Whether it came with `PSYNC` and for the stream. Others are tools, which do not report what they have.
    pub acknowledges: bool,
    /// Its id, if it is a Slotwise node of this cluster. Only those can be in the in-sync set.
    pub node: Option<NodeId>,
    pub progress: Mutex<Progress>,
    heard_at: Mutex<Instant>,
    /// How far it has read the log, or `NOT_READING`.
    taken: AtomicU64,
}

const NOT_READING: u64 = u64::MAX;

impl Follower {
    /// What it has acknowledged, if it counts as a copy of the data.
    pub fn online(&self) -> Option<Progress> {
        let progress = *self.progress.lock();
        (progress.stage == Stage::Online && self.acknowledges && !self.client.is_killed()).then_some(progress)
    }

    pub fn has(&self, offset: Offset, level: Level) -> bool {
        self.online().is_some_and(|progress| progress.covers(offset, level))
    }

    pub fn held(&self) -> Option<Offset> {
        self.online()?.held()
    }

    /// Drops it if it has gone silent, or holds too much of the log in memory.
    pub fn review(&self, server: &Server) {
        let stage = self.progress.lock().stage;
        let heard_at = *self.heard_at.lock();
        let should_talk = self.acknowledges && matches!(stage, Stage::Loading | Stage::Online);
        if should_talk && heard_at.elapsed() > super::timeout(server) && !self.client.is_killed() {
            tracing::warn!("The replica {self} has been silent for longer than repl-timeout");
            self.client.kill();
        }
        let taken = self.taken.load(Ordering::Relaxed);
        let behind = server.log.end().0.saturating_sub(taken);
        let backlog = server.log.backlog();
        let mut status = self.client.status();
        if taken != NOT_READING {
            status.bytes_sent = taken;
        }
        // The backlog is kept anyway, so it costs nothing.
        status.unsent_output = if behind > backlog { behind as usize } else { 0 };
        self.client.enforce_output_limit(server, &mut status);
    }

    fn enter(&self, stage: Stage) {
        *self.heard_at.lock() = Instant::now();
        self.progress.lock().stage = stage;
    }

    /// Adds to `out` the next bytes of the log that the AOF has written. Returns `None` once it is dismissed.
    fn read_log(&self, server: &Server, reader: &mut Reader, out: &mut Vec<u8>) -> Option<()> {
        self.read_log_until(server, reader, Offset(u64::MAX), out)
    }

    fn read_log_until(&self, server: &Server, reader: &mut Reader, until: Offset, out: &mut Vec<u8>) -> Option<()> {
        let most = Offset(reader.position().0 + super::spool::PIECE as u64).min(until);
        reader.read(server.persistence.aof.durability().readable().min(most), out)?;
        self.taken.store(reader.position().0, Ordering::Relaxed);
        // Looked at after the read: followers are dismissed before the log gains a byte under another id.
        (!self.client.is_killed()).then_some(())
    }
}

impl fmt::Display for Follower {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.address.host, self.address.port)
    }
}

/// A follower's place in the list, which it leaves when this is dropped.
struct FollowerGuard {
    server: &'static Server,
    follower: Arc<Follower>,
}

impl FollowerGuard {
    fn take(server: &'static Server, state: &mut State, follower: Follower) -> Self {
        let follower = Arc::new(follower);
        state.followers.push(follower.clone());
        server.replication.has_followers.store(true, Ordering::SeqCst);
        Self { server, follower }
    }
}

impl Drop for FollowerGuard {
    fn drop(&mut self) {
        self.follower.client.kill();
        let replication = &self.server.replication;
        let mut state = replication.state.lock();
        state.followers.retain(|other| !Arc::ptr_eq(other, &self.follower));
        state.alone_since = Instant::now();
        replication.has_followers.store(!state.followers.is_empty(), Ordering::SeqCst);
        drop(state);
        announce(self.server);
    }
}

/// Tells all who count followers to count again.
fn announce(server: &Server) {
    review_quorum(server);
    server.replication.recount(server);
    server.replication.changes.send_replace(());
}
