//! Sets: sorted integers or packed strings while small, then a table.

mod integers;
mod member;
#[cfg(test)]
mod tests;

use either::Either::{Left, Right};
use slotwise_protocol::number::parse_integer;

use self::integers::Integers;
pub use self::member::Member;
use super::packed::Packed;
use crate::copies::CopyCost;
use crate::entry::Entry;
use crate::key::hash;
use crate::relocation::{Mover, Progress};
use crate::table::{Cursor, Table};
use crate::thresholds::Thresholds;
use crate::value::{Data, Frozen};

/// The frozen form of packed strings. That of integers is their width.
const PACKED: u8 = 0;

#[derive(Clone, Debug)]
pub struct Set(Form);

#[derive(Clone, Debug)]
enum Form {
    Integers(Integers),
    Packed(Packed),
    Large(Table),
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Integers(Integers::new()))
    }
}

impl Set {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Packed(packed) => packed.len(),
            Form::Large(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(crate) fn table(&self) -> Option<&Table> {
        if let Form::Large(table) = &self.0 { Some(table) } else { None }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Integers(integers) => parse_integer(member).is_some_and(|value| integers.search(value).is_ok()),
            Form::Packed(packed) => packed.find(member).is_some(),
            Form::Large(table) => table.get(member).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Member<'_>> + Clone {
        match &self.0 {
            Form::Integers(integers) => Left(Left(integers.iter().map(Member::from))),
            Form::Packed(packed) => Left(Right(packed.iter().map(Member::from))),
            Form::Large(table) => Right(table.iter().map(|entry| entry.key().into())),
        }
    }

    /// As `Table::scan`. A small set is visited whole.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Member<'a>)) -> Option<Cursor> {
        if let Form::Large(table) = &self.0 {
            return table.scan(cursor, count, |entry| visit(entry.key().into()));
        }
        self.iter().for_each(visit);
        None
    }

    pub fn random(&self) -> Option<Member<'_>> {
        let index = (!self.is_empty()).then(|| fastrand::usize(..self.len()))?;
        match &self.0 {
            Form::Integers(integers) => Some(integers.get(index).into()),
            Form::Packed(packed) => packed.iter().nth(index).map(Member::from),
            Form::Large(table) => table.random().map(|entry| entry.key().into()),
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], thresholds: &Thresholds) -> bool {
        let packs = |len: usize, member: &[u8]| {
            len < thresholds.set_max_listpack_entries && member.len() <= thresholds.set_max_listpack_value
        };
        match &mut self.0 {
            Form::Integers(integers) => match parse_integer(member).map(|value| (value, integers.search(value))) {
                Some((_, Ok(_))) => return false,
                Some((value, Err(at))) if integers.len() < thresholds.set_max_intset_entries => {
                    integers.insert(at, value);
                }
                Some(_) if integers.len() > 0 => self.unpack_with(member),
                _ if self.iter().chain([member.into()]).all(|member| packs(self.len(), &member)) => {
                    let mut packed = Packed::default();
                    self.iter().chain([member.into()]).for_each(|member| packed.push(&member));
                    self.0 = Form::Packed(packed);
                }
                _ => self.unpack_with(member),
            },
            Form::Packed(packed) if packed.find(member).is_some() => return false,
            Form::Packed(packed) if packs(packed.len(), member) => packed.push(member),
            Form::Packed(_) => self.unpack_with(member),
            Form::Large(table) => {
                let hash = hash(member);
                if table.get_hashed(member, hash).is_some() {
                    return false;
                }
                table.insert_absent(Entry::new(member, &[], None), hash);
            }
        }
        true
    }

    /// Returns whether the member existed.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => {
                let index = parse_integer(member).and_then(|value| integers.search(value).ok());
                index.map(|index| integers.remove(index)).is_some()
            }
            Form::Packed(packed) => packed.find(member).map(|span| packed.remove(span)).is_some(),
            Form::Large(table) => table.remove(member).is_some(),
        }
    }

    fn unpack_with(&mut self, added: &[u8]) {
        let mut table = Table::default();
        self.iter().chain([added.into()]).for_each(|member| drop(table.insert(Entry::new(&member, &[], None))));
        self.0 = Form::Large(table);
    }
}

impl Data for Set {
    fn freeze(&self) -> Option<Frozen<'_>> {
        let (form, bytes) = match &self.0 {
            Form::Integers(integers) => integers.freeze(),
            Form::Packed(packed) => (PACKED, packed.as_bytes()),
            Form::Large(_) => return None,
        };
        Some(Frozen { form, bytes })
    }

    fn thaw(frozen: Frozen<'_>) -> Self {
        Self(match frozen.form {
            PACKED => Form::Packed(Packed::thaw(frozen.bytes)),
            width => Form::Integers(Integers::thaw(width, frozen.bytes)),
        })
    }

    fn vanishes(&self) -> bool {
        self.is_empty()
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Integers(_) => "intset",
            Form::Packed(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }

    fn copy_cost(&self) -> CopyCost {
        self.table().map_or_else(|| CopyCost::whole(self.memory()), Table::copy_cost)
    }

    fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        match &mut self.0 {
            Form::Integers(integers) => integers.relocate(mover),
            Form::Packed(packed) => packed.relocate(mover),
            Form::Large(table) => return table.relocate_entries(from, mover),
        }
        None
    }

    fn memory(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.memory(),
            Form::Packed(packed) => packed.memory(),
            Form::Large(table) => table.memory(),
        }
    }
}
