//! The share of the keyspace under one lock.

use std::sync::Arc;

use crate::db::{Db, Lane};
use crate::key::DbIndex;
use crate::reaper;
use crate::totals::{Meter, Totals};

/// Some of the slots, in every database.
#[derive(Debug)]
pub struct Part {
    /// A database takes no memory until it is written.
    dbs: Vec<Option<Box<Db>>>,
    /// Flushed databases that a snapshot has yet to walk.
    retired: Vec<Db>,
    stride_bits: u32,
    index: usize,
    totals: Arc<Totals>,
}

impl Part {
    pub(crate) fn new(stride_bits: u32, index: usize, totals: Arc<Totals>) -> Self {
        Self { dbs: Vec::new(), retired: Vec::new(), stride_bits, index, totals }
    }

    #[inline]
    pub fn db(&self, db: DbIndex) -> Option<&Db> {
        self.dbs.get(db)?.as_deref()
    }

    #[inline]
    pub fn db_mut(&mut self, db: DbIndex) -> Option<&mut Db> {
        self.dbs.get_mut(db)?.as_deref_mut()
    }

    #[inline]
    pub fn db_or_new(&mut self, db: DbIndex) -> &mut Db {
        if self.db(db).is_none() {
            self.create(db);
        }
        self.db_mut(db).expect("it exists or was just created")
    }

    #[cold]
    fn create(&mut self, db: DbIndex) {
        let meter = Meter::new(self.totals.clone(), self.index);
        *self.place(db) = Some(Box::new(Db::new(self.stride_bits, meter)));
    }

    /// The databases that have been written since they were last flushed.
    pub fn dbs(&mut self) -> impl Iterator<Item = (DbIndex, &mut Db)> {
        self.dbs.iter_mut().enumerate().filter_map(|(index, db)| Some((index, db.as_deref_mut()?)))
    }

    #[inline]
    fn place(&mut self, db: DbIndex) -> &mut Option<Box<Db>> {
        if db >= self.dbs.len() {
            self.dbs.resize_with(db + 1, || None);
        }
        &mut self.dbs[db]
    }

    pub(crate) fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.place(a.max(b));
        self.dbs.swap(a, b);
    }

    /// Empties the database, or all of them.
    pub(crate) fn flush(&mut self, only: Option<DbIndex>) {
        let chosen = self.dbs.iter_mut().enumerate().filter(|(index, _)| only.is_none_or(|only| only == *index));
        for mut db in chosen.filter_map(|(_, db)| db.take()) {
            self.totals.holds.keep_flushed(db.meter.bytes(), self.totals.bytes());
            db.meter.move_to(Meter::detached());
            self.retired.push(*db);
        }
        self.free_retired();
    }

    /// Takes another part's databases in place of its own.
    pub(crate) fn adopt(&mut self, other: &mut Self) {
        self.flush(None);
        self.dbs = std::mem::take(&mut other.dbs);
        for db in self.dbs.iter_mut().flatten() {
            db.meter.move_to(Meter::new(self.totals.clone(), self.index));
        }
    }

    /// A database that the snapshot has yet to finish.
    pub(crate) fn owing(&mut self, lane: Lane) -> Option<&mut Db> {
        self.free_retired();
        self.retired.iter_mut().chain(self.dbs.iter_mut().flatten().map(|db| &mut **db)).find(|db| db.walks.owes(lane))
    }

    fn free_retired(&mut self) {
        for db in self.retired.extract_if(.., |db| !db.walks.owes_any()) {
            self.totals.holds.release_flushed(db.meter.bytes());
            let keys = db.stats().keys;
            reaper::free_later(db, keys);
        }
    }
}
