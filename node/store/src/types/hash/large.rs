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
        let Some(entry) = self.table.get_mut_hashed(name, hash) else {
            self.table.insert_absent(Entry::new(name, value, deadline), hash);
            self.relist(hash, None, deadline);
            return true;
        };
        let former = entry.deadline();
        entry.set_bytes(value, deadline);
        self.relist(hash, former, deadline);
        false
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Millis>) -> bool {
        let hash = hash(name);
        let Some(entry) = self.table.get_mut_hashed(name, hash) else { return false };
        let former = entry.deadline();
        entry.set_deadline(deadline);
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
