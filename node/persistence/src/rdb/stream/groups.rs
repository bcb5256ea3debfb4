//! A stream's consumer groups.
//!
//! The layout that Redis 7.0 reads has no place for when each consumer last got something. Those times follow the
//! stream in an aux field, which Redis and Valkey pass over, in files and in `DUMP` payloads alike.

use std::collections::BTreeMap;
use std::io;

use slotwise_store::Millis;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamId};

use super::{id_bytes, id_of, read_id, write_id};
use crate::rdb::error::{Fault, require};
use crate::rdb::format::{kind, opcode};
use crate::rdb::input::Input;
use crate::rdb::output::Output;

const ACTIVE_TIMES: &str = "slotwise-active-times";
const NEVER: Millis = -1;
const UNKNOWN_COUNT: u64 = u64::MAX;

pub fn write(out: &mut Output<'_>, stream: &Stream) -> io::Result<()> {
    out.count(stream.groups().len());
    stream.groups().try_for_each(|(name, group)| out.string(name).and_then(|()| write_group(out, group)))?;
    let consumers = stream.groups().flat_map(|(_, group)| group.consumers()).map(|(_, consumer)| consumer);
    if consumers.clone().all(|consumer| consumer.active_at == Some(consumer.seen_at)) {
        return Ok(());
    }
    let times: Vec<_> = consumers.map(|consumer| consumer.active_at.unwrap_or(NEVER).to_string()).collect();
    out.aux(ACTIVE_TIMES, times.join(" ").as_bytes())
}

fn write_group(out: &mut Output<'_>, group: &Group) -> io::Result<()> {
    write_id(out, group.last_delivered);
    out.length(group.entries_read.unwrap_or(UNKNOWN_COUNT));
    out.count(group.pending_count());
    for pending in group.pending_from(StreamId::ZERO) {
        out.raw(&id_bytes(pending.id));
        out.millis(pending.delivered_at);
        out.length(pending.deliveries);
        out.spill()?;
    }
    out.count(group.consumers().len());
    for (name, consumer) in group.consumers() {
        out.string(name)?;
        out.millis(consumer.seen_at);
        out.count(consumer.pending_count());
        for id in consumer.pending_from(StreamId::ZERO) {
            out.raw(&id_bytes(id));
            out.spill()?;
        }
    }
    Ok(())
}

pub fn read(input: &mut Input<'_>, layout: u8, stream: &mut Stream) -> Result<(), Fault> {
    for _ in 0..input.length()? {
        let (name, last_delivered) = (input.owned_string()?, read_id(input)?);
        let entries_read = match layout {
            kind::STREAM_1 => stream.entries_added_up_to(last_delivered),
            _ => Some(input.length()?).filter(|&count| i64::try_from(count).is_ok()),
        };
        let mut group = Group::new(last_delivered, entries_read);
        read_members(input, layout, &mut group)?;
        require(stream.add_group(&name, group), "a stream has a group twice")?;
    }
    if input.accept(opcode::AUX)? {
        let (name, value) = (input.owned_string()?, input.owned_string()?);
        if name == ACTIVE_TIMES.as_bytes() {
            set_active_times(stream, &value).ok_or(Fault::Damaged("a stream's active times are damaged"))?;
        }
    }
    Ok(())
}

fn read_members(input: &mut Input<'_>, layout: u8, group: &mut Group) -> Result<(), Fault> {
    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        let (id, delivery) = (id_of(input.array()?), (input.millis()?, input.length()?));
        require(unowned.insert(id, delivery).is_none(), "a group has a pending entry twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen_at) = (input.owned_string()?, input.millis()?);
        let active_at = if layout >= kind::STREAM_3 { input.millis()? } else { seen_at };
        require(group.add_consumer(&name, seen_at, unless_never(active_at)), "a group has a consumer twice")?;
        for _ in 0..input.length()? {
            let id = id_of(input.array()?);
            let delivery = unowned.remove(&id).ok_or(Fault::Damaged("a consumer has an entry that is not pending"))?;
            group.assign(id, &name, delivery.0, delivery.1);
        }
    }
    require(unowned.is_empty(), "a pending entry has no consumer")
}

fn set_active_times(stream: &mut Stream, text: &[u8]) -> Option<()> {
    let mut times = str::from_utf8(text).ok()?.split(' ');
    for group in stream.groups().map(|(name, _)| name.to_vec()).collect::<Vec<_>>() {
        let mut group = stream.group_mut(&group)?;
        for consumer in group.consumers().map(|(name, _)| name.to_vec()).collect::<Vec<_>>() {
            group.consumer_mut(&consumer)?.active_at = unless_never(times.next()?.parse().ok()?);
        }
    }
    times.next().is_none().then_some(())
}

fn unless_never(time: Millis) -> Option<Millis> {
    (time != NEVER).then_some(time)
}
