//! Collections that are stored as one string. Each is checked in full while it is taken apart.

mod intset;
pub mod listpack;
mod ziplist;
mod zipmap;

use slotwise_protocol::number::{parse_double, parse_integer};

use super::error::Fault;

#[derive(Clone, Copy, Debug)]
pub enum Packing {
    Intset,
    Listpack,
    Ziplist,
    Zipmap,
}

impl Packing {
    pub fn elements(self, bytes: &[u8]) -> Result<Vec<Element<'_>>, Fault> {
        match self {
            Self::Intset => intset::elements(bytes).ok_or(Fault::Damaged("an intset is damaged")),
            Self::Listpack => listpack::elements(bytes).ok_or(Fault::Damaged("a listpack is damaged")),
            Self::Ziplist => ziplist::elements(bytes).ok_or(Fault::Damaged("a ziplist is damaged")),
            Self::Zipmap => zipmap::elements(bytes).ok_or(Fault::Damaged("a zipmap is damaged")),
        }
    }
}

/// One element of a packed collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Integer(i64),
    Text(&'a [u8]),
}

impl<'a> Element<'a> {
    /// Its bytes as a client sees them.
    pub fn text(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Self::Integer(integer) => digits.format(integer).as_bytes(),
            Self::Text(text) => text,
        }
    }

    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Integer(integer) => Some(integer),
            Self::Text(text) => parse_integer(text),
        }
    }

    pub fn double(self) -> Option<f64> {
        match self {
            Self::Integer(integer) => Some(integer as f64),
            Self::Text(text) => parse_double(text),
        }
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn take_text<'a>(rest: &mut &'a [u8], length: impl TryInto<usize>) -> Option<Element<'a>> {
    rest.split_off(..length.try_into().ok()?).map(Element::Text)
}

/// A signed little-endian integer of one to eight bytes.
fn take_integer<'a>(rest: &mut &[u8], width: usize) -> Option<Element<'a>> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(Element::Integer(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
}

/// Whether a header's count agrees. Its greatest value stands for "too many to say".
fn count_agrees(stated: u16, found: usize) -> bool {
    stated == u16::MAX || usize::from(stated) == found
}
