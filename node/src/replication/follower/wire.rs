//! The connection to the primary, as blocking calls that end when it is silent or no longer wanted.

use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use slotwise_config::{Address, Config};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, lookup_host};

use super::Term;
use crate::client::{Client, Ends};
use crate::net::{self, Stream};
use crate::replication::spool::Spool;
use crate::replication::{Link, timeout};

/// How often a wait looks up from the socket.
pub(super) const TICK: Duration = Duration::from_millis(100);
/// How often the primary is shown that we are alive.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
/// A name may soon lead to another address, so a silent one is not waited for long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_LINE: u64 = 4096;

pub(super) struct Wire<'r> {
    pub term: Term<'r>,
    pub ends: Ends,
    pub descriptor: i32,
    /// Whether a full sync is under way, during which nothing but line ends may be sent.
    pub is_syncing: bool,
    /// It gets all that is read.
    pub copy: Option<Arc<Spool>>,
    /// The link as `CLIENT LIST` and `CLIENT KILL` know it, once it is up.
    pub client: Option<Arc<Client>>,
    pub spoke_at: Instant,
    stream: Stream,
}

impl<'r> Wire<'r> {
    pub fn connect(term: Term<'r>, address: &Address) -> anyhow::Result<Self> {
        let config = &term.server.live().config;
        let found = term.within(CONNECT_TIMEOUT, lookup_host((address.host.as_str(), address.port)));
        let mut outcome = Err(anyhow!("its name has no address"));
        for peer in found.context("its name is not resolved in time")?.context("its name cannot be resolved")? {
            let attempt = term.within(CONNECT_TIMEOUT, dial(config, peer));
            outcome = attempt.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())).context("cannot connect");
            if outcome.is_ok() || !term.is_current() {
                break;
            }
        }
        let socket = outcome?;
        let ends = Ends { peer: socket.peer_addr()?, local: socket.local_addr()? };
        let (descriptor, stream, spoke_at) = (socket.as_raw_fd(), Box::new(socket), Instant::now());
        Ok(Self { term, ends, descriptor, is_syncing: false, copy: None, client: None, spoke_at, stream })
    }

    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.client.as_ref().is_some_and(|client| client.is_killed()), "it was closed by this node");
        self.term.check()
    }

    pub fn send(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let sending = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        let sent = self.term.within(timeout(self.term.server), sending);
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
        let outcome = self.term.within(TICK, reading).flatten();
        Ok(self.account(outcome, waiting_since)?.is_some())
    }

    fn account(&self, outcome: Option<io::Result<usize>>, waiting_since: Instant) -> anyhow::Result<Option<usize>> {
        self.check()?;
        let Some(count) = outcome.transpose()? else {
            ensure!(waiting_since.elapsed() < timeout(self.term.server), "it is silent for longer than repl-timeout");
            return Ok(None);
        };
        ensure!(count > 0, "it has closed the connection");
        self.term.server.replication.counters.input_bytes.fetch_add(count as u64, Relaxed);
        self.term.update(|upstream| {
            upstream.heard_at = Instant::now();
            if let Link::Syncing { received, .. } = &mut upstream.link {
                *received += count as u64;
            }
        });
        Ok(Some(count))
    }

    fn fill(&mut self, buffer: &mut [u8]) -> anyhow::Result<usize> {
        let waiting_since = Instant::now();
        loop {
            self.show_life()?;
            let outcome = self.term.within(TICK, self.stream.read(buffer));
            if let Some(count) = self.account(outcome, waiting_since)? {
                self.copy.iter().try_for_each(|copy| copy.push(&buffer[..count]))?;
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

async fn dial(config: &Config, peer: SocketAddr) -> io::Result<TcpStream> {
    let socket = if peer.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = &config.bind_source_addr {
        let invalid = |_| io::Error::other(format!("bind-source-addr '{source}' is not an IP address"));
        socket.bind(SocketAddr::new(source.parse::<IpAddr>().map_err(invalid)?, 0))?;
    }
    let socket = socket.connect(peer).await?;
    socket.set_nodelay(true)?;
    net::keep_alive((&socket).into(), config)?;
    Ok(socket)
}
