//! One end of a move's data link, as blocking calls that soon return, and fail once the move has ended.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures::FutureExt;
use slotwise_cluster::moves::{Cue, MoveId, Progress};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;

use super::cluster_of;
use crate::net::Stream;
use crate::server::Server;

/// The longest that a call waits.
const TICK: Duration = Duration::from_millis(10);
const LOST: &str = "The connection between source and target was lost";

pub struct Wire {
    pub server: &'static Server,
    id: MoveId,
    stream: Stream,
    /// The runtime that the stream belongs to.
    runtime: Handle,
    /// When a byte last went either way.
    active_at: Instant,
}

impl Wire {
    pub fn new(server: &'static Server, id: MoveId, stream: Stream, runtime: Handle) -> Self {
        Self { server, id, stream, runtime, active_at: Instant::now() }
    }

    pub fn cue(&self) -> Option<Cue> {
        cluster_of(self.server).routes.view().transit().cues.get(&self.id).copied()
    }

    /// Returns once the view that follows from it is in force.
    pub fn report(&self, progress: Progress) -> Result<()> {
        futures::executor::block_on(cluster_of(self.server).bus.progress(self.id, progress)).map_err(anyhow::Error::msg)
    }

    pub fn show_life(&self, backlog: u64) {
        drop(cluster_of(self.server).bus.progress(self.id, Progress::Alive(backlog)));
    }

    /// The cue, or why there is none.
    pub fn check(&self) -> Result<Cue> {
        self.cue().ok_or_else(|| self.report(Progress::Alive(0)).err().unwrap_or_else(|| anyhow!("It has ended")))
    }

    /// Waits a moment for the cue to change.
    pub fn await_other_cue(&self, cue: Cue) {
        let mut changes = cluster_of(self.server).routes.changes();
        within(&self.runtime, async { changes.wait_for(|()| self.cue() != Some(cue)).await.is_ok() });
    }

    /// Says how much has gone, which may be nothing.
    pub fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        let written = within(&self.runtime, self.stream.write(bytes)).transpose().context(LOST)?;
        self.count(written)
    }

    /// Says whether all that was written has left.
    pub fn flush(&mut self) -> Result<bool> {
        let flushed = within(&self.runtime, self.stream.flush()).transpose().context(LOST)?;
        Ok(flushed.is_some() || self.count(None)? > 0)
    }

    /// For a few bytes.
    pub fn send(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes)?..];
        }
        while !self.flush()? {}
        Ok(())
    }

    /// Adds what comes within a moment.
    pub fn read(&mut self, buffer: &mut Vec<u8>) -> Result<usize> {
        let read = within(&self.runtime, self.stream.read_buf(buffer)).transpose().context(LOST)?;
        self.count(read)
    }

    /// Adds what has come already.
    pub fn peek(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        let read = self.stream.read_buf(buffer).now_or_never().transpose().context(LOST)?;
        ensure!(read != Some(0), LOST);
        Ok(())
    }

    fn count(&mut self, bytes: Option<usize>) -> Result<usize> {
        ensure!(bytes != Some(0), LOST);
        if bytes.is_some() {
            self.active_at = Instant::now();
        }
        let is_silent = self.active_at.elapsed().as_secs() > self.server.live().config.repl_timeout;
        ensure!(!is_silent, "The connection between source and target was silent for longer than repl-timeout");
        Ok(bytes.unwrap_or(0))
    }
}

fn within<T>(runtime: &Handle, work: impl Future<Output = T>) -> Option<T> {
    runtime.block_on(async { tokio::time::timeout(TICK, work).await.ok() })
}
