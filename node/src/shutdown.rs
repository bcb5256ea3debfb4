//! Ending the process: `SHUTDOWN`, and the signals that stand for it.

use std::time::{Duration, Instant};

use slotwise_commands::args::Words;
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_config::{Config, ShutdownFlags};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify};
use tracing::warn;

use crate::call::Call;
use crate::conditions::Conditions;
use crate::pause::{Extent, Pause, Purpose};
use crate::server::Server;
use crate::table::{Command, command};
use crate::{cluster, persistence, replication};

/// The pause of writes ends with the process, or when the shutdown fails.
const LONGEST_PAUSE: Duration = Duration::from_secs(365 * 24 * 3600);

/// Held by the shutdown that is under way.
static TURN: Mutex<()> = Mutex::const_new(());
/// Held while it waits for followers, which is when `ABORT` can end it.
static WAITING: Mutex<()> = Mutex::const_new(());
static ABORT: Notify = Notify::const_new();

pub fn commands() -> Vec<Command> {
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::ALWAYS | Flags::NO_MULTI | Flags::ALLOW_BUSY;
    let usage = "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]";
    group(
        "server",
        [command("shutdown", -1, shutdown).flags(flags).docs(usage, "Saves the data and ends the process.")],
    )
}

fn shutdown(call: &mut Call, args: &Args) -> Result {
    let (mut flags, mut words) = (ShutdownFlags::empty(), Words(&args[1..]));
    if args.len() == 2 && words.accept("ABORT") {
        WAITING.try_lock().err().ok_or("ERR No shutdown in progress.")?;
        ABORT.notify_waiters();
        call.reply.ok();
        return Ok(());
    }
    while let Some(option) = words.keyword() {
        flags |= ShutdownFlags::from_name(&option.as_str().to_uppercase()).ok_or(Error::SYNTAX)?;
    }
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) || !call.may_suspend() {
        return Err(Error::SYNTAX);
    } else if call.conditions.contains(Conditions::BUSY) && !flags.contains(ShutdownFlags::NOSAVE) {
        return Err("BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.".into());
    }
    warn!("User requested shutdown...");
    if flags.contains(ShutdownFlags::NOW) {
        // It takes the place of one that is waiting.
        ABORT.notify_waiters();
    }
    // As a task of its own, it goes on if the client hangs up.
    let attempt = call.server.control.spawn(attempt(call.server, flags));
    call.later(attempt, |_, _| Err("ERR Errors trying to SHUTDOWN. Check logs.".into()));
    Ok(())
}

pub fn on_signals(server: &'static Server) -> anyhow::Result<()> {
    on_signal(server, SignalKind::terminate(), "SIGTERM", |config| config.shutdown_on_sigterm)?;
    on_signal(server, SignalKind::interrupt(), "SIGINT", |config| config.shutdown_on_sigint)?;
    // With a handler, a file that reaches the limit on its size is a write error like any other.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    Ok(())
}

fn on_signal(
    server: &'static Server,
    kind: SignalKind,
    name: &'static str,
    flags: fn(&Config) -> ShutdownFlags,
) -> anyhow::Result<()> {
    let mut signals = signal(kind)?;
    tokio::spawn(async move {
        while signals.recv().await.is_some() {
            warn!("Received {name}, shutting down");
            let flags = flags(&server.live().config);
            attempt(server, flags).await;
        }
    });
    Ok(())
}

/// Returns only if the node has to stay, because exiting would lose data.
async fn attempt(server: &'static Server, flags: ShutdownFlags) {
    // An earlier attempt may be waiting for the very script that this one is meant to end.
    let _turn = if server.conditions.get().contains(Conditions::BUSY) { None } else { Some(TURN.lock().await) };
    // Before the pause, which would keep waiting clients from being sent to the successor.
    let goes_on = wait_for(server, flags, cluster::leave(server)).await;
    server.pause(Pause { purpose: Purpose::Shutdown, extent: Extent::Writes, until: Instant::now() + LONGEST_PAUSE });
    if !goes_on || !wait_for(server, flags, replication::await_followers(server)).await {
        warn!("The shutdown was aborted");
    } else if let Ok(cause) = tokio::task::spawn_blocking(move || persistence::stop(server, flags, exit)).await {
        warn!("Errors trying to shut down the server: {cause}");
    }
    server.resume(Purpose::Shutdown);
    server.cluster.get().inspect(|cluster| cluster.bus.stay());
}

/// Waits for other nodes, unless the shutdown must not. Says whether it goes on.
async fn wait_for(server: &Server, flags: ShutdownFlags, others: impl Future<Output = ()>) -> bool {
    if flags.contains(ShutdownFlags::NOW) || server.conditions.get().contains(Conditions::BUSY) {
        return true;
    }
    let (aborted, _waiting) = (ABORT.notified(), WAITING.lock().await);
    tokio::select! {
        () = aborted => false,
        () = others => true,
    }
}

fn exit(server: &Server) -> ! {
    let config = &server.live().config;
    if let Some(socket) = &config.unixsocket {
        _ = std::fs::remove_file(config.path(socket));
    }
    crate::admin::service::exiting(config);
    warn!("Slotwise is now ready to exit, bye bye...");
    std::process::exit(0)
}
