//! A hash that is too large to pack, or whose fields have had deadlines.

use super::deadlines::{Deadlines, Due};
use crate::entry::Entry;
use crate::key::{Millis, hash};
use crate::table::{Cursor, Table};

/// `deadlines` lists exactly the entries of `table` that have one.
#[derive(Clone, Debug, Default)]
pub(super) struct Large {
    pub table: Table,
    pub deadlines: Deadlines,
}

impl Large {
    /// Returns whether the field is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>) -> bool {
        let hash = hash(name);
        let former = self.table.edit_hashed(name, hash, |entry| {
            let former = entry.deadline();
            entry.set_bytes(value, deadline);
            former
        });
        if former.is_none() {
            self.table.insert_absent(Entry::new(name, value, deadline), hash);
        }
        self.relist(hash, former.flatten(), deadline);
        former.is_none()
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Millis>) -> bool {
        let hash = hash(name);
        let former = self.table.edit_hashed(name, hash, |entry| {
            let former = entry.deadline();
            entry.set_deadline(deadline);
            former
        });
        let Some(former) = former else { return false };
        self.relist(hash, former, deadline);
        true
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let hash = hash(name);
        let Some(entry) = self.table.remove_hashed(name, hash) else { return false };
        self.relist(hash, entry.deadline(), None);
        true
    }

    /// The entry that a listed deadline belongs to.
    pub fn owner(&self, (deadline, name_hash): Due) -> Option<&Entry> {
        let mut found = None;
        self.table.scan(Cursor::from_number(name_hash >> (64 - Cursor::BITS)), 1, |entry| {
            if entry.deadline() == Some(deadline) && hash(entry.key()) == name_hash {
                found = Some(entry);
            }
        });
        found
    }

    #[inline]
    fn relist(&mut self, hash: u64, former: Option<Millis>, deadline: Option<Millis>) {
        if former != deadline {
            former.into_iter().for_each(|at| self.deadlines.remove((at, hash)));
            deadline.into_iter().for_each(|at| self.deadlines.insert((at, hash)));
        }
    }
}
