//! The link to the primary. It has a thread of its own, so neither loading nor applying takes a worker's time.

mod apply;
mod handshake;
mod stream;
mod transfer;
mod wire;

use std::convert::Infallible;
use std::io::BufReader;
use std::time::Duration;

use anyhow::ensure;
use slotwise_config::Address;
use slotwise_persistence::rdb::Summary;
use slotwise_replication::{Answer, Link, Replicator};
use tokio::runtime::Runtime;
use tracing::{info, warn};

use self::wire::Wire;
use super::spool::PIECE;
use super::{failover, now, role};
use crate::conditions::Conditions;
use crate::server::Server;

/// The pause between attempts doubles from the first to the second, or to the third where each costs a snapshot.
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE_AFTER_TRANSFER: Duration = Duration::from_secs(16);
/// A follower that keeps meeting a write that it cannot run asks for a snapshot each time, so it pauses longer still.
const MAX_PAUSE_AFTER_DIVERGING: Duration = Duration::from_secs(60);

/// The time during which the node follows one primary at one address.
#[derive(Clone, Copy)]
struct Following<'r> {
    server: &'static Server,
    runtime: &'r Runtime,
    role_changes: u64,
}

pub(super) fn run(server: &'static Server, runtime: &Runtime) {
    loop {
        let state = server.replication.state.lock();
        let following = Following { server, runtime, role_changes: state.replicator.role_changes() };
        let address = state.replicator.upstream().and_then(|upstream| upstream.primary.address.clone());
        drop(state);
        match address {
            Some((host, port)) => following.keep_linked(&Address { host, port }),
            None => runtime.block_on(following.ended()),
        }
    }
}

impl Following<'_> {
    /// The answer holds for as long as the caller holds a lock of the store.
    fn is_current(&self) -> bool {
        self.server.replication.role_changes() == self.role_changes
    }

    fn check(&self) -> anyhow::Result<()> {
        ensure!(self.is_current(), "the node no longer follows it");
        Ok(())
    }

    async fn ended(&self) {
        _ = self.server.replication.role_changes.subscribe().wait_for(|&count| count != self.role_changes).await;
    }

    /// Runs `work`, unless the time is up or the node stops following first.
    fn within<T>(&self, time: Duration, work: impl Future<Output = T>) -> Option<T> {
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                outcome = work => Some(outcome),
                () = self.ended() => None,
                () = tokio::time::sleep(time) => None,
            }
        })
    }

    /// Does nothing once the node no longer follows this primary.
    fn update<R>(&self, change: impl FnOnce(&mut Replicator) -> R) -> Option<R> {
        let mut state = self.server.replication.state.lock();
        self.is_current().then(|| change(&mut state.replicator))
    }

    /// Returns the state that the link had.
    fn set_link(&self, link: Link) -> Option<Link> {
        let before = self.update(|replicator| {
            self.server.conditions.set(Conditions::LINK_DOWN, link != Link::Up);
            replicator.set_link(link, now())
        });
        if link == Link::Up || before == Some(Link::Up) {
            self.server.cluster.get().inspect(|cluster| cluster.bus.look());
        }
        before
    }

    fn keep_linked(&self, address: &Address) {
        let mut pause = FIRST_PAUSE;
        let mut pause_after_diverging = FIRST_PAUSE;
        let mut last_cause = String::new();
        let mut unspooled = None;
        loop {
            let Err(cause) = self.attempt(address, &mut unspooled);
            let Some(reached) = self.set_link(Link::Down) else { return };
            if cause.is::<apply::Garbled>() {
                self.update(Replicator::note_damaged_stream);
            }
            pause = match reached {
                Link::Up if cause.is::<apply::Diverged>() => {
                    pause_after_diverging = (pause_after_diverging * 4).min(MAX_PAUSE_AFTER_DIVERGING);
                    pause_after_diverging
                }
                Link::Up if !cause.is::<apply::Unfit>() => FIRST_PAUSE,
                Link::Syncing { .. } => (pause * 4).min(MAX_PAUSE_AFTER_TRANSFER),
                _ => (pause * 2).min(MAX_PAUSE),
            };
            let cause = format!("{cause:#}");
            if cause != last_cause || reached == Link::Up {
                warn!("The link to the primary {}:{} is down: {cause}", address.host, address.port);
            }
            last_cause = cause;
            failover::link_failed(self.server, self.role_changes);
            self.within(pause, std::future::pending::<()>());
        }
    }

    fn attempt(&self, address: &Address, unspooled: &mut Option<Summary>) -> anyhow::Result<Infallible> {
        self.check()?;
        self.set_link(Link::Connecting);
        let mut source = BufReader::with_capacity(PIECE, Wire::connect(*self, address)?);
        self.set_link(Link::Handshake);
        match handshake::run(&mut source)? {
            Answer::Full(id, offset) => transfer::receive(&mut source, id, offset, unspooled)?,
            Answer::Continue(id) => {
                let mut access = self.server.store.access();
                access.lock_all();
                self.check()?;
                if let Some(id) = id {
                    role::change(self.server, &mut access, |replicator, end| replicator.resume(id, end));
                }
                info!("Successful partial resynchronization with the primary, from offset {}", self.server.log.end());
            }
        }
        let unread = source.buffer().to_vec();
        stream::follow(source.into_inner(), unread)
    }
}
