//! Listing and acknowledging the entries that consumers have been given.

use slotwise_protocol::resp::Reply;
use slotwise_store::Millis;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, Pending, StreamId};

use super::{TIMED_OUTPUT, add_array, id, no_key_or_group};
use crate::args::{self, Words};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Error, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    vec![
        command("xack", -4, xack)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::UPDATES)
            .docs("key group id [id ...]", "Acknowledges entries, which are then no longer pending."),
        command("xpending", -3, xpending).flags(Flags::READONLY).key(1, KeyUse::READS).tips(TIMED_OUTPUT).docs(
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists a group's pending entries.",
        ),
    ]
}

/// The milliseconds since the entry was last delivered.
pub fn idle(pending: &Pending, now: Millis) -> Millis {
    now.saturating_sub(pending.delivered_at).max(0)
}

/// Adds a pending entry, with a time of the caller's choice.
pub fn add_pending(reply: &mut Reply, pending: &Pending, with_consumer: bool, time: Millis) {
    reply.array(3 + usize::from(with_consumer));
    id::add(reply, pending.id);
    if with_consumer {
        reply.bulk(&pending.consumer);
    }
    reply.integer(time);
    reply.integer(pending.deliveries.cast_signed());
}

fn xack(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let acknowledged = keyspace.update(args[1], |stream: &mut Stream| {
        let mut group = stream.group_mut(args[2])?;
        Some(id::all_exact(&args[3..]).map(|ids| ids.into_iter().filter(|&id| group.acknowledge(id)).count()))
    })?;
    let acknowledged = acknowledged.flatten().unwrap_or(Ok(0))?;
    keyspace.count_changes(acknowledged);
    reply.count(acknowledged);
    Ok(())
}

struct Listing<'a> {
    min_idle: Millis,
    count: usize,
    start: StreamId,
    end: StreamId,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(words: &'a Args<'a>) -> Result<Self> {
        if !(3..=6).contains(&words.len()) {
            return Err(Error::SYNTAX);
        }
        let mut words = Words(words);
        let min_idle = if words.accept("idle") { words.integer()? } else { 0 };
        let range = words.values(3)?;
        let count = args::integer(range[2])?.try_into().unwrap_or(0);
        Ok(Self { min_idle, count, start: id::start(range[0])?, end: id::end(range[1])?, consumer: words.value().ok() })
    }

    fn add<'g>(&self, reply: &mut Reply, pending: impl Iterator<Item = &'g Pending>, now: Millis) {
        let in_range = pending.take_while(|pending| pending.id <= self.end);
        let chosen = in_range.filter(|pending| idle(pending, now) >= self.min_idle).take(self.count);
        add_array(reply, chosen, |reply, pending| add_pending(reply, pending, true, idle(pending, now)));
    }
}

fn add_summary(reply: &mut Reply, group: &Group) {
    reply.array(4);
    reply.count(group.pending_count());
    for edge in [group.pending_from(StreamId::ZERO).next(), group.last_pending()] {
        reply.bulk_or_null(edge.map(|pending| id::text(pending.id)));
    }
    if group.pending_count() == 0 {
        return reply.null_array();
    }
    add_array(
        reply,
        group.consumers().filter(|(_, consumer)| consumer.pending_count() > 0),
        |reply, (name, consumer)| {
            reply.array(2);
            reply.bulk(name);
            reply.bulk_integer(consumer.pending_count());
        },
    );
}

fn xpending(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let listing = (args.len() > 3).then(|| Listing::parse(&args[3..])).transpose()?;
    let stream = keyspace.read::<Stream>(args[1])?;
    let group = stream.as_ref().and_then(|stream| stream.group(args[2]));
    let group = group.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    match listing {
        None => add_summary(reply, group),
        Some(listing @ Listing { consumer: Some(name), .. }) => {
            listing.add(reply, pending_of(group, name, listing.start), keyspace.now);
        }
        Some(listing) => listing.add(reply, group.pending_from(listing.start), keyspace.now),
    }
    Ok(())
}

/// The entries that wait for a consumer, if there is one of this name.
pub fn pending_of<'g>(group: &'g Group, name: &[u8], start: StreamId) -> impl Iterator<Item = &'g Pending> + use<'g> {
    let ids = group.consumer(name).into_iter().flat_map(move |consumer| consumer.pending_from(start));
    ids.filter_map(|id| group.pending(id))
}
