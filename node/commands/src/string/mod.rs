//! Strings.

mod edit;
mod lcs;
mod set;

use bytes::Bytes;
use slotwise_protocol::resp::Reply;
use slotwise_store::{Entry, Ref};

pub(crate) use self::edit::{longest, make_room};
use crate::spec::{Flags, KeyUse, Keys, group};
use crate::{Args, Command, Keyspace, Result, args, command};

/// From this length on, `GET` spares the copy into the reply.
const LEAST_LENT: usize = 64 * 1024;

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
    let is_nested = keyspace.nested;
    match keyspace.string(args[1])? {
        Some(string) if string.len() >= LEAST_LENT && !is_nested => {
            if let Some(value) = keyspace.glance(args[1]).and_then(Entry::read) {
                reply.lend(Bytes::from_owner(Lent(value)));
            }
        }
        string => reply.bulk_or_null(string),
    }
    Ok(())
}

struct Lent(Ref<Vec<u8>>);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn mget(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 1);
    args[1..].iter().for_each(|key| reply.bulk_or_null(keyspace.entry(key).and_then(Entry::string)));
    Ok(())
}

fn strlen(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.count(keyspace.string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (start, end) = (args::integer(args[2])?, args::integer(args[3])?);
    let string = keyspace.string(args[1])?.unwrap_or_default();
    // Unlike in a list, an end before the string's start means its first byte.
    let clamped = end.max(-(string.len() as i64));
    let range = if start < 0 && end < start { 0..0 } else { args::positions(start, clamped, string.len()) };
    reply.bulk(&string[range]);
    Ok(())
}
