//! The commands that work on keys of any type.

pub mod cluster_scan;
mod database;
mod expiry;
mod object;
mod transfer;

use slotwise_protocol::resp::Reply;

pub use self::expiry::Conditions;
use crate::spec::{Flags, KeyUse, Keys, group};
use crate::{Args, Command, Keyspace, Result, command};

const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];

pub fn commands() -> Vec<Command> {
    let removal = |name| command(name, -2, del).keys(Keys::from(1, KeyUse::RM | KeyUse::DELETE)).tips(SUMMED);
    let basics = [
        removal("del").flags(Flags::WRITE).docs("key [key ...]", "Deletes keys."),
        removal("unlink").flags(Flags::WRITE | Flags::FAST).docs("key [key ...]", "Deletes keys, as DEL does."),
        command("exists", -2, exists)
            .flags(Flags::READONLY | Flags::FAST)
            .keys(Keys::from(1, KeyUse::RO))
            .tips(SUMMED)
            .docs("key [key ...]", "Counts the keys that exist."),
        command("touch", -2, touch)
            .flags(Flags::READONLY | Flags::FAST)
            .keys(Keys::from(1, KeyUse::RO))
            .tips(SUMMED)
            .docs("key [key ...]", "Marks keys as used, and counts those that exist."),
        command("type", 2, kind)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::RO)
            .docs("key", "Returns the type of a key's value."),
    ];
    let families = [expiry::commands(), transfer::commands(), object::commands(), database::searches()];
    let mut all = group("generic", basics.into_iter().chain(families.into_iter().flatten()));
    all.extend(group("server", database::commands()));
    all
}

fn del(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let mut deleted = 0;
    for key in &args[1..] {
        if keyspace.delete(key) {
            keyspace.deleted(key);
            deleted += 1;
        }
    }
    reply.count(deleted);
    Ok(())
}

fn exists(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.count(args[1..].iter().filter(|key| keyspace.peek(key).is_some()).count());
    Ok(())
}

fn touch(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let touches = std::mem::replace(&mut keyspace.touches, true);
    reply.count(args[1..].iter().filter(|key| keyspace.entry(key).is_some()).count());
    keyspace.touches = touches;
    Ok(())
}

fn kind(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.simple(keyspace.peek(args[1]).map_or("none", |entry| entry.kind().name()));
    Ok(())
}
