//! The set of connections, with a bounded queue for each, and the name lookups under way.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use slotwise_cluster::message::Message;
use slotwise_cluster::{LinkId, LinkUsage, codec};
use slotwise_protocol::NodeId;
use slotwise_tls::{Current, handshake_refusal};
use tokio::net::{TcpListener, lookup_host};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tracing::{debug, warn};

use crate::Options;
use crate::keyring::Keyring;
use crate::link::{Event, Link, Origin};

/// Two for each node of the largest cluster, and some for strangers.
const MAX_LINKS: usize = 10_000;
/// What may wait on a link unless `cluster-link-sendbuf-limit` is set. Links share a broadcast's bytes.
const DEFAULT_LINK_LIMIT: usize = 64 << 20;
/// What may wait on a link even when memory is short.
const ALWAYS_QUEUED: usize = 1 << 20;
/// Each lookup takes a thread for as long as the resolver does.
const MAX_LOOKUPS: usize = 16;
/// How long to wait after a failed accept, which usually means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// A peer that is shut out tries again many times a second, so the log hears of one only this often.
const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);

struct Queue {
    packets: mpsc::UnboundedSender<Bytes>,
    queued: Arc<AtomicUsize>,
    task: AbortHandle,
    /// The other end's address, for the log.
    peer: String,
}

pub struct Links {
    events: mpsc::Sender<Event>,
    queues: BTreeMap<LinkId, Queue>,
    lookups: BTreeSet<NodeId>,
    may_grow: Option<fn(usize) -> bool>,
    overflows: u64,
    keyring: watch::Sender<Keyring>,
    tls: Option<Current>,
    complain_at: Instant,
}

impl Links {
    pub fn new(
        listeners: Vec<std::net::TcpListener>,
        options: &Options,
        events: mpsc::Sender<Event>,
    ) -> io::Result<Self> {
        for listener in listeners {
            listener.set_nonblocking(true)?;
            tokio::spawn(accept(TcpListener::from_std(listener)?, events.clone()));
        }
        let mut keyring = Keyring::new(options.secret.clone());
        keyring.is_open = options.is_open;
        let (keyring, complain_at) = (watch::Sender::new(keyring), Instant::now());
        let tls = options.tls.clone();
        Ok(Self {
            events,
            queues: BTreeMap::new(),
            lookups: BTreeSet::new(),
            overflows: 0,
            may_grow: options.may_grow,
            keyring,
            tls,
            complain_at,
        })
    }

    pub fn set_admission(&self, Options { secret, is_open, .. }: &Options) {
        self.keyring
            .send_if_modified(|ring| ring.set(secret) | (std::mem::replace(&mut ring.is_open, *is_open) != *is_open));
    }

    pub fn has_room(&self) -> bool {
        self.queues.len() < MAX_LINKS
    }

    pub fn open(&mut self, id: LinkId, peer: String, origin: Origin) {
        let (sender, packets) = mpsc::unbounded_channel();
        let queued = Arc::<AtomicUsize>::default();
        let (events, keyring) = (self.events.clone(), self.keyring.subscribe());
        let link = Link {
            id,
            events,
            keyring,
            tls: self.tls.clone(),
            queued: queued.clone(),
            is_native: false.into(),
            may_grow: self.may_grow,
        };
        let task = tokio::spawn(link.run(origin, packets)).abort_handle();
        self.queues.insert(id, Queue { packets: sender, queued, task, peer });
    }

    /// A link has ended by itself.
    pub fn ended(&mut self, id: LinkId, cause: &io::Error) {
        let Some(Queue { peer, .. }) = self.queues.remove(&id) else { return };
        let is_amiss = matches!(cause.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidData);
        if is_amiss {
            self.log_refusal(&peer, &handshake_refusal(cause).unwrap_or_else(|| cause.to_string()));
        } else {
            debug!("The bus link with {peer} has ended: {cause}");
        }
    }

    pub fn log_refusal(&mut self, peer: &str, cause: &str) {
        if Instant::now() >= self.complain_at {
            self.complain_at = Instant::now() + COMPLAINT_PERIOD;
            warn!("Refusing a bus link with {peer}: {cause}");
        } else {
            debug!("Refusing a bus link with {peer}: {cause}");
        }
    }

    /// Whether a link may have to show a certificate or to know `cluster-secret`.
    pub fn authenticates(&self) -> bool {
        self.tls.is_some() || self.keyring.borrow().secrets().next().is_some()
    }

    pub fn close(&mut self, id: LinkId) {
        if let Some(queue) = self.queues.remove(&id) {
            queue.task.abort();
        }
    }

    pub fn all(&self) -> Vec<LinkId> {
        self.queues.keys().copied().collect()
    }

    /// Queues the message on each link, and returns those that were closed because too much waited already.
    pub fn send(&mut self, mut links: Vec<LinkId>, message: &Message, options: &crate::Options) -> Vec<LinkId> {
        let packet = Bytes::from(codec::encode(message));
        links.retain(|id| {
            let Some(queue) = self.queues.get(id) else { return false };
            let queued = queue.queued.fetch_add(packet.len(), Relaxed);
            let lacks_memory = queued > ALWAYS_QUEUED && options.may_grow.is_some_and(|may_grow| !may_grow(0));
            let is_full = lacks_memory || queued > options.link_limit.unwrap_or(DEFAULT_LINK_LIMIT);
            if is_full {
                warn!("Closing a bus link whose peer does not keep up: see cluster-link-sendbuf-limit");
                self.overflows += 1;
                self.close(*id);
            } else {
                _ = queue.packets.send(packet.clone());
            }
            is_full
        });
        links
    }

    pub fn look_up(&mut self, node: NodeId, hostname: String) {
        if self.lookups.len() < MAX_LOOKUPS && self.lookups.insert(node) {
            let events = self.events.clone();
            tokio::spawn(async move {
                let ips = lookup_host((hostname, 0)).await.into_iter().flatten().map(|found| found.ip()).collect();
                _ = events.send(Event::Resolved(node, ips)).await;
            });
        }
    }

    pub fn looked_up(&mut self, node: NodeId) {
        self.lookups.remove(&node);
    }
}

impl LinkUsage for Links {
    fn queued(&self, link: LinkId) -> usize {
        self.queues.get(&link).map_or(0, |queue| queue.queued.load(Relaxed))
    }

    fn overflows(&self) -> u64 {
        self.overflows
    }
}

async fn accept(listener: TcpListener, events: mpsc::Sender<Event>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = events.send(Event::Accepted(stream)).await,
            Err(error) => {
                warn!("Error accepting a bus link: {error}");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}
