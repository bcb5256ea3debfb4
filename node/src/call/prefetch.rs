//! Bringing a batch's keys, and the members that it names, into the cache before it runs.

use std::time::Duration;

use slotwise_protocol::Slot;
use slotwise_store::{Db, Hint, Key, Stage};

use super::{Call, Request};
use crate::net::MAX_BATCH;
use crate::table::Member;

impl Call<'_> {
    /// It keeps a spanning lock, but may let go of any other.
    pub fn prefetch(&mut self, batch: &[Request]) {
        if batch.len() < 2 || batch.iter().all(|request| request.key.is_none()) {
            return;
        }
        self.prefetch_step(batch, |db, key, _| db.table_hint(key));
        self.prefetch_step(batch, |db, key, _| db.key_hint(key, Stage::Home));
        self.prefetch_step(batch, |db, key, _| db.key_hint(key, Stage::Item));
        if batch.iter().any(|request| member(request).is_some()) {
            for stage in [Stage::Home, Stage::Item] {
                self.prefetch_step(batch, |db, key, request| {
                    member(request).and_then(|it| db.member_hint(key, it, stage))
                });
            }
        }
    }

    /// A prefetch holds the processor up until its address is translated, and translations overlap only if they are
    /// a few instructions apart. So all the addresses are found first.
    #[inline]
    fn prefetch_step(&mut self, batch: &[Request], find: impl Fn(&Db, Key, &Request) -> Option<Hint>) {
        let mut hints = [None; MAX_BATCH];
        if self.server.store.part_count() == 1 {
            let part = self.access.try_focus(Slot::default(), Duration::ZERO);
            let Some(db) = part.and_then(|part| part.db(self.session.db)) else { return };
            for (hint, request) in hints.iter_mut().zip(batch) {
                *hint = request.key.and_then(|key| find(db, key, request));
            }
        } else {
            for (hint, request) in hints.iter_mut().zip(batch) {
                let Some(key) = request.key else { continue };
                let part = match self.access.reaches(key.slot) {
                    true => Some(self.access.part(key.slot)),
                    false => self.access.try_focus(key.slot, Duration::ZERO),
                };
                *hint = part.and_then(|part| find(part.db(self.session.db)?, key, request));
            }
        }
        hints.into_iter().flatten().for_each(Hint::prefetch);
    }
}

#[inline]
fn member<'a>(request: &Request<'a>) -> Option<&'a [u8]> {
    match request.row?.member? {
        Member::AfterKey => request.args.get(2).copied(),
        Member::Last => request.args.last().copied(),
    }
}
