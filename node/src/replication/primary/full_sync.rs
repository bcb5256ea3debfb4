//! Sending a follower the data, and then the writes that were made meanwhile.
//!
//! Both wait in spools, so a slow link neither holds memory nor slows writers, and the sync need not start over.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use slotwise_replication::{Answer, Reader, Stage};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::feed::{DISMISSED, Outlet};
use super::snapshot::{Started, Written};
use super::{Follower, HandshakeState};
use crate::replication::new_id;
use crate::replication::spool::{Appetite, PIECE, Spool};
use crate::server::Server;

/// How often a follower that waits is sent a line end, to show that we are alive.
const SIGN_OF_LIFE: Duration = Duration::from_secs(1);
/// How often the log is moved to its spool.
const PUMP_PERIOD: Duration = Duration::from_millis(2);
const FAILED: &str = "its snapshot has failed";

/// Returns where the stream goes on, unless the follower wants none.
pub(super) async fn run(
    outlet: &mut Outlet,
    handshake: &HandshakeState,
    is_psync: bool,
) -> anyhow::Result<Option<Reader>> {
    let (server, follower) = (outlet.server, outlet.follower.clone());
    let is_marked = handshake.takes_mark && server.live().config.repl_diskless_sync;
    let request = server.replication.requests.add(follower.clone(), handshake.content(), is_marked);
    let Started { id, reader, data, mut written } = keeping_alive(outlet, request).await?.context(FAILED)?;
    let answer = Answer::Full(id, reader.position());
    let pump = (!handshake.only_data).then(move || Pump::start(server, follower, reader));
    if is_psync {
        outlet.send(format!("{answer}\r\n").as_bytes()).await?;
    }
    if is_marked {
        send_marked(outlet, &data, &mut written).await?;
    } else {
        send_sized(outlet, &data, &mut written).await?;
    }
    info!("The replica {} has been sent the data", outlet.follower);
    let Some(pump) = pump else { return Ok(None) };
    outlet.follower.enter(if is_psync || is_marked { Stage::Loading } else { Stage::Online });
    if is_marked {
        // Redis looks for the mark only at the end of what it has read, so nothing may follow until it has found it.
        let mut changes = server.replication.changes.subscribe();
        changes.wait_for(|()| outlet.follower.progress.lock().stage == Stage::Online).await?;
    }
    let reader = pump.finish(outlet).await?;
    info!("Synchronization with replica {} succeeded", outlet.follower);
    Ok(Some(reader))
}

async fn keeping_alive<T>(outlet: &mut Outlet, work: impl Future<Output = T>) -> anyhow::Result<T> {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(SIGN_OF_LIFE, &mut work).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) => outlet.send(b"\n").await?,
        }
    }
}

async fn send_marked(
    outlet: &mut Outlet,
    data: &Arc<Spool>,
    written: &mut watch::Receiver<Written>,
) -> anyhow::Result<()> {
    let mark = new_id().to_string();
    outlet.follower.enter(Stage::Receiving);
    outlet.send(format!("$EOF:{mark}\r\n").as_bytes()).await?;
    loop {
        let is_whole = written.borrow_and_update().is_whole;
        send_all(outlet, data).await?;
        if is_whole {
            return outlet.send(mark.as_bytes()).await;
        }
        written.changed().await.context(FAILED)?;
    }
}

async fn send_sized(
    outlet: &mut Outlet,
    data: &Arc<Spool>,
    written: &mut watch::Receiver<Written>,
) -> anyhow::Result<()> {
    let length = async { written.wait_for(|written| written.is_whole).await.map(|written| written.bytes) };
    let length = keeping_alive(outlet, length).await?.context(FAILED)?;
    outlet.follower.enter(Stage::Receiving);
    outlet.send(format!("${length}\r\n").as_bytes()).await?;
    send_all(outlet, data).await
}

/// Sends until it finds the spool empty.
async fn send_all(outlet: &mut Outlet, spool: &Arc<Spool>) -> anyhow::Result<()> {
    loop {
        let (spool, mut piece) = (spool.clone(), std::mem::take(&mut outlet.piece));
        let popping = spawn_blocking(move || spool.pop(&mut piece).map(|()| piece));
        let piece = popping.await?.context("cannot read a temporary file")?;
        outlet.send(&piece).await?;
        outlet.piece = piece;
        if outlet.piece.is_empty() {
            return Ok(());
        }
    }
}

/// A thread that moves the log to a spool for as long as the follower is behind.
struct Pump {
    spool: Arc<Spool>,
    stop: Arc<AtomicBool>,
    /// It ends with its reader, and the bytes that it had read and could not spool.
    thread: tokio::task::JoinHandle<Option<(Reader, Vec<u8>)>>,
}

impl Pump {
    fn start(server: &'static Server, follower: Arc<Follower>, reader: Reader) -> Self {
        follower.taken.store(reader.position().0, Relaxed);
        let spool = Arc::new(Spool::new(&server.persistence.volume, Appetite::Modest));
        let stop = Arc::new(AtomicBool::new(false));
        let shared = (spool.clone(), stop.clone());
        let thread = spawn_blocking(move || pump(server, &follower, reader, &shared.0, &shared.1));
        Self { spool, stop, thread }
    }

    async fn finish(self, outlet: &mut Outlet) -> anyhow::Result<Reader> {
        send_all(outlet, &self.spool).await?;
        self.stop.store(true, Relaxed);
        let (reader, rest) = self.thread.await?.context(DISMISSED)?;
        send_all(outlet, &self.spool).await?;
        outlet.send(&rest).await?;
        Ok(reader)
    }
}

fn pump(
    server: &Server,
    follower: &Follower,
    mut reader: Reader,
    spool: &Spool,
    stop: &AtomicBool,
) -> Option<(Reader, Vec<u8>)> {
    let (mut piece, mut has_warned) = (Vec::new(), false);
    while !stop.load(Relaxed) {
        if piece.is_empty() {
            follower.read_log(server, &mut reader, &mut piece)?;
        } else if follower.client.is_killed() {
            return None;
        }
        let mut has_more = piece.len() == PIECE;
        match (!piece.is_empty()).then(|| spool.push(&piece)) {
            Some(Err(cause)) => {
                has_more = false;
                if !std::mem::replace(&mut has_warned, true) {
                    warn!(
                        "Writes for the replica {follower} wait in memory, within client-output-buffer-limit: {cause}"
                    );
                }
            }
            _ => piece.clear(),
        }
        if !has_more {
            std::thread::sleep(PUMP_PERIOD);
        }
    }
    Some((reader, piece))
}
