//! Sets.

mod algebra;
mod random;

use slotwise_protocol::resp::Reply;
use slotwise_store::types::Set;
use slotwise_store::{Cursor, Data, Ref};

use crate::scan::{self, Options, Subject};
use crate::spec::{Flags, KeyUse, group};
use crate::streaming::Large;
use crate::{Args, Class, Command, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let fast = |name, arity, handler: Handler, flags, usage| {
        command(name, arity, handler).flags(flags | Flags::FAST).key(1, usage)
    };
    let members = "key member [member ...]";
    let rows = [
        fast("sadd", -3, sadd, Flags::GROWS, KeyUse::INSERTS).docs(members, "Adds members to a set."),
        fast("srem", -3, srem, Flags::WRITE, KeyUse::DELETES).docs(members, "Removes members from a set."),
        fast("smove", 4, smove, Flags::WRITE, KeyUse::TAKES)
            .key(2, KeyUse::INSERTS)
            .docs("source destination member", "Moves a member from one set to another."),
        fast("scard", 2, scard, Flags::READONLY, KeyUse::RO).docs("key", "Counts a set's members."),
        fast("sismember", 3, sismember, Flags::READONLY, KeyUse::RO)
            .docs("key member", "Says whether a set has a member."),
        fast("smismember", -3, smismember, Flags::READONLY, KeyUse::READS)
            .docs(members, "Says which of several members a set has."),
        command("smembers", 2, smembers)
            .flags(Flags::READONLY)
            .key(1, KeyUse::READS)
            .tips(&["nondeterministic_output_order"])
            .docs("key", "Returns a set's members."),
        command("sscan", -3, sscan)
            .flags(Flags::READONLY)
            .key(1, KeyUse::READS)
            .tips(&["nondeterministic_output"])
            .docs("key cursor [MATCH pattern] [COUNT count]", "Walks through a set in steps."),
    ];
    group("set", rows.into_iter().chain(algebra::commands()).chain(random::commands()))
}

/// Looks at the key's set. An absent key is an empty one.
#[inline]
fn view<R>(keyspace: &mut Keyspace, key: &[u8], look: impl FnOnce(&Set) -> R) -> Result<R> {
    Ok(look(keyspace.read::<Set>(key)?.as_deref().unwrap_or(&Set::default())))
}

fn add_all(reply: &mut Reply, set: &Set) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

#[inline]
fn insert(keyspace: &mut Keyspace, key: &[u8], members: &Args) -> Result<usize> {
    let thresholds = keyspace.thresholds();
    let added =
        keyspace.upsert(key, |set: &mut Set| members.iter().filter(|member| set.insert(member, thresholds)).count())?;
    keyspace.changed_many(key, Class::Set, "sadd", added);
    Ok(added)
}

#[inline]
fn remove(keyspace: &mut Keyspace, key: &[u8], members: &[impl AsRef<[u8]>], event: &str) -> Result<usize> {
    let edit = |set: &mut Set| members.iter().filter(|member| set.remove(member.as_ref())).count();
    let removed = keyspace.update(key, edit)?.unwrap_or(0);
    keyspace.changed_many(key, Class::Set, event, removed);
    Ok(removed)
}

fn sadd(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    insert(keyspace, args[1], &args[2..]).map(|added| reply.count(added))
}

fn srem(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    remove(keyspace, args[1], &args[2..], "srem").map(|removed| reply.count(removed))
}

fn smove(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (source, destination, member) = (args[1], args[2], &args[3..]);
    let found = keyspace.read::<Set>(source)?.map(|set| set.contains(member[0]));
    if found.is_some() {
        view(keyspace, destination, |_| ())?;
    }
    if found == Some(true) && source != destination {
        remove(keyspace, source, member, "srem")?;
        insert(keyspace, destination, member)?;
    }
    reply.integer(found.unwrap_or(false).into());
    Ok(())
}

fn scard(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |set| reply.count(set.len()))
}

fn sismember(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |set| reply.integer(set.contains(args[2]).into()))
}

fn smismember(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |set| {
        reply.array(args.len() - 2);
        args[2..].iter().for_each(|member| reply.integer(set.contains(member).into()));
    })
}

fn smembers(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let set = keyspace.read::<Set>(args[1])?.unwrap_or_else(|| Ref::Thawed(Set::default()));
    let count = set.len();
    match Large::of(count, count, set.memory()) {
        Some(large) => {
            let scan = move |reply: &mut Reply, cursor, step| set.scan(cursor, step, |member| reply.bulk(member));
            large.by_cursor(reply, |reply| reply.set(count), scan);
        }
        None => add_all(reply, &set),
    }
    Ok(())
}

fn sscan(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let cursor = Cursor::from_number(scan::cursor(args[2])?);
    let (set, mut found, mut next) = (keyspace.read::<Set>(args[1])?, Vec::new(), None);
    if let Some(set) = &set {
        let options = Options::parse(Subject::Set, &args[3..])?;
        next = set.scan(cursor, options.count, |member| found.extend(options.matches(&member).then_some(member)));
    }
    scan::page(reply, next.map_or(0, Cursor::to_number), &found);
    Ok(())
}
