//! `FAILOVER`: outside a cluster, a primary changes places with a follower and no write is lost.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_commands::args::Words;
use slotwise_commands::{Args, Error, Result};
use slotwise_config::Address;
use slotwise_replication::Level;
use tokio::task::AbortHandle;
use tracing::{info, warn};

use super::{State, commands, role, wait};
use crate::call::Call;
use crate::pause::{Extent, Pause, Purpose};
use crate::server::Server;

/// The pause of writes lasts until the failover ends.
const LONGEST_PAUSE: Duration = Duration::from_secs(365 * 24 * 3600);

/// Held for each step, so that an abort comes before or after it. It is taken before any lock of the store.
static STEP: Mutex<()> = Mutex::new(());

pub(super) enum Stage {
    /// This task waits for a follower to have every write.
    CatchingUp(AbortHandle),
    /// The node follows it already, and its `PSYNC` asks it to take over. Once that may have arrived, only an answer
    /// shows whether there is a new primary.
    HandingOver { has_asked: bool },
}

#[derive(Default)]
struct Plan {
    target: Option<Address>,
    timeout: Option<Duration>,
    is_forced: bool,
}

impl Plan {
    fn parse(args: &Args) -> Result<Self> {
        let (mut plan, mut words) = (Self::default(), Words(args));
        while let Some(option) = words.keyword() {
            match option.as_str() {
                "to" if plan.target.is_none() => plan.target = Some(commands::address(words.value()?, words.value()?)?),
                "timeout" if plan.timeout.is_none() => {
                    let millis = u64::try_from(words.integer()?).ok().filter(|&millis| millis > 0);
                    plan.timeout =
                        Some(Duration::from_millis(millis.ok_or("ERR FAILOVER timeout must be greater than 0")?));
                }
                "force" if !plan.is_forced => plan.is_forced = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(plan)
    }

    fn check(&self, state: &State) -> Result {
        let target = self.target.as_ref().map(|target| state.followers.iter().find(|it| it.address == *target));
        let refusal = match target {
            _ if state.failover.is_some() => "ERR FAILOVER already in progress.",
            _ if !state.is_primary() => "ERR FAILOVER is not valid when server is a replica.",
            _ if !state.followers.iter().any(|it| it.acknowledges) => "ERR FAILOVER requires connected replicas.",
            _ if self.is_forced && (target.is_none() || self.timeout.is_none()) => {
                "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
            }
            Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
            Some(Some(target)) if target.online().is_none() => "ERR FAILOVER target replica is not online.",
            _ => return Ok(()),
        };
        Err(refusal.into())
    }
}

pub(super) fn failover(call: &mut Call, args: &Args) -> Result {
    let server = call.server;
    if call.live.config.cluster_enabled {
        return Err("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.".into());
    } else if call.nested {
        return Err("ERR Command not allowed inside a transaction".into());
    }
    if args.len() == 2 && args[1].eq_ignore_ascii_case(b"abort") {
        conclude(server, Err("it was aborted")).then_some(()).ok_or("ERR No failover in progress.")?;
    } else {
        let (plan, _step) = (Plan::parse(&args[1..])?, STEP.lock());
        let mut state = server.replication.state.lock();
        plan.check(&state)?;
        server.pause(Pause {
            purpose: Purpose::Failover,
            extent: Extent::Writes,
            until: Instant::now() + LONGEST_PAUSE,
        });
        state.failover = Some(Stage::CatchingUp(server.control.spawn(catch_up(server, plan)).abort_handle()));
        info!("FAILOVER requested: writes are paused");
    }
    call.reply.ok();
    Ok(())
}

async fn catch_up(server: &'static Server, plan: Plan) {
    let successor = async {
        let end = wait::final_offset(server).await;
        let is_allowed = |address: &Address| plan.target.as_ref().is_none_or(|target| target == address);
        let look = |state: &State| {
            let ready = state.followers.iter().filter(|follower| follower.has(end, Level::Applied));
            ready.map(|follower| follower.address.clone()).find(|address| address.port != 0 && is_allowed(address))
        };
        server.replication.until(look).await
    };
    let successor = tokio::time::timeout(plan.timeout.unwrap_or(Duration::MAX), successor).await.ok();
    let (successor, task) = (successor.or(plan.target.filter(|_| plan.is_forced)), tokio::task::id());
    tokio::task::spawn_blocking(move || {
        let _step = STEP.lock();
        let mut state = server.replication.state.lock();
        if !matches!(&state.failover, Some(Stage::CatchingUp(current)) if current.id() == task) {
            return;
        }
        let Some(successor) = successor else {
            drop(state);
            end(server, Err("no replica has caught up in time"));
            return;
        };
        state.failover = Some(Stage::HandingOver { has_asked: false });
        drop(state);
        role::remember(server, Some(successor.clone()));
        server.follow(&mut server.store.access(), role::primary_at(successor));
    });
}

/// Says whether the `PSYNC` that is about to be sent asks the follower to take over.
pub(super) fn begin_asking(server: &Server) -> bool {
    let Some(Stage::HandingOver { has_asked }) = &mut server.replication.state.lock().failover else { return false };
    *has_asked = true;
    true
}

/// Makes the node a primary again if the link has failed before it could ask, and the role has not changed since.
pub(super) fn link_failed(server: &'static Server, role_changes: u64) {
    let _step = STEP.lock();
    let is_safe = matches!(server.replication.state.lock().failover, Some(Stage::HandingOver { has_asked: false }));
    if is_safe && server.replication.role_changes() == role_changes {
        end(server, Err("the replica cannot be reached"));
    }
}

/// Ends the failover, and says whether there was one. After an error the node is a primary again.
pub(super) fn conclude(server: &'static Server, outcome: std::result::Result<(), &str>) -> bool {
    let _step = STEP.lock();
    end(server, outcome)
}

fn end(server: &'static Server, outcome: std::result::Result<(), &str>) -> bool {
    let Some(stage) = server.replication.state.lock().failover.take() else { return false };
    match (stage, outcome) {
        (_, Ok(())) => {}
        (Stage::CatchingUp(task), Err(_)) => task.abort(),
        (Stage::HandingOver { .. }, Err(_)) => {
            role::remember(server, None);
            server.lead(&mut server.store.access(), 0);
        }
    }
    match outcome {
        Ok(()) => info!("FAILOVER has succeeded"),
        Err(cause) => warn!("FAILOVER has not happened: {cause}"),
    }
    server.resume(Purpose::Failover);
    true
}
