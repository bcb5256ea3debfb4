//! Lookups. None of them sees an expired key.

use slotwise_store::types::Hash;
use slotwise_store::{Data, Entry, Key, Millis, Ref, reaper};

use super::{Class, Expiry, Keyspace};
use crate::{Error, Result};

impl Keyspace<'_, '_> {
    /// The key's entry. It counts as a use, and in a command that is no write as a hit or a miss.
    #[inline]
    pub fn entry(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up(key, self.touches)
    }

    /// As `entry`, but it is no use of the key.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        self.look_up(key, false)
    }

    /// It counts as nothing.
    pub fn exists(&mut self, key: &[u8]) -> bool {
        self.glance(key).is_some()
    }

    /// The key's entry. It counts as nothing.
    #[inline]
    pub fn glance(&mut self, key: &[u8]) -> Option<&Entry> {
        let key = self.live_key(key)?;
        self.access.part(key.slot).db(self.db)?.get(key)
    }

    #[inline]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.entry(key).map(|entry| entry.string().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The key's value. Drop it before changing the key, or the value is copied.
    #[inline]
    pub fn read<T: Data>(&mut self, key: &[u8]) -> Result<Option<Ref<T>>> {
        self.entry(key).map(|entry| entry.read().ok_or(Error::WRONG_TYPE)).transpose()
    }

    /// The time that deadlines are held against, as by `Hash::at`. In a replay it is before them all.
    #[inline]
    pub fn expiry_time(&self) -> Millis {
        if self.expiry == Expiry::Ignore { Millis::MIN } else { self.now }
    }

    /// Whether something with this deadline is gone.
    #[inline]
    pub fn is_past(&self, deadline: Millis) -> bool {
        deadline < self.now && self.expiry != Expiry::Ignore
    }

    /// Whether setting this deadline deletes at once.
    #[inline]
    pub fn is_due(&self, deadline: Millis) -> bool {
        deadline <= self.now && self.expiry == Expiry::Drop
    }

    /// Whether an entry that was found by walking a table may be shown.
    pub fn liveness(&self) -> impl Fn(&Entry) -> bool + use<> {
        let now = self.expiry_time();
        move |entry| {
            let has_live_field = || entry.read::<Hash>().is_some_and(|hash| !hash.at(now).is_empty());
            entry.deadline().is_none_or(|deadline| deadline >= now)
                && (entry.inner_deadline().is_none() || has_live_field())
        }
    }

    #[inline(always)]
    fn look_up(&mut self, bytes: &[u8], touch: bool) -> Option<&Entry> {
        let entry = self.live_key(bytes).and_then(|key| {
            let db = self.access.part(key.slot).db_mut(self.db)?;
            if touch { db.touch(key, self.settings.usage, self.now) } else { db.get(key) }
        });
        match entry {
            _ if self.writing => {}
            Some(_) => self.tally.hits += 1,
            None => {
                self.tally.misses += 1;
                self.observer.notify(self.db, Class::Miss, "keymiss", bytes);
            }
        }
        entry
    }

    /// Applies expiry to the key. Returns `None` if that leaves it gone or hidden.
    #[inline(always)]
    pub(super) fn live_key<'b>(&mut self, bytes: &'b [u8]) -> Option<Key<'b>> {
        let key = self.key(bytes);
        let db = self.access.part(key.slot).db(self.db)?;
        let next_expiry = if db.can_expire() { db.get(key)?.next_expiry() } else { None };
        let is_gone = next_expiry.is_some_and(|deadline| self.is_past(deadline)) && self.expire(key);
        (!is_gone).then_some(key)
    }

    /// Deals with a key in which something is past its deadline, and says whether the whole key is gone.
    #[cold]
    fn expire(&mut self, key: Key<'_>) -> bool {
        let deadline = self.access.part(key.slot).db(self.db).and_then(|db| db.get(key)?.deadline());
        if !deadline.is_some_and(|deadline| self.is_past(deadline)) {
            return self.expire_fields(key);
        }
        // A write on a writable follower must not build on the hidden value.
        if self.expiry == Expiry::Drop || self.writing {
            self.tally.expired_keys += 1;
            self.discard(key, Class::Expired, "expired");
        }
        true
    }

    /// Removes a key that no command asked to remove.
    pub(super) fn discard(&mut self, key: Key<'_>, class: Class, event: &str) {
        if let Some(entry) = self.access.part(key.slot).db_mut(self.db).and_then(|db| db.remove(key)) {
            reaper::free(entry);
            self.observer.modified(self.db, key.bytes);
            self.notify(key.bytes, class, event);
            self.observer.propagate(self.db, &[b"DEL", key.bytes]);
        }
    }
}
