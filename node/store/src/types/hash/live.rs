//! A hash as clients see it: without the fields that have expired but are not removed yet.

use super::{Field, Form, Hash};
use crate::key::Millis;
use crate::table::Cursor;

/// How often a random pick may hit an expired field before it gives up on being fair.
const MAX_DRAWS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct LiveHash<'a> {
    pub(super) hash: &'a Hash,
    pub(super) now: Millis,
}

impl<'a> LiveHash<'a> {
    pub fn len(self) -> usize {
        match &self.hash.0 {
            Form::Packed(_) => self.hash.len(),
            Form::Large(large) => large.table.len() - large.deadlines.count_before(self.now),
        }
    }

    pub fn is_empty(self) -> bool {
        let Form::Large(large) = &self.hash.0 else { return self.hash.is_empty() };
        large.deadlines.len() == large.table.len() && large.deadlines.last().is_none_or(|due| due.0 < self.now)
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash.get(name).filter(|field| !field.has_expired(self.now))
    }

    pub fn iter(self) -> impl Iterator<Item = Field<'a>> + Clone {
        self.hash.iter().filter(move |field| !field.has_expired(self.now))
    }

    pub fn scan(self, cursor: Cursor, count: usize, mut visit: impl FnMut(Field<'a>)) -> Option<Cursor> {
        self.hash.scan(cursor, count, |field| {
            if !field.has_expired(self.now) {
                visit(field);
            }
        })
    }

    pub fn random(self) -> Option<Field<'a>> {
        let Form::Large(large) = &self.hash.0 else {
            return self.iter().nth(fastrand::usize(..self.len().max(1)));
        };
        let is_live = |field: &Field<'_>| !field.has_expired(self.now);
        let drawn = (0..MAX_DRAWS).filter_map(|_| large.table.random()).map(Field::from).find(is_live);
        let latest = || large.owner(large.deadlines.last()?).map(Field::from).filter(is_live);
        let lasting = || {
            let exists = large.deadlines.len() < large.table.len();
            exists.then(|| large.table.random_where(1, |entry| !entry.has_deadline()))?.map(Field::from)
        };
        drawn.or_else(latest).or_else(lasting)
    }
}
