//! Telling the server what a command did.

use std::sync::Arc;

use slotwise_protocol::{Slot, SlotSet};
use slotwise_store::{Access, DbIndex, SharedString};

use super::Expiry;
use super::Keyspace;
use crate::{Args, Result};

const MAX_PROPAGATED_ITEMS: usize = 1024;

/// The classes of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Expired,
    Evicted,
    Miss,
    New,
}

/// Hears of effects while the keys' parts are still locked.
pub trait Observer {
    /// The key's value or deadline changed, or the key came or went.
    fn modified(&mut self, db: DbIndex, key: &[u8]);

    /// Those who wait for the key should look again, though to its watchers it has not changed.
    fn wake(&mut self, _db: DbIndex, _key: &[u8]) {}

    /// A keyspace event.
    fn notify(&mut self, db: DbIndex, class: Class, event: &str, key: &[u8]);

    /// A command for the AOF and the followers.
    fn propagate(&mut self, db: DbIndex, args: &Args);

    /// Whether the command may take this much more memory.
    fn grant_memory(&mut self, _bytes: usize) -> bool {
        true
    }

    /// The same for the copy of a value that something else still holds. That may let go instead.
    fn grant_copy(&mut self, _bytes: usize) -> bool {
        true
    }

    /// The argument as a string that the store can keep with no copy, if it has come as one.
    fn share_argument(&self, _argument: &[u8]) -> Option<SharedString> {
        None
    }

    /// The slots whose keys the commands on a whole database pass over, if there are any.
    fn hidden_slots(&self) -> Option<Arc<SlotSet>> {
        None
    }

    /// Whether a move has paused some of the slots.
    fn has_paused_slots(&self) -> bool {
        false
    }

    /// Whether a command may use keys of several slots, though the node is in a cluster.
    fn has_every_slot(&self) -> bool {
        false
    }

    /// Whether `SCAN` is a part of a gateway's walk through the cluster.
    fn scans_cluster(&self) -> bool {
        false
    }

    /// Whether the slot's keys are all here. Its part is locked.
    fn serves(&self, _slot: Slot) -> bool {
        true
    }

    /// One database, or all, is about to be emptied. The access spans.
    fn flushing(&mut self, access: &mut Access, only: Option<DbIndex>);

    /// Two databases are about to trade places. The access spans.
    fn swapping(&mut self, access: &mut Access, a: DbIndex, b: DbIndex);
}

impl Keyspace<'_, '_> {
    /// Refuses a command that may give hash fields deadlines, if some follower could not replay that.
    pub fn admit_field_deadlines(&self, command: &[u8]) -> Result {
        if self.settings.field_deadlines || self.expiry == Expiry::Ignore {
            return Ok(());
        }
        let name = crate::args::shown(command).to_uppercase();
        Err(format!("ERR {name} is refused while cluster-adopting is yes: the old nodes have no deadlines of fields")
            .into())
    }

    /// Reports a change to a key, with its event. Every change must be reported. If it left the key empty, the event
    /// `del` follows.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: Class, event: &str) {
        self.modified(key);
        self.notify(key, class, event);
        if self.emptied && !self.exists(key) {
            self.notify(key, Class::Generic, "del");
        }
    }

    /// As `changed`, for a change to this many elements. If there are none, nothing is reported.
    #[inline]
    pub fn changed_many(&mut self, key: &[u8], class: Class, event: &str, count: usize) {
        if let Some(others) = count.checked_sub(1) {
            self.count_changes(others);
            self.changed(key, class, event);
        }
    }

    /// Reports a change that has no event.
    #[inline]
    pub fn modified(&mut self, key: &[u8]) {
        self.tally.changes += 1;
        self.observer.modified(self.db, key);
    }

    /// Counts changes towards the `save` rules, and has the command propagated, without touching a key's watchers.
    #[inline]
    pub fn count_changes(&mut self, changes: usize) {
        self.tally.changes += changes as u64;
    }

    #[inline]
    pub fn notify(&mut self, key: &[u8], class: Class, event: &str) {
        self.observer.notify(self.db, class, event, key);
    }

    /// Propagates this in place of the request. Several make a transaction.
    ///
    /// Call it after the last lookup of the key: a lookup logs what it finds expired, and that would undo this.
    #[inline]
    pub fn propagate(&mut self, args: &Args) {
        self.propagated = true;
        self.observer.propagate(self.db, args);
    }

    /// Propagates `command key item...`, in as many commands as it takes to keep each short.
    pub fn propagate_each(&mut self, command: &[u8], key: &[u8], items: &[impl AsRef<[u8]>]) {
        for items in items.chunks(MAX_PROPAGATED_ITEMS) {
            let request: Vec<_> = [command, key].into_iter().chain(items.iter().map(AsRef::as_ref)).collect();
            self.propagate(&request);
        }
    }

    /// Propagates nothing but what `propagate` is given.
    pub fn withhold_request(&mut self) {
        self.propagated = true;
    }
}
