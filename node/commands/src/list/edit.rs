//! The commands that add to a list, or change it without returning elements.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::List;
use slotwise_store::types::list::End;

use super::position;
use crate::args::{self, Keyword};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, command};

pub fn commands() -> [Command; 8] {
    let pusher = |name, handler: Handler, summary| {
        let row = command(name, -3, handler).flags(Flags::GROWS | Flags::FAST).key(1, KeyUse::INSERTS);
        row.docs("key element [element ...]", summary)
    };
    let editor = |name, arity, handler: Handler, flags, usage| command(name, arity, handler).flags(flags).key(1, usage);
    [
        pusher(
            "lpush",
            |keyspace, args, reply| push(keyspace, args[1], End::Front, &args[2..]).map(|len| reply.count(len)),
            "Adds elements at the front of a list.",
        ),
        pusher(
            "rpush",
            |keyspace, args, reply| push(keyspace, args[1], End::Back, &args[2..]).map(|len| reply.count(len)),
            "Adds elements at the back of a list.",
        ),
        pusher(
            "lpushx",
            |keyspace, args, reply| push_to_existing(keyspace, args, reply, End::Front),
            "Adds elements at the front of a list that exists.",
        ),
        pusher(
            "rpushx",
            |keyspace, args, reply| push_to_existing(keyspace, args, reply, End::Back),
            "Adds elements at the back of a list that exists.",
        ),
        editor("linsert", 5, linsert, Flags::GROWS, KeyUse::INSERTS)
            .docs("key BEFORE|AFTER pivot element", "Adds an element beside another."),
        editor("lset", 4, lset, Flags::GROWS, KeyUse::UPDATES)
            .docs("key index element", "Replaces the element at an index."),
        editor("lrem", 4, lrem, Flags::WRITE, KeyUse::DELETES)
            .docs("key count element", "Removes copies of an element."),
        editor("ltrim", 4, ltrim, Flags::WRITE, KeyUse::DELETES)
            .docs("key start stop", "Keeps only the elements between two indexes."),
    ]
}

/// Returns the new length.
#[inline]
pub fn push(keyspace: &mut Keyspace, key: &[u8], end: End, elements: &Args) -> Result<usize> {
    let thresholds = keyspace.thresholds();
    let len = keyspace.upsert(key, |list: &mut List| {
        elements.iter().for_each(|element| list.push(end, element, thresholds));
        list.len()
    })?;
    keyspace.changed_many(key, Class::List, if end == End::Front { "lpush" } else { "rpush" }, elements.len());
    Ok(len)
}

fn push_to_existing(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, end: End) -> Result {
    reply.count(if keyspace.exists(args[1]) { push(keyspace, args[1], end, &args[2..])? } else { 0 });
    Ok(())
}

fn linsert(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let shift = match Keyword::of(args[2]).as_str() {
        "before" => 0,
        "after" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let thresholds = keyspace.thresholds();
    let outcome = keyspace.update(args[1], |list: &mut List| {
        let pivot = list.iter().position(|element| element == args[3])?;
        list.insert(pivot + shift, args[4], thresholds);
        Some(list.len())
    })?;
    match outcome {
        None => reply.integer(0),
        Some(None) => reply.integer(-1),
        Some(Some(len)) => {
            keyspace.changed(args[1], Class::List, "linsert");
            reply.count(len);
        }
    }
    Ok(())
}

fn lset(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let thresholds = keyspace.thresholds();
    let set = |list: &mut List| -> Result<bool> {
        Ok(list.set(position(args[2], list)?.ok_or("ERR index out of range")?, args[3], thresholds))
    };
    keyspace.update(args[1], set)?.ok_or(Error::NO_SUCH_KEY)??;
    keyspace.changed(args[1], Class::List, "lset");
    reply.ok();
    Ok(())
}

fn lrem(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (end, limit) = match args::integer_in(args[2], -i64::MAX..=i64::MAX)? {
        0 => (End::Front, usize::MAX),
        count @ 1.. => (End::Front, count as usize),
        count => (End::Back, count.unsigned_abs() as usize),
    };
    let thresholds = keyspace.thresholds();
    let removed =
        keyspace.update(args[1], |list: &mut List| list.remove(end, args[3], limit, thresholds))?.unwrap_or(0);
    keyspace.changed_many(args[1], Class::List, "lrem", removed);
    reply.count(removed);
    Ok(())
}

fn ltrim(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (start, stop, thresholds) = (args::integer(args[2])?, args::integer(args[3])?, keyspace.thresholds());
    let removed = keyspace.update(args[1], |list: &mut List| {
        let (len, kept) = (list.len(), args::positions(start, stop, list.len()));
        list.discard(End::Back, len - kept.end, thresholds);
        list.discard(End::Front, kept.start, thresholds);
        len - kept.len()
    })?;
    match removed {
        Some(0) => keyspace.notify(args[1], Class::List, "ltrim"),
        _ => keyspace.changed_many(args[1], Class::List, "ltrim", removed.unwrap_or(0)),
    }
    reply.ok();
    Ok(())
}
