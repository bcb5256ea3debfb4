//! Client-side caching: telling clients when keys that they may have cached have changed.
//!
//! A read is remembered, and a write takes its key's readers, under the lock of the key's part. So no write slips
//! between a read and its being remembered. The messages go out when the writing command has ended.

mod commands;
mod readers;
mod tracker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::RwLock;
use slotwise_commands::Args;
use slotwise_commands::spec::{Flags, KeyUse};
use slotwise_protocol::Slot;

pub use self::commands::commands;
use self::readers::{Ids, Readers};
pub use self::tracker::{Mode, Tracker};
use crate::admin::client::Replies;
use crate::call::Call;
use crate::client::Session;
use crate::server::Server;
use crate::table::{Handler, Row};

#[derive(Debug, Default)]
pub struct Tracking {
    /// How many clients track. It is all that a write looks at while none does.
    clients: AtomicUsize,
    prefixes: AtomicUsize,
    trackers: RwLock<Trackers>,
    readers: Readers,
}

#[derive(Debug, Default)]
struct Trackers {
    by_id: HashMap<u64, Arc<Tracker>>,
    by_prefix: BTreeMap<Vec<u8>, Vec<Arc<Tracker>>>,
}

/// A session's part in tracking, as a reader and as a writer.
#[derive(Debug, Default)]
pub struct SessionTracking {
    pub tracker: Option<Arc<Tracker>>,
    /// `CLIENT CACHING` has made an exception of the next command, or transaction.
    excepted: bool,
    changes: Vec<Change>,
    flushed: bool,
}

#[derive(Debug)]
struct Change {
    key: Box<[u8]>,
    readers: Ids,
    /// Whether the session asked for it, and so knows of it.
    is_own: bool,
}

impl Tracking {
    pub fn client_count(&self) -> usize {
        self.clients.load(Relaxed)
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.load(Relaxed)
    }

    pub fn key_count(&self) -> usize {
        self.readers.key_count()
    }

    /// The pairs of a key and a reader.
    pub fn item_count(&self) -> usize {
        self.readers.item_count()
    }

    pub fn tracker(&self, client: u64) -> Option<Arc<Tracker>> {
        self.trackers.read().by_id.get(&client).cloned()
    }

    /// Starts, changes or ends a client's tracking.
    fn replace(&self, client: u64, new: Option<&Arc<Tracker>>) {
        let Trackers { by_id, by_prefix } = &mut *self.trackers.write();
        for prefix in by_id.remove(&client).iter().flat_map(|old| &old.prefixes) {
            let listeners = by_prefix.entry(prefix.clone()).or_default();
            listeners.retain(|tracker| tracker.client.id != client);
            if listeners.is_empty() {
                by_prefix.remove(prefix);
            }
        }
        if let Some(new) = new {
            new.prefixes.iter().for_each(|prefix| by_prefix.entry(prefix.clone()).or_default().push(new.clone()));
            by_id.insert(client, new.clone());
        }
        self.clients.store(by_id.len(), Relaxed);
        self.prefixes.store(by_prefix.len(), Relaxed);
        if by_id.is_empty() {
            self.readers.clear();
        }
    }

    /// Tells every client to forget all that it has cached. Call it once the data is gone or replaced.
    fn invalidate_all(&self, server: &Server) {
        self.trackers.read().by_id.values().for_each(|tracker| tracker.invalidate(server, None));
    }

    /// Invalidates the keys of slots that this node's shard has lost. Deleting the slots' keys is not enough: a client
    /// may have cached that a key does not exist, and only the new owner hears when it is made.
    pub fn invalidate_slots(&self, server: &Server, is_lost: impl Fn(Slot) -> bool) {
        for (key, readers) in self.readers.take_where(|key| is_lost(Slot::of_key(key))) {
            self.trackers.read().tell_readers(server, &Change { key, readers, is_own: false }, 0);
        }
    }

    /// Invalidates keys at random until no more than `tracking-table-max-keys` are remembered.
    pub fn trim(&self, server: &Server, most: usize) {
        while let Some((key, readers)) =
            (most > 0 && self.key_count() > most).then(|| self.readers.take_any()).flatten()
        {
            self.trackers.read().tell_readers(server, &Change { key, readers, is_own: false }, 0);
        }
    }
}

impl Trackers {
    fn tell_readers(&self, server: &Server, change: &Change, writer: u64) {
        let trackers = change.readers.iter().filter_map(|id| self.by_id.get(id));
        for tracker in trackers.filter(|tracker| tracker.mode != Mode::Broadcast && tracker.wants(change, writer)) {
            tracker.invalidate(server, Some(&[&change.key]));
        }
    }

    /// Each client gets one message for each of its prefixes.
    fn broadcast(&self, server: &Server, changes: &[Change], writer: u64) {
        for (prefix, trackers) in &self.by_prefix {
            let matching: Vec<_> = changes.iter().filter(|change| change.key.starts_with(prefix)).collect();
            for tracker in trackers.iter().filter(|_| !matching.is_empty()) {
                let wanted = matching.iter().filter(|change| tracker.wants(change, writer));
                let mut keys: Vec<_> = wanted.map(|change| &*change.key).collect();
                keys.sort_unstable();
                keys.dedup();
                if !keys.is_empty() {
                    tracker.invalidate(server, Some(&keys));
                }
            }
        }
    }
}

impl SessionTracking {
    /// A key has changed. Its part is locked.
    #[inline]
    pub fn modified(&mut self, tracking: &Tracking, key: &[u8]) {
        if tracking.client_count() > 0 {
            let readers = tracking.readers.take(key);
            if !readers.is_empty() || tracking.prefix_count() > 0 {
                self.changes.push(Change { key: key.into(), readers, is_own: true });
            }
        }
    }

    /// The change just reported, if it was to this key, was an expiry or an eviction: `NOLOOP` does not hide it.
    pub fn disown(&mut self, key: &[u8]) {
        self.changes.last_mut().into_iter().filter(|last| *last.key == *key).for_each(|last| last.is_own = false);
    }

    /// Whole databases are about to be emptied or swapped.
    pub fn flushing(&mut self, tracking: &Tracking) {
        tracking.readers.clear();
        self.flushed = true;
    }

    /// How many changes wait to be told.
    #[inline]
    pub fn change_count(&self) -> usize {
        self.changes.len()
    }

    #[inline]
    pub fn is_concerned(&self) -> bool {
        self.tracker.is_some() || !self.changes.is_empty() || self.flushed
    }
}

impl Session {
    pub fn stop_tracking(&mut self) {
        self.tracking.excepted = false;
        if self.tracking.tracker.take().is_some() {
            self.server.tracking.replace(self.client.id, None);
        }
    }
}

impl Call<'_> {
    /// Remembers the keys of a command that a tracking client has run. Their parts are still locked.
    pub(crate) fn track(&mut self, row: &Row, args: &Args) {
        let own = &mut self.session.tracking;
        let remembers = own.tracker.as_ref().is_some_and(|tracker| tracker.mode.remembers(own.excepted));
        // A script's keys count only as it reads them.
        let reads = row.spec.flags.contains(Flags::READONLY) && !row.spec.flags.contains(Flags::SCRIPTED);
        if remembers && reads {
            row.spec.each_key(args, |at, usage| {
                if !usage.contains(KeyUse::NOT_KEY) {
                    self.server.tracking.readers.add(args[at], self.session.client.id);
                }
            });
        }
        let is_about_client = matches!(row.handler, Handler::Server(_)) && row.spec.name.starts_with("client|");
        own.excepted &= self.nested || self.session.transaction.is_some() || is_about_client;
    }

    /// Sends the invalidations of the command that has ended. The changes after the first `own` were made for clients
    /// that were blocked.
    pub(crate) fn invalidate(&mut self, own: usize) {
        let (server, writer) = (self.server, self.session.client.id);
        let mut changes = std::mem::take(&mut self.session.tracking.changes);
        if !changes.is_empty() {
            changes.iter_mut().skip(own).for_each(|change| change.is_own = false);
            let trackers = server.tracking.trackers.read();
            changes.iter().for_each(|change| trackers.tell_readers(server, change, writer));
            trackers.broadcast(server, &changes, writer);
        }
        if std::mem::take(&mut self.session.tracking.flushed) {
            server.tracking.invalidate_all(server);
        }
        server.tracking.trim(server, self.live.config.tracking_table_max_keys);
        // Under `CLIENT REPLY OFF` all that the command adds is taken back, so the mail waits for the end of the batch.
        if self.session.replies == Replies::On {
            self.session.client.collect_mail(self.reply);
        }
    }
}
