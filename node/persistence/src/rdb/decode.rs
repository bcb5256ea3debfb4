//! Values, from every encoding that they have had.

use itoa::Buffer as Digits;
use slotwise_protocol::number::parse_double;
use slotwise_store::types::list::End;
use slotwise_store::types::sorted_set::MAX_MEMBER;
use slotwise_store::types::{Hash, List, Set, SortedSet};
use slotwise_store::{Entry, Millis, Thresholds, Value};

use super::error::{Fault, require};
use super::format::{Version, kind};
use super::input::{Input, MAX_IDLE_BUFFER};
use super::packed::{Element, Packing};
use super::pieces::{Pieces, Receiver};
use super::stream;

/// The two kinds of node in a list of listpacks.
const PLAIN_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// Where a hash that is not packed keeps each field's deadline.
#[derive(Clone, Copy)]
enum FieldDeadline {
    Nowhere,
    /// Before the field: 0 for none, or else the time after this one, plus one.
    Before(Millis),
    /// After the field: −1 for none.
    After,
}

pub struct Decoder<'a> {
    pub input: Input<'a>,
    version: Version,
    thresholds: Thresholds,
    string: Vec<u8>,
    second_string: Vec<u8>,
}

impl<'a> Decoder<'a> {
    pub fn new(input: Input<'a>, version: Version, thresholds: Thresholds) -> Self {
        Self { input, version, thresholds, string: Vec::new(), second_string: Vec::new() }
    }

    /// Reads a value of the given kind. An empty collection makes no entry.
    pub fn entry(
        &mut self,
        kind: u8,
        key: &[u8],
        deadline: Option<Millis>,
        receiver: Receiver,
    ) -> Result<Option<Entry>, Fault> {
        let pieces = &mut Pieces::new(receiver, self.input.may_grow);
        if kind == kind::STRING {
            return self.string_entry(key, deadline, pieces).map(Some);
        }
        let value = self.collection(kind, pieces)?;
        if self.string.capacity().max(self.second_string.capacity()) > MAX_IDLE_BUFFER {
            (self.string, self.second_string) = (Vec::new(), Vec::new());
        }
        Ok((!value.vanishes()).then(|| Entry::with_value(key, value, deadline)))
    }

    fn string_entry(&mut self, key: &[u8], deadline: Option<Millis>, pieces: &mut Pieces) -> Result<Entry, Fault> {
        self.input.string_in_pieces(&mut self.string, Some(pieces))?;
        if self.string.len() <= MAX_IDLE_BUFFER {
            return Ok(Entry::with_string(key, &self.string, deadline));
        }
        self.string.shrink_to_fit();
        Ok(Entry::with_value(key, std::mem::take(&mut self.string), deadline))
    }

    fn collection(&mut self, kind: u8, pieces: &mut Pieces) -> Result<Value, Fault> {
        Ok(match (kind, self.version) {
            (kind::LIST | kind::LIST_ZIPLIST | kind::LIST_OF_ZIPLISTS | kind::LIST_OF_LISTPACKS, _) => {
                self.list(kind, pieces)?.into()
            }
            (kind::SET, _) => self.set(pieces)?.into(),
            (kind::SET_INTSET, _) => self.packed_set(Packing::Intset)?.into(),
            (kind::SET_LISTPACK, _) => self.packed_set(Packing::Listpack)?.into(),
            (kind::SORTED_SET | kind::SORTED_SET_TEXT, _) => self.sorted_set(kind, pieces)?.into(),
            (kind::SORTED_SET_ZIPLIST, _) => self.packed_sorted_set(Packing::Ziplist)?.into(),
            (kind::SORTED_SET_LISTPACK, _) => self.packed_sorted_set(Packing::Listpack)?.into(),
            (kind::HASH, _) => self.hash(FieldDeadline::Nowhere, pieces)?.into(),
            (kind::HASH_ZIPMAP, _) => self.packed_hash(Packing::Zipmap, 2)?.into(),
            (kind::HASH_ZIPLIST, _) => self.packed_hash(Packing::Ziplist, 2)?.into(),
            (kind::HASH_LISTPACK, _) => self.packed_hash(Packing::Listpack, 2)?.into(),
            (kind::VALKEY_TIMED_HASH, Version::VALKEY_9) => self.hash(FieldDeadline::After, pieces)?.into(),
            (kind::PRERELEASE_TIMED_HASH, Version::REDIS_7_4) => self.hash(FieldDeadline::Before(1), pieces)?.into(),
            (kind::PRERELEASE_TIMED_HASH_LISTPACK, Version::REDIS_7_4) => {
                self.packed_hash(Packing::Listpack, 3)?.into()
            }
            (kind::TIMED_HASH, Version::REDIS_7_4) => {
                let earliest = self.input.millis()?;
                self.hash(FieldDeadline::Before(earliest), pieces)?.into()
            }
            (kind::TIMED_HASH_LISTPACK, Version::REDIS_7_4) => {
                let _earliest = self.input.millis()?;
                self.packed_hash(Packing::Listpack, 3)?.into()
            }
            (kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3, _) => {
                stream::read(&mut self.input, kind, pieces)?.into()
            }
            (kind::MODULE | kind::PRERELEASE_MODULE, _) => return Err(Fault::module(self.input.length()?)),
            _ => return Err(Fault::UnknownKind(kind)),
        })
    }

    /// Reads a packed collection, and hands on its elements in groups of `width`.
    fn unpack(
        &mut self,
        packing: Packing,
        width: usize,
        mut add: impl FnMut(&[Element<'_>], &Thresholds) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.input.string(&mut self.string)?;
        let elements = packing.elements(&self.string)?;
        require(elements.len().is_multiple_of(width), "a packed collection has an element too many")?;
        elements.chunks(width).try_for_each(|group| add(group, &self.thresholds))
    }

    fn list(&mut self, kind: u8, pieces: &mut Pieces) -> Result<List, Fault> {
        let mut list = List::default();
        let nodes = if kind == kind::LIST_ZIPLIST { 1 } else { self.input.length()? };
        for _ in 0..nodes {
            let packing = match kind {
                kind::LIST => None,
                kind::LIST_OF_LISTPACKS => match self.input.length()? {
                    PLAIN_NODE => None,
                    PACKED_NODE => Some(Packing::Listpack),
                    _ => return Err(Fault::Damaged("a list has a node of an unknown kind")),
                },
                _ => Some(Packing::Ziplist),
            };
            match packing {
                None => {
                    self.input.string(&mut self.string)?;
                    pieces.offer(&mut list)?;
                    list.push(End::Back, &self.string, &self.thresholds);
                }
                Some(packing) => self.unpack(packing, 1, |element, thresholds| {
                    pieces.offer(&mut list)?;
                    list.push(End::Back, element[0].text(&mut Digits::new()), thresholds);
                    Ok(())
                })?,
            }
        }
        Ok(list)
    }

    fn set(&mut self, pieces: &mut Pieces) -> Result<Set, Fault> {
        let mut set = Set::default();
        for _ in 0..self.input.length()? {
            self.input.string(&mut self.string)?;
            pieces.offer(&mut set)?;
            add_member(&mut set, &self.string, &self.thresholds)?;
        }
        Ok(set)
    }

    fn packed_set(&mut self, packing: Packing) -> Result<Set, Fault> {
        let mut set = Set::default();
        self.unpack(packing, 1, |member, thresholds| {
            add_member(&mut set, member[0].text(&mut Digits::new()), thresholds)
        })?;
        Ok(set)
    }

    fn sorted_set(&mut self, kind: u8, pieces: &mut Pieces) -> Result<SortedSet, Fault> {
        let (mut set, members) = (SortedSet::default(), self.input.length()?);
        set.expect(members.try_into().unwrap_or(usize::MAX), 0, &self.thresholds);
        for _ in 0..members {
            self.input.string(&mut self.string)?;
            let score = if kind == kind::SORTED_SET {
                Some(f64::from_le_bytes(self.input.array()?))
            } else {
                self.text_score()?
            };
            pieces.offer(&mut set)?;
            add_scored(&mut set, &self.string, score, &self.thresholds)?;
        }
        Ok(set)
    }

    fn text_score(&mut self) -> Result<Option<f64>, Fault> {
        Ok(match self.input.byte()? {
            253 => None,
            254 => Some(f64::INFINITY),
            255 => Some(f64::NEG_INFINITY),
            length => {
                self.input.bytes(length.into(), &mut self.second_string)?;
                parse_double(&self.second_string)
            }
        })
    }

    fn packed_sorted_set(&mut self, packing: Packing) -> Result<SortedSet, Fault> {
        let mut set = SortedSet::default();
        self.unpack(packing, 2, |pair, thresholds| {
            add_scored(&mut set, pair[0].text(&mut Digits::new()), pair[1].double(), thresholds)
        })?;
        Ok(set)
    }

    fn hash(&mut self, place: FieldDeadline, pieces: &mut Pieces) -> Result<Hash, Fault> {
        let mut hash = Hash::default();
        for _ in 0..self.input.length()? {
            let mut deadline = None;
            if let FieldDeadline::Before(earliest) = place {
                let later = self.input.length()?.checked_sub(1);
                deadline = later.map(|later| earliest.saturating_add_unsigned(later));
            }
            self.input.string(&mut self.string)?;
            self.input.string(&mut self.second_string)?;
            if let FieldDeadline::After = place {
                deadline = Some(self.input.millis()?).filter(|&deadline| deadline != -1);
            }
            pieces.offer(&mut hash)?;
            add_field(&mut hash, &self.string, &self.second_string, deadline, &self.thresholds)?;
        }
        Ok(hash)
    }

    /// With a `width` of three, each field is followed by its deadline, or by 0 for none.
    fn packed_hash(&mut self, packing: Packing, width: usize) -> Result<Hash, Fault> {
        let mut hash = Hash::default();
        self.unpack(packing, width, |field, thresholds| {
            let deadline = field.get(2).map_or(Some(0), |deadline| deadline.integer());
            let deadline = deadline.ok_or(Fault::Damaged("a field's deadline is not a number"))?;
            let deadline = Some(deadline).filter(|&deadline| deadline != 0);
            add_field(
                &mut hash,
                field[0].text(&mut Digits::new()),
                field[1].text(&mut Digits::new()),
                deadline,
                thresholds,
            )
        })?;
        Ok(hash)
    }
}

fn add_member(set: &mut Set, member: &[u8], thresholds: &Thresholds) -> Result<(), Fault> {
    require(set.insert(member, thresholds), "a set has a member twice")
}

fn add_scored(set: &mut SortedSet, name: &[u8], score: Option<f64>, thresholds: &Thresholds) -> Result<(), Fault> {
    let score = score.filter(|score| !score.is_nan()).ok_or(Fault::Damaged("a score is not a number"))?;
    require(name.len() <= MAX_MEMBER, "a member of a sorted set is too long")?;
    let before = set.len();
    set.insert(name, score, thresholds);
    require(set.len() > before, "a sorted set has a member twice")
}

fn add_field(
    hash: &mut Hash,
    name: &[u8],
    value: &[u8],
    deadline: Option<Millis>,
    thresholds: &Thresholds,
) -> Result<(), Fault> {
    require(deadline.is_none_or(|deadline| deadline >= 0), "a field's deadline is negative")?;
    require(hash.insert(name, value, deadline, thresholds), "a hash has a field twice")
}
