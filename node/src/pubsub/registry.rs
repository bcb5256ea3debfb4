//! Who listens to what.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use slotwise_protocol::glob;
use slotwise_protocol::resp::Reply;

use crate::client::Client;
use crate::server::Server;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

const KINDS: [Kind; 3] = [Kind::Channel, Kind::Pattern, Kind::Shard];

/// The memory of a subscription, beside its name.
const SUBSCRIPTION_OVERHEAD: usize = 200;
/// From this size on, the subscribers of a message share its payload.
const LEAST_SHARED: usize = 1024;

/// One client's subscriptions.
#[derive(Debug, Default)]
pub struct Subscriptions {
    names: [BTreeSet<Arc<[u8]>>; 3],
    name_bytes: usize,
}

impl Subscriptions {
    pub fn of(&self, kind: Kind) -> &BTreeSet<Arc<[u8]>> {
        &self.names[kind as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.names.iter().all(BTreeSet::is_empty)
    }

    /// About what they take here and in the registry.
    pub fn memory(&self) -> usize {
        self.name_bytes + SUBSCRIPTION_OVERHEAD * self.names.iter().map(BTreeSet::len).sum::<usize>()
    }

    /// The number that a confirmation gives: shard channels are counted apart from the rest.
    pub(super) fn count(&self, kind: Kind) -> usize {
        match kind {
            Kind::Shard => self.of(Kind::Shard).len(),
            _ => self.of(Kind::Channel).len() + self.of(Kind::Pattern).len(),
        }
    }
}

type Listeners = HashMap<u64, Arc<Client>>;
type Topics = [HashMap<Arc<[u8]>, Listeners>; 3];

/// Messages are mailed under its lock, so all subscribers get them in one order, and none after unsubscribing. The
/// order of locks is this, then a client's subscriptions, then its status.
#[derive(Debug, Default)]
pub struct PubSub {
    topics: Mutex<Topics>,
    subscriptions: AtomicUsize,
}

impl PubSub {
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.subscriptions.load(Relaxed) == 0
    }

    /// Returns the client's count afterwards.
    pub(super) fn add(&self, client: &Arc<Client>, kind: Kind, name: &[u8]) -> usize {
        let (mut topics, mut own) = (self.topics.lock(), client.subscriptions.lock());
        let entry = topics[kind as usize].entry(name.into());
        if own.names[kind as usize].insert(entry.key().clone()) {
            entry.or_default().insert(client.id, client.clone());
            own.name_bytes += name.len();
            self.subscriptions.fetch_add(1, Relaxed);
        }
        own.count(kind)
    }

    /// Returns the client's count afterwards.
    pub(super) fn remove(&self, client: &Client, kind: Kind, name: &[u8]) -> usize {
        self.unlink(&mut self.topics.lock(), client, kind, name)
    }

    fn unlink(&self, topics: &mut Topics, client: &Client, kind: Kind, name: &[u8]) -> usize {
        let (topics, mut own) = (&mut topics[kind as usize], client.subscriptions.lock());
        if let (true, Some(listeners)) = (own.names[kind as usize].remove(name), topics.get_mut(name)) {
            listeners.remove(&client.id);
            if listeners.is_empty() {
                topics.remove(name);
            }
            own.name_bytes -= name.len();
            self.subscriptions.fetch_sub(1, Relaxed);
        }
        own.count(kind)
    }

    pub(super) fn remove_client(&self, client: &Client) {
        for kind in KINDS {
            let names = client.subscriptions.lock().of(kind).clone();
            names.iter().for_each(|name| _ = self.remove(client, kind, name));
        }
    }

    pub(super) fn close_shard_channels(&self, server: &Server, closes: impl Fn(&[u8]) -> bool) {
        let mut topics = self.topics.lock();
        let closing = topics[Kind::Shard as usize].iter().filter(|(name, _)| closes(name));
        for (name, listeners) in closing.map(|(name, all)| (name.clone(), all.clone())).collect::<Vec<_>>() {
            for client in listeners.values() {
                let left = self.unlink(&mut topics, client, Kind::Shard, &name);
                client.send(server, |mail| confirm(mail, "sunsubscribe", Some(&name), left));
            }
        }
    }

    /// Visits those who get a channel's messages, with the pattern by which they do.
    fn audience(&self, sharded: bool, channel: &[u8], mut visit: impl FnMut(Option<&[u8]>, &Listeners)) {
        if self.is_idle() {
            return;
        }
        let [channels, patterns, shard_channels] = &*self.topics.lock();
        if let Some(listeners) = if sharded { shard_channels } else { channels }.get(channel) {
            visit(None, listeners);
        }
        if !sharded {
            let matching = patterns.iter().filter(|(pattern, _)| glob::matches(pattern, channel));
            matching.for_each(|(pattern, listeners)| visit(Some(pattern), listeners));
        }
    }

    pub(super) fn audience_size(&self, sharded: bool, channel: &[u8]) -> usize {
        let mut size = 0;
        self.audience(sharded, channel, |_, listeners| size += listeners.len());
        size
    }

    /// Mails a message to this node's subscribers.
    pub fn deliver(&self, server: &Server, sharded: bool, channel: &[u8], payload: &[u8]) {
        let shared = OnceCell::new();
        self.audience(sharded, channel, |pattern, listeners| {
            let head: &[&[u8]] = match pattern {
                Some(pattern) => &[b"pmessage", pattern, channel],
                None => &[if sharded { b"smessage" } else { b"message" }, channel],
            };
            for client in listeners.values() {
                client.send(server, |mail| {
                    mail.push(head.len() + 1);
                    head.iter().for_each(|word| mail.bulk(word));
                    if payload.len() < LEAST_SHARED {
                        mail.bulk(payload);
                    } else {
                        mail.lend(shared.get_or_init(|| Bytes::copy_from_slice(payload)).clone());
                    }
                });
            }
        });
    }

    pub(super) fn names(&self, kind: Kind) -> Vec<Arc<[u8]>> {
        self.topics.lock()[kind as usize].keys().cloned().collect()
    }

    /// How many channels or patterns have a subscriber.
    pub fn count(&self, kind: Kind) -> usize {
        self.topics.lock()[kind as usize].len()
    }

    pub(super) fn subscribers(&self, kind: Kind, name: &[u8]) -> usize {
        self.topics.lock()[kind as usize].get(name).map_or(0, Listeners::len)
    }
}

pub(super) fn confirm(reply: &mut Reply, verb: &str, name: Option<&[u8]>, count: usize) {
    reply.push(3);
    reply.bulk(verb);
    reply.bulk_or_null(name);
    reply.count(count);
}
