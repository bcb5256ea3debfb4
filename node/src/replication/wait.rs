//! Waiting until followers have a write: `WAIT`, `WAITAOF`, and a node that is about to stop or step down.

use std::time::Duration;

use slotwise_commands::{Args, Result, args};
use slotwise_replication::{Level, Offset};
use tracing::{info, warn};

use super::role::UNBLOCKED;
use super::{Replication, State};
use crate::blocking::Ending;
use crate::call::{Call, Scope};
use crate::client::{Continuation, Suspension};
use crate::conditions::Conditions;
use crate::server::Server;

const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";
const NO_AOF: &str = "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

/// What a client waits for.
#[derive(Clone, Copy)]
struct Demand {
    offset: Offset,
    level: Level,
    followers: i64,
    needs_own_disk: bool,
}

/// How far a demand is met.
#[derive(Clone, Copy)]
struct Tally {
    followers: usize,
    is_on_own_disk: bool,
}

impl Demand {
    fn tally(&self, server: &Server) -> Tally {
        let is_on_own_disk = server.persistence.aof.durability().synced() >= Some(self.offset);
        let followers = &server.replication.state.lock().followers;
        Tally { followers: followers.iter().filter(|it| it.has(self.offset, self.level)).count(), is_on_own_disk }
    }

    fn is_met(&self, tally: Tally) -> bool {
        tally.followers as i64 >= self.followers && (tally.is_on_own_disk || !self.needs_own_disk)
    }

    fn answer(&self, call: &mut Call, tally: Tally) {
        if self.level == Level::Synced {
            call.reply.array(2);
            call.reply.integer(tally.is_on_own_disk.into());
        }
        call.reply.count(tally.followers);
    }

    /// Fails if the node ceases to be the primary that it was, or to have the AOF that is waited for.
    async fn await_met(&self, server: &Server, role_changes: u64, timeout: Duration) -> Result<Tally> {
        let (mut changes, mut disk) = (server.replication.changes.subscribe(), server.persistence.aof.progress());
        let (mut time_up, mut is_late) = (std::pin::pin!(tokio::time::sleep(timeout)), false);
        loop {
            let tally = self.tally(server);
            if server.replication.role_changes() != role_changes {
                return Err(UNBLOCKED.into());
            } else if is_late || self.is_met(tally) {
                return Ok(tally);
            } else if self.needs_own_disk && !disk.borrow().durability.is_on {
                return Err(NO_AOF.into());
            }
            tokio::select! {
                _ = changes.changed() => {}
                _ = disk.changed(), if self.needs_own_disk => {}
                () = &mut time_up => is_late = true,
            }
        }
    }
}

pub(super) fn wait(call: &mut Call, args: &Args) -> Result {
    if call.conditions.contains(Conditions::FOLLOWER) {
        return Err("ERR WAIT cannot be used with replica instances.".into());
    }
    let (offset, followers) = (call.session.written, args::integer(args[1])?);
    block(call, Demand { offset, level: Level::Applied, followers, needs_own_disk: false }, args[2])
}

pub(super) fn waitaof(call: &mut Call, args: &Args) -> Result {
    let needs_own_disk = args::integer_in(args[1], 0..=1)? == 1;
    let followers = args::count(args[2], 0, slotwise_commands::Error::NOT_POSITIVE)? as i64;
    if call.conditions.contains(Conditions::FOLLOWER) {
        return Err("ERR WAITAOF cannot be used with replica instances.".into());
    } else if needs_own_disk && !call.live.config.appendonly {
        return Err(NO_AOF.into());
    }
    block(call, Demand { offset: call.session.written, level: Level::Synced, followers, needs_own_disk }, args[3])
}

fn block(call: &mut Call, demand: Demand, timeout: &[u8]) -> Result {
    let (server, deadline) = (call.server, args::timeout_millis(timeout, call.now)?);
    let role_changes = server.replication.role_changes();
    let tally = demand.tally(server);
    if demand.is_met(tally) || !call.may_suspend() {
        demand.answer(call, tally);
        return Ok(());
    }
    let timeout = deadline.map_or(Duration::MAX, |deadline| Duration::from_millis(deadline.abs_diff(call.now)));
    // While writes are paused the log stands still, and the followers' reports of each second must do.
    if call.lock(Scope { spans: true, ..Scope::default() }) && !call.conditions.contains(Conditions::WRITES_PAUSED) {
        ask_for_reports(server, demand.offset);
    }
    call.access.release();
    if call.conditions.contains(Conditions::FOLLOWER) {
        return Err(UNBLOCKED.into());
    }
    server.log_grew();
    let (unblocker, unblocked) = tokio::sync::oneshot::channel();
    *call.session.client.unblocker.lock() = Some(unblocker);
    call.session.suspension = Some(Suspension::Blocked(Box::pin(async move {
        let tally = tokio::select! {
            tally = demand.await_met(server, role_changes, timeout) => tally,
            ending = unblocked => match ending {
                Ok(Ending::Failed(error)) => Err(error),
                _ => Ok(demand.tally(server)),
            },
        };
        Box::new(move |call: &mut Call| tally.map(|tally| demand.answer(call, tally))) as Continuation
    })));
    Ok(())
}

/// Asks the followers what they have, unless that was done since `offset`. The caller holds a lock of the store.
fn ask_for_reports(server: &Server, offset: Offset) {
    let mut state = server.replication.state.lock();
    let lags = state.followers.iter().any(|follower| follower.acknowledges && !follower.has(offset, Level::Applied));
    if lags && state.is_primary() && server.log.is_active() && state.asked_until < Some(offset) {
        state.asked_until = Some(server.log.append_signal(GETACK));
    }
}

/// Once writes are paused for a failover or a shutdown, returns where the log ends for good.
pub(super) async fn final_offset(server: &'static Server) -> Offset {
    let finishing = tokio::task::spawn_blocking(|| {
        let mut access = server.store.access();
        access.lock_all();
        ask_for_reports(server, server.log.end());
        drop(access);
        server.log_grew();
    });
    _ = finishing.await;
    server.log.end()
}

impl Replication {
    /// Waits until `look` finds something. It looks again after each acknowledgement.
    pub(super) async fn until<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        let mut changes = self.changes.subscribe();
        loop {
            if let Some(found) = look(&self.state.lock()) {
                return found;
            }
            _ = changes.changed().await;
        }
    }
}

/// Waits, for at most `shutdown-timeout`, until every follower has the whole log. Writes are paused by now.
pub async fn await_followers(server: &'static Server) {
    let (replication, timeout) = (&server.replication, Duration::from_secs(server.live().config.shutdown_timeout));
    let lagging = |state: &State| {
        let copies = state.followers.iter().filter(|follower| follower.acknowledges);
        copies.filter(|it| !it.has(server.log.end(), Level::Applied)).map(ToString::to_string).collect::<Vec<_>>()
    };
    if replication.state.lock().followers.is_empty() {
        return;
    }
    info!("Waiting for replicas before shutting down");
    let catching_up = async {
        final_offset(server).await;
        replication.until(|state| lagging(state).is_empty().then_some(())).await;
    };
    if tokio::time::timeout(timeout, catching_up).await.is_err() {
        warn!("Shutting down though these replicas lag: {}", lagging(&replication.state.lock()).join(", "));
    }
}
