//! Streams: their nodes of entries, their counters, and their consumer groups.

mod groups;
mod node;

use std::io;

use slotwise_store::types::Stream;
use slotwise_store::types::stream::{History, StreamId};

use super::error::{Fault, require};
use super::format::kind;
use super::input::Input;
use super::output::Output;
use super::pieces::Pieces;

/// Writes the second of the three layouts, which Redis 7.0 reads.
pub fn write(out: &mut Output<'_>, stream: &Stream) -> io::Result<()> {
    out.count(stream.chunk_count());
    for entries in stream.chunks() {
        let (base, listpack) = node::pack(entries).ok_or_else(|| io::Error::other("a stream entry is over 4 GB"))?;
        out.string(&id_bytes(base))?;
        out.string(&listpack)?;
    }
    let History { last_id, max_deleted_id, entries_added } = stream.history();
    out.count(stream.len());
    [last_id, stream.first_id(), max_deleted_id].into_iter().for_each(|id| write_id(out, id));
    out.length(entries_added);
    groups::write(out, stream)
}

pub(super) fn read(input: &mut Input<'_>, layout: u8, pieces: &mut Pieces) -> Result<Stream, Fault> {
    let (mut stream, mut string) = (Stream::default(), Vec::new());
    for _ in 0..input.length()? {
        input.string(&mut string)?;
        let base = string[..].try_into().map_err(|_| Fault::Damaged("a stream's node has no id"))?;
        input.string(&mut string)?;
        pieces.offer(&mut stream)?;
        node::unpack(id_of(base), &string, &mut stream)?;
    }
    let (length, last_id) = (input.length()?, read_id(input)?);
    let mut history = History { last_id, max_deleted_id: StreamId::ZERO, entries_added: length };
    if layout >= kind::STREAM_2 {
        let _first_id = read_id(input)?;
        (history.max_deleted_id, history.entries_added) = (read_id(input)?, input.length()?);
    }
    require(length == 0 || !stream.is_empty(), "a stream has a length but no entries")?;
    require(stream.set_history(history), "a stream has an entry beyond its last id")?;
    groups::read(input, layout, &mut stream)?;
    Ok(stream)
}

fn write_id(out: &mut Output<'_>, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

fn read_id(input: &mut Input<'_>) -> Result<StreamId, Fault> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn id_bytes(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn id_of(bytes: [u8; 16]) -> StreamId {
    u128::from_be_bytes(bytes).into()
}
