//! A run of a stream's entries, as one listpack. Ids are differences from the node's own.
//!
//! ```text
//! node:   live entries | deleted entries | count of names | name ... | 0 | entry ...
//! entry:  flags | milliseconds | sequence | value ...                   | count of the elements before
//!    or:  flags | milliseconds | sequence | count | (name | value) ...  | count of the elements before
//! ```

use std::borrow::Cow;

use slotwise_store::types::Stream;
use slotwise_store::types::stream::{StreamEntry, StreamId};
use slotwise_store::{Data, Thresholds};

use crate::rdb::error::Fault;
use crate::rdb::packed::listpack::Builder;
use crate::rdb::packed::{Element, Packing};

const DELETED: i64 = 1;
const HAS_NODES_NAMES: i64 = 2;
/// Entries may share long names that the store would have to repeat. A node may grow this many times in memory.
const MAX_GROWTH: usize = 1024;

/// The id and the listpack of a node. `None` if it would be empty or too large.
pub fn pack<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Option<(StreamId, Vec<u8>)> {
    let mut entries = entries.peekable();
    let first = *entries.peek()?;
    let names = |entry: &StreamEntry<'a>| entry.fields().map(|(name, _)| name);
    let (mut head, mut body, mut count) = (Builder::default(), Builder::default(), 0);
    for entry in entries {
        let (shares_names, fields) = (names(&entry).eq(names(&first)), entry.fields().count() as i64);
        body.integer(if shares_names { HAS_NODES_NAMES } else { 0 });
        body.integer(entry.id.ms.wrapping_sub(first.id.ms) as i64);
        body.integer(entry.id.seq.wrapping_sub(first.id.seq) as i64);
        if shares_names {
            entry.fields().for_each(|(_, value)| body.text(value));
            body.integer(3 + fields);
        } else {
            body.integer(fields);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|text| body.text(text));
            body.integer(4 + 2 * fields);
        }
        count += 1;
    }
    [count, 0, names(&first).count() as i64].into_iter().for_each(|number| head.integer(number));
    names(&first).for_each(|name| head.text(name));
    head.integer(0);
    Some((first.id, head.join(&body)?))
}

/// Appends a node's entries as one chunk, so that inexact trimming goes on as it would have.
pub fn unpack(base: StreamId, listpack: &[u8], stream: &mut Stream) -> Result<(), Fault> {
    let elements = Packing::Listpack.elements(listpack)?;
    let most_memory = stream.memory().saturating_add(listpack.len().saturating_mul(MAX_GROWTH));
    append_entries(base, &mut &elements[..], stream, most_memory).ok_or(Fault::Damaged("a stream's node is damaged"))
}

fn append_entries(base: StreamId, rest: &mut &[Element<'_>], stream: &mut Stream, most_memory: usize) -> Option<()> {
    let (live, deleted, name_count) = (count(rest)?, count(rest)?, count(rest)?);
    let (names, 0) = (rest.split_off(..name_count)?, integer(rest)?) else { return None };
    let mut thresholds = Thresholds { stream_node_max_entries: 1, stream_node_max_bytes: 0, ..Thresholds::default() };
    let mut fields = Vec::new();
    for _ in 0..live.checked_add(deleted)? {
        let (before, flags) = (rest.len(), integer(rest)?);
        let id = StreamId {
            ms: base.ms.wrapping_add_signed(integer(rest)?),
            seq: base.seq.wrapping_add_signed(integer(rest)?),
        };
        fields.clear();
        if flags & HAS_NODES_NAMES != 0 {
            fields.extend(names.iter().zip(rest.split_off(..names.len())?).flat_map(<[_; 2]>::from).map(text));
        } else {
            let pairs = count(rest)?;
            fields.extend(rest.split_off(..pairs.checked_mul(2)?)?.iter().map(text));
        }
        if before - rest.len() != count(rest)? {
            return None;
        }
        if flags & DELETED == 0 {
            (stream.append(id, &fields, &thresholds) && stream.memory() <= most_memory).then_some(())?;
            thresholds.stream_node_max_entries = 0;
        }
    }
    rest.is_empty().then_some(())
}

fn integer(rest: &mut &[Element<'_>]) -> Option<i64> {
    rest.split_off_first()?.integer()
}

fn count(rest: &mut &[Element<'_>]) -> Option<usize> {
    integer(rest)?.try_into().ok()
}

fn text<'a>(element: &Element<'a>) -> Cow<'a, [u8]> {
    match *element {
        Element::Text(text) => text.into(),
        Element::Integer(integer) => integer.to_string().into_bytes().into(),
    }
}
