//! Changes. After each, the handler reports it with `changed`.

use slotwise_store::{Data, Entry, Key, Millis, SharedString, Value, reaper};

use super::{Class, Keyspace};
use crate::{Error, LEAST_SHARED_ARGUMENT, Result};

impl Keyspace<'_, '_> {
    /// Edits the key's entry, whatever its type.
    #[inline]
    pub fn edit<R>(&mut self, key: &[u8], edit: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let key = self.live_key(key)?;
        let (touches, usage, now) = (self.touches, self.settings.usage, self.now);
        self.access.part(key.slot).db_mut(self.db)?.edit(key, |entry| {
            if touches {
                usage.touch(entry, now);
            }
            edit(entry)
        })
    }

    /// Edits the key's value, if there is one. A value that is left empty is removed.
    #[inline]
    pub fn update<T: Data, R>(&mut self, key: &[u8], edit: impl FnOnce(&mut T) -> R) -> Result<Option<R>> {
        let edited = self.edit(key, |entry| entry.edit(|data: &mut T| (edit(data), data.vanishes())));
        let Some(edited) = edited else { return Ok(None) };
        let (result, vanishes) = edited.ok_or(Error::WRONG_TYPE)?;
        if vanishes {
            self.emptied = self.delete(key);
        }
        Ok(Some(result))
    }

    /// As `update`, and an absent key starts from the empty value.
    #[inline]
    pub fn upsert<T: Data, R>(&mut self, key: &[u8], edit: impl FnOnce(&mut T) -> R) -> Result<R> {
        self.try_upsert(key, |data| Ok(edit(data)))
    }

    /// As `upsert`, for an edit that may refuse. An absent key then stays absent.
    #[inline]
    pub fn try_upsert<T: Data, R>(&mut self, key: &[u8], edit: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let mut edit = Some(edit);
        let mut apply = |data: &mut T| edit.take().expect("only one of the two calls happens")(data);
        if let Some(result) = self.update(key, &mut apply)? {
            return result;
        }
        let mut data = T::default();
        let result = apply(&mut data)?;
        if !data.vanishes() {
            self.put(key, Entry::with_value(key, data, None));
        }
        Ok(result)
    }

    /// Makes the key a string with this deadline, whatever it was.
    #[inline]
    pub fn set_string(&mut self, key: &[u8], string: &[u8], deadline: Option<Millis>) {
        if string.len() >= LEAST_SHARED_ARGUMENT
            && let Some(shared) = self.observer.share_argument(string)
        {
            return self.set_shared_string(key, shared, deadline);
        }
        match self.edit(key, |entry| entry.set_string(string, deadline)) {
            Some(former) => former.into_iter().for_each(reaper::free),
            None => self.put(key, Entry::with_string(key, string, deadline)),
        }
    }

    fn set_shared_string(&mut self, key: &[u8], string: SharedString, deadline: Option<Millis>) {
        match self.edit(key, |entry| entry.set_shared_string(string.clone(), deadline)) {
            Some(former) => reaper::free(former),
            None => self.put(key, Entry::with_shared_string(key, string, deadline)),
        }
    }

    /// Puts in a fresh entry made for this key, in place of any other.
    #[inline]
    pub fn put(&mut self, key: &[u8], mut entry: Entry) {
        self.settings.usage.start(&mut entry, self.now);
        self.put_used(key, entry);
    }

    /// As `put`, for an entry that has its record of use already.
    #[inline]
    pub fn put_used(&mut self, bytes: &[u8], entry: Entry) {
        let key = self.live_key(bytes).unwrap_or_else(|| self.key(bytes));
        match self.access.part(key.slot).db_or_new(self.db).insert(key, entry) {
            Some(former) => reaper::free(former),
            None => self.notify(bytes, Class::New, "new"),
        }
    }

    /// Stores a command's result and reports it. An empty result deletes the key.
    pub fn store(&mut self, key: &[u8], value: impl Into<Value>, class: Class, event: &str) {
        let value = value.into();
        if !value.vanishes() {
            self.put(key, Entry::with_value(key, value, None));
            self.changed(key, class, event);
        } else if self.delete(key) {
            self.deleted(key);
        }
    }

    #[inline]
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let key = self.live_key(key)?;
        self.access.part(key.slot).db_mut(self.db)?.remove(key)
    }

    /// Says whether the key was there.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.take(key).map(reaper::free).is_some()
    }

    /// Reports that a key was deleted.
    pub fn deleted(&mut self, key: &[u8]) {
        self.modified(key);
        self.notify(key, Class::Generic, "del");
    }

    /// Gives an existing key a deadline, or deletes it if that is due. It reports and propagates either.
    pub fn expire_at(&mut self, key: &[u8], deadline: Millis) {
        if self.is_due(deadline) {
            self.delete(key);
            self.deleted(key);
            self.propagate(&[b"DEL", key]);
        } else {
            self.edit(key, |entry| entry.set_deadline(Some(deadline)));
            self.changed(key, Class::Generic, "expire");
            self.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()]);
        }
    }

    /// Takes away the key's deadline, and says whether it had one. It reports and propagates that.
    pub fn persist(&mut self, key: &[u8]) -> bool {
        let had_deadline = self.entry(key).is_some_and(Entry::has_deadline);
        if had_deadline {
            self.edit(key, |entry| entry.set_deadline(None));
            self.changed(key, Class::Generic, "persist");
            self.propagate(&[b"PERSIST", key]);
        }
        had_deadline
    }

    /// Removes a key to make room. It reports and propagates that.
    pub fn evict(&mut self, key: &[u8]) {
        self.discard(Key::new(key), Class::Evicted, "evicted");
    }
}
