//! A follower's connection: the stream goes out, and acknowledgements come in.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use slotwise_commands::Args;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::{Limits, encode_request};
use slotwise_replication::{Answer, Offset, Reader};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tracing::info;

use super::{Follower, FollowerGuard, HandshakeState, announce, full_sync};
use crate::client::Session;
use crate::clock;
use crate::net::{Input, Stream};
use crate::replication::spool::PIECE;
use crate::replication::{now, timeout};
use crate::server::Server;

/// How long `repl-disable-tcp-nodelay` lets small writes gather.
const GATHERING: Duration = Duration::from_millis(40);
pub(super) const DISMISSED: &str = "it was closed by this node";

pub(super) enum Start {
    Resume(Answer, Reader),
    Full { handshake: HandshakeState, is_psync: bool },
}

/// The sending half of the connection.
pub(super) struct Outlet {
    pub server: &'static Server,
    pub follower: Arc<Follower>,
    /// The one buffer for all that is sent from a spool or the log.
    pub piece: Vec<u8>,
    socket: WriteHalf<Stream>,
}

pub(super) async fn run(guard: FollowerGuard, start: Start, session: Session, stream: Stream, unread: Vec<u8>) {
    let (server, follower) = (guard.server, &guard.follower);
    session.client.status().suspended = false;
    announce(server);
    let (reading, socket) = tokio::io::split(stream);
    let mut outlet = Outlet { server, follower: follower.clone(), piece: Vec::with_capacity(PIECE), socket };
    let outcome = tokio::select! {
        biased;
        () = follower.client.killed() => Err(anyhow!(DISMISSED)),
        outcome = listen(server, follower, reading, Input::new(unread)) => outcome,
        outcome = outlet.serve(start) => outcome,
    };
    if let Err(cause) = outcome {
        info!("Connection with replica {follower} lost: {cause:#}");
    }
}

impl Outlet {
    async fn serve(&mut self, start: Start) -> anyhow::Result<()> {
        let reader = match start {
            Start::Resume(answer, reader) => self.send(format!("{answer}\r\n").as_bytes()).await.map(|()| Some(reader)),
            Start::Full { handshake, is_psync } => full_sync::run(self, &handshake, is_psync).await,
        };
        match reader? {
            Some(reader) => self.stream(reader).await,
            None => Ok(self.socket.shutdown().await?),
        }
    }

    async fn stream(&mut self, mut reader: Reader) -> anyhow::Result<()> {
        let (server, mut piece) = (self.server, std::mem::take(&mut self.piece));
        // The log's end is the end of a command, which is where news of the commit offset fits in.
        let (mut stop, mut told) = (Offset(0), None);
        loop {
            let grown = server.replication.log_grew.notified();
            let is_latest = reader.position() >= stop;
            if is_latest {
                stop = server.log.end();
            }
            piece.clear();
            self.follower.read_log_until(server, &mut reader, stop, &mut piece).context(DISMISSED)?;
            let has_all = piece.len() < PIECE && (is_latest || reader.position() < stop);
            if self.follower.node.is_some() && reader.position() == stop {
                let commit = server.replication.gate.for_follower(server, stop);
                if told.replace(commit) != Some(commit) {
                    encode_request(&mut piece, &["REPLCONF", "COMMIT", &commit.to_string()]);
                }
            }
            self.send(&piece).await?;
            if has_all {
                grown.await;
                if server.live().config.repl_disable_tcp_nodelay {
                    tokio::time::sleep(GATHERING).await;
                }
            }
            // The thread's clients go first, so that one packet carries the writes of them all.
            tokio::task::yield_now().await;
        }
    }

    /// Fails if the follower takes nothing for `repl-timeout`.
    pub async fn send(&mut self, mut bytes: &[u8]) -> anyhow::Result<()> {
        loop {
            let step = async {
                match bytes {
                    [] => self.socket.flush().await.map(|()| None),
                    _ => self.socket.write(bytes).await.map(Some),
                }
            };
            match tokio::time::timeout(timeout(self.server), step).await {
                Ok(count) => {
                    let Some(count) = count? else { return Ok(()) };
                    ensure!(count > 0, "it takes no more");
                    self.server.replication.counters.output_bytes.fetch_add(count as u64, Relaxed);
                    bytes = &bytes[count..];
                }
                // On a slow link the kernel reports room only once much of its buffer is sent.
                Err(_) if self.follower.heard_at.lock().elapsed() < timeout(self.server) => {}
                Err(_) => bail!("it has taken nothing for longer than repl-timeout"),
            }
        }
    }
}

/// Takes acknowledgements, and passes over everything else.
async fn listen(
    server: &Server,
    follower: &Follower,
    mut socket: ReadHalf<Stream>,
    mut input: Input,
) -> anyhow::Result<()> {
    loop {
        let mut report = None;
        // A follower's few commands are as small as those of a client that has not logged in.
        while input.parse(Limits::Unauthenticated, usize::MAX)? {
            input.consume(|requests| requests.map(|(args, _)| report = parse_report(args).or(report)).count());
        }
        if let Some((applied, [synced, held])) = report {
            let sent = Offset(follower.taken.load(Relaxed));
            follower.progress.lock().record(applied, synced, held, sent, now());
            announce(server);
        }
        ensure!(socket.read_buf(input.room()).await? > 0, "it has closed the connection");
        *follower.heard_at.lock() = Instant::now();
        follower.client.status().last_active = clock::now();
    }
}

/// The offsets of `REPLCONF ACK applied [FACK synced] [HELD held]`.
fn parse_report(args: &Args) -> Option<(Offset, [Option<Offset>; 2])> {
    let ([name], pairs) = args.split_first_chunk()?;
    let value = |option: &[u8]| {
        let pair = pairs.chunks_exact(2).find(|pair| pair[0].eq_ignore_ascii_case(option))?;
        parse_integer(pair[1])?.try_into().ok().map(Offset)
    };
    name.eq_ignore_ascii_case(b"replconf").then(|| Some((value(b"ack")?, [value(b"fack"), value(b"held")])))?
}
