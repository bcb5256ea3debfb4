//! Strings.

mod edit;
mod lcs;
mod set;

use bytes::Bytes;
use slotwise_protocol::resp::Reply;
use slotwise_store::Entry;

pub(crate) use self::edit::{longest, make_room};
use crate::spec::{Flags, KeyUse, Keys, group};
use crate::{Args, Command, Error, Keyspace, Result, args, command};

/// From this length on, a string is not copied into the reply.
const LEAST_LENT: usize = 16 * 1024;

pub fn commands() -> Vec<Command> {
    let range = |name| {
        command(name, 4, getrange)
            .flags(Flags::READONLY)
            .key(1, KeyUse::READS)
            .docs("key start end", "Returns a part of a string.")
    };
    let reads = [
        command("get", 2, get)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::READS)
            .docs("key", "Returns a key's string."),
        command("mget", -2, mget)
            .flags(Flags::READONLY | Flags::FAST)
            .keys(Keys::from(1, KeyUse::READS))
            .tips(&["request_policy:multi_shard"])
            .docs("key [key ...]", "Returns the strings of several keys."),
        command("strlen", 2, strlen)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::RO)
            .docs("key", "Returns a string's length."),
        range("getrange"),
        range("substr"),
        command("lcs", -3, lcs::lcs).flags(Flags::READONLY).keys(Keys::range(1, 1, 1, KeyUse::READS)).docs(
            "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
            "Finds the longest subsequence that two strings share.",
        ),
    ];
    group("string", reads.into_iter().chain(set::commands()).chain(edit::commands()))
}

fn get(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    add_string(keyspace, args[1], reply).map(drop)
}

/// Adds the key's string to the reply, or a null, and says whether it has one.
#[inline(always)]
fn add_string(keyspace: &mut Keyspace, key: &[u8], reply: &mut Reply) -> Result<bool> {
    let Some(entry) = keyspace.entry(key) else {
        reply.null();
        return Ok(false);
    };
    add_part(reply, entry, entry.string().ok_or(Error::WRONG_TYPE)?);
    Ok(true)
}

/// Adds a part of the entry's string, or all of it.
#[inline(always)]
fn add_part(reply: &mut Reply, entry: &Entry, part: &[u8]) {
    if part.len() < LEAST_LENT { reply.bulk(part) } else { add_long_part(reply, entry, part) }
}

fn add_long_part(reply: &mut Reply, entry: &Entry, part: &[u8]) {
    match entry.shared_string() {
        Some(string) => reply.lend(Bytes::from_owner(string).slice_ref(part)),
        None => reply.bulk(part),
    }
}

fn mget(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 1);
    for key in &args[1..] {
        match keyspace.entry(key).and_then(|entry| Some((entry, entry.string()?))) {
            Some((entry, string)) => add_part(reply, entry, string),
            None => reply.null(),
        }
    }
    Ok(())
}

fn strlen(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.count(keyspace.string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (start, end) = (args::integer(args[2])?, args::integer(args[3])?);
    let Some(entry) = keyspace.entry(args[1]) else {
        reply.bulk("");
        return Ok(());
    };
    let string = entry.string().ok_or(Error::WRONG_TYPE)?;
    // Unlike in a list, an end before the string's start means its first byte.
    let clamped = end.max(-(string.len() as i64));
    let range = if start < 0 && end < start { 0..0 } else { args::positions(start, clamped, string.len()) };
    add_part(reply, entry, &string[range]);
    Ok(())
}
