//! Bringing a batch's keys into the cache while earlier commands run, so that their misses overlap.

use std::time::Duration;

use slotwise_store::{Db, Key};

use super::{Call, Request};

/// How many commands before its own a key takes each of the last two steps.
const HOME_LEAD: usize = 10;
const ENTRY_LEAD: usize = 5;

impl Call<'_> {
    /// Call it before each request of a batch runs. Unless it is nested, and spans, it may let go of its locks.
    #[inline]
    pub fn prefetch(&mut self, batch: &[Request], next: usize) {
        let range = |start: usize, end: usize| batch.get(start..end.min(batch.len())).unwrap_or_default();
        if next > 0 {
            self.step(range(next + HOME_LEAD, next + HOME_LEAD + 1), Db::prefetch_home);
            self.step(range(next + ENTRY_LEAD, next + ENTRY_LEAD + 1), Db::prefetch_entry);
        } else if batch.len() > 1 {
            self.step(batch, Db::prefetch_table);
            self.step(range(0, HOME_LEAD + 1), Db::prefetch_home);
            self.step(range(0, ENTRY_LEAD + 1), Db::prefetch_entry);
        }
    }

    #[inline]
    fn step(&mut self, requests: &[Request], step: impl Fn(&Db, Key)) {
        for key in requests.iter().filter_map(|request| request.key) {
            let part = if self.nested {
                Some(self.access.part(key.slot))
            } else {
                self.access.try_focus(key.slot, Duration::ZERO)
            };
            if let Some(db) = part.and_then(|part| part.db(self.session.db)) {
                step(db, key);
            }
        }
    }
}
