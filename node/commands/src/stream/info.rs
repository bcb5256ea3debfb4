//! `XINFO`: the state of a stream, its groups and their consumers.

use slotwise_protocol::resp::Reply;
use slotwise_store::Ref;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamId};

use super::pending::{add_pending, pending_of};
use super::{TIMED_OUTPUT, add_array, add_entry, id, limit, no_group};
use crate::args::Words;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Error, Handler, Keyspace, Result, command};

/// How many entries each list of the full report has, unless the request says.
const DEFAULT_COUNT: usize = 10;

pub fn commands() -> Vec<Command> {
    let row =
        |name, arity, handler: Handler| command(name, arity, handler).flags(Flags::READONLY).key(2, KeyUse::READS);
    vec![
        Command::container("xinfo", "Inspects streams."),
        row("xinfo|stream", -3, stream).docs("key [FULL [COUNT count]]", "Describes a stream."),
        row("xinfo|groups", 3, groups).docs("key", "Describes a stream's groups."),
        row("xinfo|consumers", 4, consumers).tips(TIMED_OUTPUT).docs("key group", "Describes a group's consumers."),
    ]
}

/// Adds the name of a field of a map, whose value the caller adds.
fn field<'r>(reply: &'r mut Reply, name: &str) -> &'r mut Reply {
    reply.bulk(name);
    reply
}

fn existing(keyspace: &mut Keyspace, key: &[u8]) -> Result<Ref<Stream>> {
    keyspace.read(key)?.ok_or(Error::NO_SUCH_KEY)
}

/// How many entries the group has yet to read, unless deletions hide that.
fn lag(stream: &Stream, group: &Group) -> Option<i64> {
    let added = stream.history().entries_added;
    let counted = group.entries_read.filter(|_| added > 0 && !stream.has_gap_from(group.last_delivered));
    let read = counted.or_else(|| stream.entries_added_up_to(group.last_delivered))?;
    Some(added.wrapping_sub(read).cast_signed())
}

/// Adds three fields.
fn add_progress(reply: &mut Reply, stream: &Stream, group: &Group) {
    id::add(field(reply, "last-delivered-id"), group.last_delivered);
    field(reply, "entries-read").integer_or_null(group.entries_read.map(u64::cast_signed));
    field(reply, "lag").integer_or_null(lag(stream, group));
}

fn add_full_group(reply: &mut Reply, stream: &Stream, name: &[u8], group: &Group, count: usize) {
    reply.map(7);
    field(reply, "name").bulk(name);
    add_progress(reply, stream, group);
    field(reply, "pel-count").count(group.pending_count());
    add_array(field(reply, "pending"), group.pending_from(StreamId::ZERO).take(count), |reply, pending| {
        add_pending(reply, pending, true, pending.delivered_at);
    });
    add_array(field(reply, "consumers"), group.consumers(), |reply, (name, consumer)| {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_at);
        field(reply, "active-time").integer(consumer.active_at.unwrap_or(-1));
        field(reply, "pel-count").count(consumer.pending_count());
        add_array(field(reply, "pending"), pending_of(group, name, StreamId::ZERO).take(count), |reply, pending| {
            add_pending(reply, pending, false, pending.delivered_at);
        });
    });
}

/// The length of the lists in a full report, if one is asked for.
fn full_count(args: &Args) -> Result<Option<usize>> {
    let mut words = Words(&args[3..]);
    match words.0.len() {
        0 => Ok(None),
        1 if words.accept("full") => Ok(Some(DEFAULT_COUNT)),
        3 if words.accept("full") && words.accept("count") => {
            words.integer().map(|count| Some(if count < 0 { DEFAULT_COUNT } else { limit(count) }))
        }
        _ => Err(Error::subcommand_syntax(args)),
    }
}

fn stream(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (stream, full) = (existing(keyspace, args[2])?, full_count(args)?);
    let history = stream.history();
    reply.map(if full.is_some() { 9 } else { 10 });
    field(reply, "length").count(stream.len());
    // There is no radix tree: these are the chunks, and those with the list that holds them.
    field(reply, "radix-tree-keys").count(stream.chunk_count());
    field(reply, "radix-tree-nodes").count(stream.chunk_count() + 1);
    id::add(field(reply, "last-generated-id"), history.last_id);
    id::add(field(reply, "max-deleted-entry-id"), history.max_deleted_id);
    field(reply, "entries-added").integer(history.entries_added.cast_signed());
    id::add(field(reply, "recorded-first-entry-id"), stream.first_id());
    if let Some(count) = full {
        add_array(field(reply, "entries"), stream.iter().take(count), add_entry);
        add_array(field(reply, "groups"), stream.groups(), |reply, (name, group)| {
            add_full_group(reply, &stream, name, group, count);
        });
        return Ok(());
    }
    field(reply, "groups").count(stream.groups().len());
    let last = stream.last_entry_id().and_then(|id| stream.get(id));
    for (name, entry) in [("first-entry", stream.iter().next()), ("last-entry", last)] {
        match entry {
            Some(entry) => add_entry(field(reply, name), entry),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

fn groups(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let stream = existing(keyspace, args[2])?;
    add_array(reply, stream.groups(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending_count());
        add_progress(reply, &stream, group);
    });
    Ok(())
}

fn consumers(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let stream = existing(keyspace, args[2])?;
    let group = stream.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    let since = |time| keyspace.now.saturating_sub(time).max(0);
    add_array(reply, group.consumers(), |reply, (name, consumer)| {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").count(consumer.pending_count());
        field(reply, "idle").integer(since(consumer.seen_at));
        field(reply, "inactive").integer(consumer.active_at.map_or(-1, since));
    });
    Ok(())
}
