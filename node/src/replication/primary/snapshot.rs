//! The thread that takes snapshots for full syncs. Followers that ask at about the same time share one.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use slotwise_persistence::rdb::{Dialect, Image, WriteOptions, Writer};
use slotwise_replication::{Reader, ReplicationId};
use tokio::sync::{oneshot, watch};
use tracing::warn;

use super::Follower;
use crate::memory;
use crate::persistence::image;
use crate::replication::role;
use crate::replication::spool::{Appetite, PIECE, Spool};
use crate::server::Server;

/// With less memory in use, a second snapshot is cheaper than waiting for more followers.
const WORTH_SHARING: u64 = 256 << 20;
const RETRY: Duration = Duration::from_millis(100);
/// With no disk to spool to, a follower that takes nothing may hold up writers for this long.
const MAX_STALL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    All(Dialect),
    NoKeys { functions: bool },
}

#[derive(Default)]
pub(in crate::replication) struct Requests {
    waiting: Mutex<Vec<Request>>,
    added: Condvar,
}

struct Request {
    follower: Arc<Follower>,
    content: Content,
    /// Whether the follower takes the data while it is being written.
    is_streamed: bool,
    since: Instant,
    reply: oneshot::Sender<Started>,
}

pub(super) struct Started {
    pub id: ReplicationId,
    /// It stands at the instant of the snapshot.
    pub reader: Reader,
    pub data: Arc<Spool>,
    /// It closes early if the snapshot fails.
    pub written: watch::Receiver<Written>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Written {
    pub bytes: u64,
    pub is_whole: bool,
}

impl Requests {
    pub(super) fn add(
        &self,
        follower: Arc<Follower>,
        content: Content,
        is_streamed: bool,
    ) -> oneshot::Receiver<Started> {
        let (reply, started) = oneshot::channel();
        self.waiting.lock().push(Request { follower, content, is_streamed, since: Instant::now(), reply });
        self.added.notify_one();
        started
    }

    /// Waits for the next requests that one snapshot can serve.
    fn next_group(&self, server: &Server) -> Vec<Request> {
        let mut waiting = self.waiting.lock();
        loop {
            waiting.retain(|request| !request.follower.client.is_killed());
            let Some(&Request { content, is_streamed, since, .. }) = waiting.first() else {
                self.added.wait(&mut waiting);
                continue;
            };
            let config = &server.live().config;
            let is_full = (1..=waiting.len()).contains(&config.repl_diskless_sync_max_replicas);
            let is_due = since.elapsed().as_secs() >= config.repl_diskless_sync_delay;
            if is_full || is_due || !is_streamed || memory::used() < WORTH_SHARING {
                return waiting.extract_if(.., |request| request.content == content).collect();
            }
            self.added.wait_for(&mut waiting, RETRY);
        }
    }
}

pub(in crate::replication) fn serve_snapshots(server: &'static Server) {
    loop {
        let group = server.replication.requests.next_group(server);
        let (content, mut sinks) = (group[0].content, Sinks { server, sinks: Vec::new() });
        let Some(image) = begin(server, group, &mut sinks.sinks) else { continue };
        match write(server, image, content, &mut sinks) {
            Ok(()) => sinks.sinks.iter().for_each(|sink| sink.written.send_modify(|written| written.is_whole = true)),
            Err(cause) => warn!("The snapshot for a full sync was given up: {cause}"),
        }
    }
}

/// Returns `None` if all the followers have gone.
fn begin(server: &'static Server, mut group: Vec<Request>, sinks: &mut Vec<Sink>) -> Option<Image> {
    let mut access = server.store.access();
    let image = loop {
        access.lock_all();
        // Whoever replaces the data or the history dismisses the followers under these locks.
        group.retain(|request| !request.follower.client.is_killed());
        group.first()?;
        role::start_log(server);
        if let Ok(image) = image::capture(server, &mut access) {
            break image;
        }
        access.release();
        std::thread::sleep(RETRY);
    };
    let id = server.replication.state.lock().replicator.history().id();
    for Request { follower, is_streamed, reply, .. } in group {
        let reader = server.log.reader(server.log.end()).expect("the log has its own end");
        let data = Arc::new(Spool::new(&server.persistence.volume, Appetite::Modest));
        let (written, watcher) = watch::channel(Written::default());
        _ = reply.send(Started { id, reader, data: data.clone(), written: watcher });
        sinks.push(Sink { follower, is_streamed, data, written });
    }
    Some(image)
}

fn write(server: &Server, image: Image, content: Content, sinks: &mut Sinks) -> io::Result<()> {
    let options = image::write_options(server);
    match content {
        Content::All(dialect) => {
            let followers: Vec<_> = sinks.sinks.iter().map(|sink| sink.follower.clone()).collect();
            let is_wanted = || followers.iter().any(|follower| !follower.client.is_killed());
            image.write(
                sinks,
                &WriteOptions { dialect, ..options },
                &mut image::pacer(&server.live().config, is_wanted),
            )
        }
        Content::NoKeys { functions } => {
            let mut writer = Writer::new(sinks, false, &options);
            image.functions.iter().filter(|_| functions).try_for_each(|source| writer.function(source))?;
            writer.finish()
        }
    }
}

struct Sinks<'s> {
    server: &'s Server,
    sinks: Vec<Sink>,
}

struct Sink {
    follower: Arc<Follower>,
    is_streamed: bool,
    data: Arc<Spool>,
    written: watch::Sender<Written>,
}

impl Sink {
    /// Without a disk it goes at the follower's pace, and writers may then have to as well.
    fn put(&self, server: &Server, bytes: &[u8]) -> io::Result<()> {
        let mut writers_ran = Instant::now();
        while let Err(cause) = self.data.push(bytes) {
            if !server.store.delays_writers() {
                writers_ran = Instant::now();
            }
            if !self.is_streamed || self.follower.client.is_killed() || writers_ran.elapsed() > MAX_STALL {
                return Err(cause);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        self.written.send_modify(|written| written.bytes += bytes.len() as u64);
        Ok(())
    }
}

impl Write for Sinks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        self.sinks.retain(|sink| {
            if let Err(cause) = sink.put(self.server, piece) {
                warn!("The full sync of the replica {} has failed: {cause}", sink.follower);
                sink.follower.client.kill();
            }
            !sink.follower.client.is_killed()
        });
        if self.sinks.is_empty() { Err(io::Error::other("no replica is left")) } else { Ok(piece.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
