//! The link to the primary. It has a thread of its own, so neither loading nor applying takes a worker's time.

mod apply;
mod handshake;
mod stream;
mod transfer;
mod wire;

use std::convert::Infallible;
use std::io::BufReader;
use std::time::{Duration, Instant};

use anyhow::ensure;
use slotwise_config::Address;
use slotwise_replication::Answer;
use tokio::runtime::Runtime;
use tracing::{info, warn};

use self::wire::Wire;
use super::spool::PIECE;
use super::{Link, Upstream, failover, role};
use crate::conditions::Conditions;
use crate::server::Server;

/// The pause between attempts doubles from the first to the second, or to the third where each costs a snapshot.
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const MAX_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE_AFTER_TRANSFER: Duration = Duration::from_secs(16);

/// The time during which the node follows one primary.
#[derive(Clone, Copy)]
struct Term<'r> {
    server: &'static Server,
    runtime: &'r Runtime,
    number: u64,
}

pub(super) fn run(server: &'static Server, runtime: &Runtime) {
    loop {
        let state = server.replication.state.lock();
        let term = Term { server, runtime, number: server.replication.term() };
        let address = state.upstream.as_ref().map(|upstream| upstream.address.clone());
        drop(state);
        // In a cluster, a primary has no address while it is not known or may not be copied.
        match address.filter(|address| !address.host.is_empty()) {
            Some(address) => term.follow(&address),
            None => runtime.block_on(term.ended()),
        }
    }
}

impl Term<'_> {
    /// The answer holds for as long as the caller holds a lock of the store.
    fn is_current(&self) -> bool {
        self.server.replication.term() == self.number
    }

    fn check(&self) -> anyhow::Result<()> {
        ensure!(self.is_current(), "the node no longer follows it");
        Ok(())
    }

    async fn ended(&self) {
        _ = self.server.replication.term.subscribe().wait_for(|&term| term != self.number).await;
    }

    /// Runs `work`, unless the time is up or the term ends first.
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

    fn update<R>(&self, change: impl FnOnce(&mut Upstream) -> R) -> Option<R> {
        self.server.replication.state.lock().upstream.as_mut().filter(|_| self.is_current()).map(change)
    }

    /// Returns the state that the link had.
    fn set_link(&self, link: Link) -> Option<Link> {
        let before = self.update(|upstream| {
            if upstream.link == Link::Up {
                upstream.lost_at = Some(Instant::now());
            }
            self.server.conditions.set(Conditions::LINK_DOWN, link != Link::Up);
            std::mem::replace(&mut upstream.link, link)
        });
        if link == Link::Up || before == Some(Link::Up) {
            self.server.cluster.get().inspect(|cluster| cluster.bus.look());
        }
        before
    }

    fn follow(&self, address: &Address) {
        let (mut pause, mut last_cause, mut may_resume) = (FIRST_PAUSE, String::new(), true);
        loop {
            let Err(cause) = self.attempt(address, may_resume);
            let Some(reached) = self.set_link(Link::Down) else { return };
            // Resuming would bring the same bytes again.
            may_resume = !cause.is::<apply::Garbled>() && (may_resume || reached == Link::Up);
            pause = match reached {
                Link::Up if !cause.is::<apply::Unfit>() => FIRST_PAUSE,
                Link::Syncing { .. } => (pause * 4).min(MAX_PAUSE_AFTER_TRANSFER),
                _ => (pause * 2).min(MAX_PAUSE),
            };
            let cause = format!("{cause:#}");
            if cause != last_cause || reached == Link::Up {
                warn!("The link to the primary {}:{} is down: {cause}", address.host, address.port);
            }
            last_cause = cause;
            failover::link_failed(self.server, self.number);
            self.within(pause, std::future::pending::<()>());
        }
    }

    fn attempt(&self, address: &Address, may_resume: bool) -> anyhow::Result<Infallible> {
        self.check()?;
        self.set_link(Link::Connecting);
        let mut source = BufReader::with_capacity(PIECE, Wire::connect(*self, address)?);
        self.set_link(Link::Handshake);
        match handshake::run(&mut source, may_resume)? {
            Answer::Full(id, offset) => transfer::receive(&mut source, id, offset)?,
            Answer::Continue(id) => {
                let mut access = self.server.store.access();
                access.lock_all();
                self.check()?;
                if let Some(id) = id {
                    role::change_history(self.server, |history, end| history.continue_as(id, end));
                }
                info!("Successful partial resynchronization with the primary, from offset {}", self.server.log.end());
            }
        }
        let unread = source.buffer().to_vec();
        stream::follow(source.into_inner(), unread)
    }
}
