//! Keys as the commands that rebuild them, none of which holds the target up for long. Redis 7.0 can replay them.

use std::collections::BTreeSet;
use std::io;

use slotwise_persistence::aof::Commands;
use slotwise_persistence::rdb::WriteOptions;
use slotwise_protocol::Slot;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamId, Trim};
use slotwise_store::{DbIndex, Entry};

/// A string or a stream that is larger goes in pieces.
const LARGE: usize = 1 << 20;
/// Strings up to this size share an `MSET` with their neighbours in the slot.
const SMALL: usize = 4096;
const ENTRIES_A_STEP: usize = 256;

pub fn write(out: &mut Commands, batch: &[(DbIndex, Entry)], options: &WriteOptions) -> io::Result<()> {
    let (mut mset, mut slot): (Vec<&[u8]>, _) = (vec![b"MSET"], Slot::default());
    for (_, entry) in batch {
        let Some(string) = entry.string().filter(|string| string.len() <= SMALL && !entry.has_deadline()) else {
            write_alone(out, entry, options)?;
            continue;
        };
        let own = Slot::of_key(entry.key());
        if std::mem::replace(&mut slot, own) != own && mset.len() > 1 {
            out.put(&mset)?;
            mset.truncate(1);
        }
        mset.extend([entry.key(), string]);
    }
    if mset.len() > 1 { out.put(&mset) } else { Ok(()) }
}

fn write_alone(out: &mut Commands, entry: &Entry, options: &WriteOptions) -> io::Result<()> {
    let key = entry.key();
    if let Some(string) = entry.string().filter(|string| string.len() > LARGE) {
        string.chunks(LARGE).try_for_each(|piece| out.put(&[b"APPEND", key, piece]))?;
    } else if let Some(stream) = entry.read::<Stream>().filter(|_| entry.memory() > LARGE) {
        write_stream(out, key, Stream::clone(&stream))?;
    } else {
        return out.entry(entry, options);
    }
    entry.deadline().map_or(Ok(()), |at| out.put(&[b"PEXPIREAT", key, at.to_string().as_bytes()]))
}

/// Only an entry that exists can be claimed, so one that is pending but gone has a stand-in meanwhile. Consumers count
/// as seen just now. The entries that are written are freed on the way, unless something else holds them.
pub fn write_stream(out: &mut Commands, key: &[u8], mut stream: Stream) -> io::Result<()> {
    let pending = stream.groups().flat_map(|(_, group)| group.pending_from(StreamId::from(0)));
    let gone: BTreeSet<_> = pending.map(|pending| pending.id).filter(|id| stream.get(*id).is_none()).collect();
    let stand_in = |out: &mut Commands, id: &StreamId| out.put(&[b"XADD", key, id.to_string().as_bytes(), b"", b""]);
    let mut to_add = gone.iter().peekable();
    let (history, first, length) = (stream.history(), stream.iter().next().map(|entry| entry.id), stream.len());
    while !stream.is_empty() {
        for entry in stream.iter().take(ENTRIES_A_STEP) {
            std::iter::from_fn(|| to_add.next_if(|id| **id < entry.id)).try_for_each(|id| stand_in(out, id))?;
            let (id, fields) = (entry.id.to_string(), entry.fields().flat_map(|(name, value)| [name, value]));
            out.put(&Vec::from_iter([b"XADD", key, id.as_bytes()].into_iter().chain(fields)))?;
        }
        stream.trim(Trim::MaxLen(stream.len().saturating_sub(ENTRIES_A_STEP)));
    }
    to_add.try_for_each(|id| stand_in(out, id))?;
    stream.groups().try_for_each(|(name, group)| write_group(out, key, name, group))?;

    // Deleting raises the greatest deleted id, which cannot be set back to zero. Trimming leaves it alone.
    for id in first.iter().flat_map(|first| gone.range(first..)) {
        out.put(&[b"XDEL", key, id.to_string().as_bytes()])?;
    }
    out.put(&[b"XTRIM", key, b"MAXLEN", length.to_string().as_bytes()])?;
    let [last, deleted] = [history.last_id, history.max_deleted_id].map(|id| id.to_string());
    let added = history.entries_added.to_string();
    out.put(&[b"XSETID", key, last.as_bytes(), b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", deleted.as_bytes()])
}

fn write_group(out: &mut Commands, key: &[u8], name: &[u8], group: &Group) -> io::Result<()> {
    let (last, read) = (group.last_delivered.to_string(), group.entries_read.map_or("-1".into(), |it| it.to_string()));
    out.put(&[b"XGROUP", b"CREATE", key, name, last.as_bytes(), b"MKSTREAM", b"ENTRIESREAD", read.as_bytes()])?;
    group.consumers().try_for_each(|(consumer, _)| out.put(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer]))?;
    group.pending_from(StreamId::from(0)).try_for_each(|pending| {
        let words =
            format!("0 {} TIME {} RETRYCOUNT {} FORCE JUSTID", pending.id, pending.delivered_at, pending.deliveries);
        let head = [b"XCLAIM", key, name, &pending.consumer];
        out.put(&Vec::from_iter(head.into_iter().chain(words.split(' ').map(str::as_bytes))))
    })
}
