//! Taking members from either end, at once or when there are some.

use slotwise_protocol::resp::Reply;
use slotwise_store::Kind;
use slotwise_store::types::SortedSet;

use super::{End, Layout};
use crate::args::{self, Words};
use crate::keyspace::NO_MEMORY;
use crate::spec::{Flags, KeyUse, Keys};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, Wait, command};

pub fn commands() -> Vec<Command> {
    let single = |name, handler: Handler, summary| {
        command(name, -2, handler).flags(Flags::WRITE | Flags::FAST).key(1, KeyUse::TAKES).docs("key [count]", summary)
    };
    let blocking = |name, handler: Handler, summary| {
        let row = command(name, -3, handler).flags(Flags::WRITE | Flags::FAST | Flags::BLOCKING);
        row.keys(Keys::range(1, -2, 1, KeyUse::TAKES)).docs("key [key ...] timeout", summary)
    };
    vec![
        single("zpopmin", |k, args, reply| zpop(k, args, reply, End::Min), "Takes the lowest members."),
        single("zpopmax", |k, args, reply| zpop(k, args, reply, End::Max), "Takes the highest members."),
        blocking("bzpopmin", |k, args, reply| bzpop(k, args, reply, End::Min), "Takes the lowest member, or waits."),
        blocking("bzpopmax", |k, args, reply| bzpop(k, args, reply, End::Max), "Takes the highest member, or waits."),
        command("zmpop", -4, |keyspace, args, reply| mpop(keyspace, &args[1..], None, reply))
            .flags(Flags::WRITE)
            .keys(Keys::counted(1, KeyUse::TAKES))
            .docs("numkeys key [key ...] MIN|MAX [COUNT count]", "Takes members from the first set that has any."),
        command("bzmpop", -5, |keyspace, args, reply| mpop(keyspace, &args[2..], Some(args[1]), reply))
            .flags(Flags::WRITE | Flags::BLOCKING)
            .keys(Keys::counted(2, KeyUse::TAKES))
            .docs(
                "timeout numkeys key [key ...] MIN|MAX [COUNT count]",
                "Takes members from the first set that has any, or waits.",
            ),
    ]
}

/// Takes up to `count` members, if the key exists. `start` begins the reply, given how many there will be.
fn pop(
    keyspace: &mut Keyspace,
    key: &[u8],
    (end, count): (End, usize),
    reply: &mut Reply,
    start: impl FnOnce(&mut Reply, usize) -> Layout,
) -> Result<bool> {
    keyspace.ask_to_pop(key, count, SortedSet::len, 1)?;
    let taken = keyspace.update(key, |set: &mut SortedSet| {
        let ranks = end.ranks(0..count.min(set.len()), set.len());
        let layout = start(reply, ranks.len());
        end.walk(set, ranks.clone()).for_each(|(name, score)| layout.add(reply, name, score));
        if reply.is_lacking() {
            return Err(NO_MEMORY);
        }
        set.remove_ranks(ranks.clone());
        Ok(ranks.len())
    })?;
    let taken = taken.transpose()?;
    let (event, name) = if end == End::Min { ("zpopmin", b"ZPOPMIN") } else { ("zpopmax", b"ZPOPMAX") };
    keyspace.changed_many(key, Class::SortedSet, event, taken.unwrap_or(0));
    match taken {
        None | Some(0) => {}
        Some(1) => keyspace.propagate(&[name, key]),
        Some(taken) => keyspace.propagate(&[name, key, itoa::Buffer::new().format(taken).as_bytes()]),
    }
    Ok(taken.is_some())
}

/// Pops from the first key that exists. If none does, it waits where there is a timeout.
fn pop_first(
    keyspace: &mut Keyspace,
    keys: &Args,
    amount: (End, usize),
    timeout: Option<&[u8]>,
    reply: &mut Reply,
    start: impl Fn(&mut Reply, &[u8], usize) -> Layout,
) -> Result {
    let deadline = timeout.map(|timeout| args::timeout_seconds(timeout, keyspace.now)).transpose()?;
    for key in keys {
        if pop(keyspace, key, amount, reply, |reply, count| start(reply, key, count))? {
            return Ok(());
        }
    }
    if let Some(deadline) = deadline {
        keyspace.block(Wait::new(keys, Kind::SortedSet, deadline));
    }
    reply.null_array();
    Ok(())
}

fn zpop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, end: End) -> Result {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [count] => (args::count(count, 0, Error::NOT_POSITIVE)?, Layout::new(true, reply)),
        _ => return Err(Error::SYNTAX),
    };
    let start = |reply: &mut Reply, count| {
        layout.start(reply, count);
        layout
    };
    if !pop(keyspace, args[1], (end, count), reply, start)? {
        reply.array(0);
    }
    Ok(())
}

fn bzpop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, end: End) -> Result {
    pop_first(keyspace, &args[1..args.len() - 1], (end, 1), args.last().copied(), reply, |reply, key, _| {
        reply.array(3);
        reply.bulk(key);
        Layout::Flat
    })
}

/// `words` start with the number of keys.
fn mpop(keyspace: &mut Keyspace, words: &Args, timeout: Option<&[u8]>, reply: &mut Reply) -> Result {
    let mut words = Words(words);
    let key_count = args::count(words.value()?, 1, "ERR numkeys should be greater than 0")?;
    let keys = words.values(key_count)?;
    let end = match words.keyword().ok_or(Error::SYNTAX)?.as_str() {
        "min" => End::Min,
        "max" => End::Max,
        _ => return Err(Error::SYNTAX),
    };
    let count =
        if words.accept("count") { args::count(words.value()?, 1, "ERR count should be greater than 0")? } else { 1 };
    if !words.0.is_empty() {
        return Err(Error::SYNTAX);
    }
    pop_first(keyspace, keys, (end, count), timeout, reply, |reply, key, count| {
        reply.array(2);
        reply.bulk(key);
        reply.array(count);
        Layout::Pairs
    })
}
