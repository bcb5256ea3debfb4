//! From settings to a running node.

use std::num::NonZero;
use std::process::ExitCode;
use std::thread::Thread;
use std::time::Duration;

use anyhow::Context;
use slotwise_config::Config;
use tokio::runtime::{Builder, Handle};
use tracing::{error, info};

use crate::admin::service;
use crate::conditions::Conditions;
use crate::server::Server;
use crate::{VERSION, expiry, logging, memory, net, persistence, replication, shutdown};

const HOUSEKEEPING_PERIOD: Duration = Duration::from_millis(100);

/// Returns only if the node cannot start.
pub fn run(config: Config) -> ExitCode {
    // However it was built, the node ends before a panic lets go of a lock over half-changed data.
    std::panic::set_hook(Box::new(|panic| {
        error!("Ending on a bug, which please report: {}", panic.to_string().replace('\n', " "));
        std::process::abort();
    }));
    if let Err(cause) = logging::start(&config) {
        eprintln!("slotwise-node: {cause:#}");
    } else if let Err(cause) = start(config) {
        error!("Cannot start: {cause:#}");
    }
    ExitCode::FAILURE
}

fn start(config: Config) -> anyhow::Result<()> {
    service::detach(&config)?;
    // This honours the CPU quota of a container.
    let threads = NonZero::new(config.threads).or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get);
    info!("Slotwise {VERSION} is starting with {threads} worker threads");
    // Its first reading calibrates it, which no command should wait for.
    crate::clock::stopwatch();
    let workers = (0..threads).map(start_worker).collect::<Result<_, _>>()?;
    let mut control = Builder::new_current_thread();
    // Loading runs scripts and functions on one of its threads.
    let control = control
        .thread_stack_size(slotwise_scripting::STACK_SIZE)
        .enable_all()
        .on_thread_stop(memory::report)
        .build()?;
    let server = Server::new(config, control.handle().clone(), workers)?;
    let outcome = control.block_on(serve(server));
    control.shutdown_background();
    outcome
}

/// Each worker has a runtime of its own, so a connection stays on one thread and threads do not wake each other. It is
/// of the multi-thread kind, because that lets a task that must block hand its connections to a fresh thread.
fn start_worker(number: usize) -> anyhow::Result<Handle> {
    let mut builder = Builder::new_multi_thread();
    builder.thread_stack_size(slotwise_scripting::STACK_SIZE);
    builder.worker_threads(1).thread_name(format!("worker-{number}")).on_thread_stop(memory::report).enable_all();
    Ok(Box::leak(Box::new(builder.build().context("cannot start a worker thread")?)).handle().clone())
}

/// Brings back the data, while clients are told that it is loading.
fn restore(server: &'static Server) -> anyhow::Result<()> {
    let restored = persistence::load(server)?;
    replication::restore(server, restored.position.as_ref());
    let files = restored.files(server);
    persistence::start(server, restored)?;
    crate::cluster::loaded(server, files);
    server.conditions.set(Conditions::LOADING, false);
    Ok(())
}

async fn serve(server: &'static Server) -> anyhow::Result<()> {
    shutdown::on_signals(server)?;
    server.conditions.set(Conditions::LOADING, true);
    crate::cluster::start(server)?;
    net::listen(server)?;
    net::tls::watch_files(server)?;
    crate::http::listen(server)?;
    crate::sentinel::start(server);
    service::listening(&server.live().config);
    tokio::task::spawn_blocking(|| restore(server)).await??;
    let sweeper = expiry::start(server)?;
    memory::tend()?;
    memory::defragment(server)?;
    replication::start(server)?;
    info!("Ready to accept connections");
    service::ready(&server.live().config);
    Ok(tokio::task::spawn_blocking(move || keep_house(server, &sweeper)).await?)
}

/// It waits for no lock of the store. A thread's sleep costs one wake-up, where the runtime's timer would take two.
fn keep_house(server: &'static Server, sweeper: &Thread) {
    let mut last_changes = 0;
    let mut clock_steps = crate::clock::Steps::default();
    loop {
        std::thread::sleep(HOUSEKEEPING_PERIOD);
        let changes = server.stats.total(|lane| &lane.changes);
        if std::mem::replace(&mut last_changes, changes) != changes {
            sweeper.unpark();
        }
        if let Some(step) = clock_steps.take() {
            slotwise_store::Usage::note_clock_step(step);
        }
        server.review_pauses();
        replication::review(server);
        server.persistence.links.close_old();
        server.clients.review(server);
        server.admin.review(server);
    }
}
