//! The connection to the primary, as blocking calls that end when it is silent or no longer wanted.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use slotwise_config::Address;
use slotwise_persistence::volume::lacks_room;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Following;
use crate::client::{Client, Ends};
use crate::net::{self, Dialled, Purpose, Stream};
use crate::replication::spool::Spool;
use crate::replication::{now, timeout};

/// How often a wait looks up from the socket.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// How often the primary is shown that we are alive.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_LINE: u64 = 4096;

pub(super) struct Wire<'r> {
    pub following: Following<'r>,
    pub ends: Ends,
    pub descriptor: i32,
    /// Whether a full sync is under way, during which nothing but line ends may be sent.
    pub is_syncing: bool,
    /// It gets all that is read, and is dropped if the volume has no room for that.
    pub copy: Option<Arc<Spool>>,
    /// The link as `CLIENT LIST` and `CLIENT KILL` know it, once it is up.
    pub client: Option<Arc<Client>>,
    pub spoke_at: Instant,
    /// Whether the primary is a Slotwise node of this cluster, which says what is committed.
    pub tells_commits: bool,
    stream: Stream,
}

impl<'r> Wire<'r> {
    pub fn connect(following: Following<'r>, address: &Address) -> anyhow::Result<Self> {
        let dialling = net::dial(following.server, &address.host, address.port, Purpose::Replication);
        let dialled = following.within(Duration::MAX, dialling).context("the node no longer follows it")?;
        let (Dialled { stream, ends, descriptor }, spoke_at) = (dialled?, Instant::now());
        Ok(Self {
            following,
            ends,
            descriptor,
            is_syncing: false,
            copy: None,
            client: None,
            spoke_at,
            tells_commits: false,
            stream,
        })
    }

    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.client.as_ref().is_some_and(|client| client.is_killed()), "it was closed by this node");
        self.following.check()
    }

    pub fn send(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let sending = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        let sent = self.following.within(timeout(self.following.server), sending);
        self.spoke_at = Instant::now();
        Ok(sent.context("it takes nothing for longer than repl-timeout")??)
    }

    /// Keeps the primary from giving up on us during a full sync.
    pub fn show_life(&mut self) -> anyhow::Result<()> {
        if self.is_syncing && self.spoke_at.elapsed() >= HEARTBEAT { self.send(b"\n") } else { Ok(()) }
    }

    /// Adds to `buffer` what comes within a tick and before `other_work`, and says whether anything did.
    pub fn receive(
        &mut self,
        buffer: &mut Vec<u8>,
        waiting_since: Instant,
        other_work: impl Future,
    ) -> anyhow::Result<bool> {
        let reading = async {
            tokio::select! {
                biased;
                outcome = self.stream.read_buf(buffer) => Some(outcome),
                _ = other_work => None,
            }
        };
        let outcome = self.following.within(TICK, reading).flatten();
        Ok(self.account(outcome, waiting_since)?.is_some())
    }

    fn account(&self, outcome: Option<io::Result<usize>>, waiting_since: Instant) -> anyhow::Result<Option<usize>> {
        self.check()?;
        let Some(count) = outcome.transpose()? else {
            ensure!(
                waiting_since.elapsed() < timeout(self.following.server),
                "it is silent for longer than repl-timeout"
            );
            return Ok(None);
        };
        ensure!(count > 0, "it has closed the connection");
        self.following.server.replication.counters.input_bytes.fetch_add(count as u64, Relaxed);
        self.following.update(|replicator| replicator.note_input(count as u64, now()));
        Ok(Some(count))
    }

    fn fill(&mut self, buffer: &mut [u8]) -> anyhow::Result<usize> {
        let waiting_since = Instant::now();
        loop {
            self.show_life()?;
            let outcome = self.following.within(TICK, self.stream.read(buffer));
            if let Some(count) = self.account(outcome, waiting_since)? {
                match self.copy.as_ref().map_or(Ok(()), |copy| copy.push(&buffer[..count])) {
                    Err(cause) if lacks_room(&cause) => self.copy = None,
                    outcome => outcome?,
                }
                return Ok(count);
            }
        }
    }
}

impl Read for Wire<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(buffer).map_err(io::Error::other)
    }
}

/// The next line that is not empty, without its end. A primary sends empty ones while it prepares a snapshot.
pub(super) fn read_line(source: &mut BufReader<Wire>) -> anyhow::Result<Vec<u8>> {
    loop {
        let mut line = Vec::new();
        source.take(MAX_LINE).read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\n").context("its answer is too long")?;
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        if !line.is_empty() {
            return Ok(line.into());
        }
    }
}
