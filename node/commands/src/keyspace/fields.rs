//! The expiry of a hash's fields.
//!
//! A lookup removes only a batch of expired fields, so that a million with one deadline stall nobody. Reads therefore
//! look through `Hash::at`, and a write first removes the expired fields that it names.

use slotwise_store::types::Hash;
use slotwise_store::{Data, Key, reaper};

use super::{Class, Expiry, Keyspace};
use crate::Result;

/// The most fields that one lookup removes.
const BATCH: usize = 256;

impl Keyspace<'_, '_> {
    /// As `try_upsert`. Among the fields with these names, the edit finds none that has expired.
    #[inline]
    pub fn edit_fields<'n, R>(
        &mut self,
        key: &[u8],
        names: impl IntoIterator<Item = &'n &'n [u8]>,
        edit: impl FnOnce(&mut Hash) -> Result<R>,
    ) -> Result<R> {
        let (now, mut expired) = (self.expiry_time(), Vec::<&[u8]>::new());
        let outcome = self.try_upsert(key, |hash: &mut Hash| {
            if hash.next_expiry().is_some_and(|deadline| deadline < now) {
                let has_expired = |hash: &Hash, name| hash.get(name).is_some_and(|field| field.has_expired(now));
                expired.extend(names.into_iter().filter(|name| has_expired(hash, name) && hash.remove(name)));
            }
            edit(hash)
        });
        if !expired.is_empty() {
            self.fields_expired(key, expired.len());
            self.log_removal(key, &expired);
        }
        outcome
    }

    /// Deals with a hash that has expired fields, and says whether it has no others.
    pub(super) fn expire_fields(&mut self, key: Key<'_>) -> bool {
        let (now, removes) = (self.now, self.expiry == Expiry::Drop || self.writing);
        let Some(db) = self.access.part(key.slot).db_mut(self.db) else { return true };
        let Some(hash) = db.get(key).and_then(|entry| entry.read::<Hash>()) else { return false };
        let (len, is_gone) = (hash.len(), hash.at(now).is_empty());
        drop(hash);
        if removes && is_gone {
            db.remove(key).into_iter().for_each(reaper::free);
            self.fields_expired(key.bytes, len);
            self.notify(key.bytes, Class::Generic, "del");
            self.observer.propagate(self.db, &[b"DEL", key.bytes]);
        } else if removes {
            let batch = |hash: &mut Hash| std::iter::from_fn(|| hash.pop_expired(now)).take(BATCH).collect();
            let names: Vec<_> = db.edit(key, |entry| entry.edit(batch)).flatten().unwrap_or_default();
            self.fields_expired(key.bytes, names.len());
            self.log_removal(key.bytes, &names);
        }
        is_gone
    }

    fn fields_expired(&mut self, key: &[u8], count: usize) {
        self.tally.expired_fields += count as u64;
        self.observer.modified(self.db, key);
        self.notify(key, Class::Hash, "hexpired");
    }

    fn log_removal(&mut self, key: &[u8], names: &[impl AsRef<[u8]>]) {
        let request: Vec<_> = [b"HDEL", key].into_iter().chain(names.iter().map(AsRef::as_ref)).collect();
        self.observer.propagate(self.db, &request);
    }
}
