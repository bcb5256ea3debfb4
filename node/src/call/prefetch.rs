//! Bringing a batch's keys into the cache before it runs.

use std::time::Duration;

use slotwise_store::{Db, Hint, Key};

use super::{Call, Request};
use crate::net::MAX_BATCH;

impl Call<'_> {
    /// It keeps a spanning lock, but may let go of any other.
    pub fn prefetch(&mut self, batch: &[Request]) {
        if batch.len() > 1 {
            self.prefetch_step(batch, Db::table_hint);
            self.prefetch_step(batch, Db::home_hint);
            self.prefetch_step(batch, Db::entry_hint);
        }
    }

    /// A prefetch holds the processor up until its address is translated, and translations overlap only if they are
    /// a few instructions apart. So all the addresses are found first.
    #[inline]
    fn prefetch_step(&mut self, batch: &[Request], find: impl Fn(&Db, Key) -> Option<Hint>) {
        let mut hints = [None; MAX_BATCH];
        for (hint, key) in hints.iter_mut().zip(batch.iter().filter_map(|request| request.key)) {
            let part = match self.access.reaches(key.slot) {
                true => Some(self.access.part(key.slot)),
                false => self.access.try_focus(key.slot, Duration::ZERO),
            };
            *hint = part.and_then(|part| find(part.db(self.session.db)?, key));
        }
        hints.into_iter().flatten().for_each(Hint::prefetch);
    }
}
