//! Hashes: one buffer while small, then a table. Only a table's fields have deadlines.

mod deadlines;
mod large;
mod live;
mod pairs;
#[cfg(test)]
mod tests;

use either::Either::{Left, Right};

use self::large::Large;
pub use self::live::LiveHash;
use self::pairs::Pairs;
use crate::copies::CopyCost;
use crate::entry::Entry;
use crate::key::Millis;
use crate::relocation::{Mover, Progress};
use crate::table::{Cursor, Table};
use crate::thresholds::Thresholds;
use crate::value::{Data, Frozen};

/// A hash holds a field that is past its deadline until it is removed. `at` gives a view without such fields.
#[derive(Clone, Debug)]
pub struct Hash(Form);

#[derive(Clone, Debug)]
enum Form {
    Packed(Pairs),
    Large(Large),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub deadline: Option<Millis>,
}

impl Field<'_> {
    #[inline]
    pub fn has_expired(&self, now: Millis) -> bool {
        self.deadline.is_some_and(|deadline| deadline < now)
    }
}

impl<'a> From<&'a Entry> for Field<'a> {
    #[inline]
    fn from(entry: &'a Entry) -> Self {
        Self { name: entry.key(), value: entry.bytes(), deadline: entry.deadline() }
    }
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Pairs::default()))
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(crate) fn table(&self) -> Option<&Table> {
        if let Form::Large(large) = &self.0 { Some(&large.table) } else { None }
    }

    /// The fields that have not expired at this time.
    pub fn at(&self, now: Millis) -> LiveHash<'_> {
        LiveHash { hash: self, now }
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Form::Packed(packed) => packed.find(name).map(|(_, field)| field),
            Form::Large(large) => large.table.get(name).map(Field::from),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> + Clone {
        match &self.0 {
            Form::Packed(packed) => Left(packed.iter()),
            Form::Large(large) => Right(large.table.iter().map(Field::from)),
        }
    }

    /// As `Table::scan`. A packed hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Field<'a>)) -> Option<Cursor> {
        if let Form::Large(large) = &self.0 {
            return large.table.scan(cursor, count, |entry| visit(entry.into()));
        }
        self.iter().for_each(visit);
        None
    }

    /// Sets a field's value and deadline, and returns whether the field is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>, thresholds: &Thresholds) -> bool {
        if let Form::Packed(packed) = &mut self.0
            && deadline.is_none()
            && name.len().max(value.len()) <= thresholds.hash_max_listpack_value
        {
            if let Some((span, _)) = packed.find(name) {
                packed.replace(span, name, value);
                return false;
            }
            if packed.len() < thresholds.hash_max_listpack_entries {
                packed.push(name, value);
                return true;
            }
        }
        self.unpack().insert(name, value, deadline)
    }

    /// Returns whether the field exists.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Millis>) -> bool {
        if matches!(self.0, Form::Packed(_)) {
            let exists = self.get(name).is_some();
            if !exists || deadline.is_none() {
                return exists;
            }
        }
        self.unpack().set_deadline(name, deadline)
    }

    /// Returns whether the field existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => {
                let Some((span, _)) = packed.find(name) else { return false };
                packed.remove(span);
                true
            }
            Form::Large(large) => large.remove(name),
        }
    }

    /// Removes the field that expired first, if any has, and returns its name.
    pub fn pop_expired(&mut self, now: Millis) -> Option<Vec<u8>> {
        let Form::Large(large) = &mut self.0 else { return None };
        let due = large.deadlines.first().filter(|due| due.0 < now)?;
        let name = large.owner(due).expect("a listed deadline has a field").key().to_vec();
        large.remove(&name);
        Some(name)
    }

    #[inline]
    fn unpack(&mut self) -> &mut Large {
        if let Form::Packed(_) = self.0 {
            let mut large = Large::default();
            self.iter().for_each(|field| _ = large.insert(field.name, field.value, None));
            self.0 = Form::Large(large);
        }
        let Form::Large(large) = &mut self.0 else { unreachable!("it was just unpacked") };
        large
    }
}

impl Data for Hash {
    fn freeze(&self) -> Option<Frozen<'_>> {
        let Form::Packed(packed) = &self.0 else { return None };
        Some(Frozen { form: 0, bytes: packed.as_bytes() })
    }

    fn thaw(frozen: Frozen<'_>) -> Self {
        Self(Form::Packed(Pairs::thaw(frozen.bytes)))
    }

    fn vanishes(&self) -> bool {
        self.is_empty()
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }

    fn copy_cost(&self) -> CopyCost {
        let Form::Large(large) = &self.0 else { return CopyCost::whole(self.memory()) };
        let (table, deadlines) = (large.table.copy_cost(), large.deadlines.copy_cost());
        CopyCost { once: table.once + deadlines.once, per_write: table.per_write + deadlines.per_write }
    }

    fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        match &mut self.0 {
            Form::Packed(packed) => packed.relocate(mover),
            Form::Large(large) => return large.table.relocate_entries(from, mover),
        }
        None
    }

    fn memory(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.memory(),
            Form::Large(large) => large.table.memory() + large.deadlines.memory(),
        }
    }

    fn next_expiry(&self) -> Option<Millis> {
        let Form::Large(large) = &self.0 else { return None };
        large.deadlines.first().map(|due| due.0)
    }
}
