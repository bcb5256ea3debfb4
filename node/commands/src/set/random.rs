//! The commands that pick members at random.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::Set;
use slotwise_store::types::set::Member;

use super::{add_all, remove, view};
use crate::sample::{self, Population};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Keyspace, Result, args, command};

pub fn commands() -> [Command; 2] {
    [
        command("spop", -2, spop)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::TAKES)
            .tips(&["nondeterministic_output"])
            .docs("key [count]", "Removes and returns members picked at random."),
        command("srandmember", -2, srandmember)
            .flags(Flags::READONLY)
            .key(1, KeyUse::READS)
            .tips(&["nondeterministic_output"])
            .docs("key [count]", "Returns members picked at random."),
    ]
}

impl<'a> Population for &'a Set {
    type Item = Member<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = Member<'a>> {
        self.iter()
    }

    fn draw(&self) -> Option<Member<'a>> {
        self.random()
    }

    fn name(member: &Self::Item) -> &[u8] {
        member
    }
}

fn srandmember(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    match args[1..] {
        [key] => view(keyspace, key, |set| reply.bulk_or_null(set.random())),
        [key, count] => {
            let count = args::integer_in(count, -i64::MAX..=i64::MAX)?;
            view(keyspace, key, |set| sample::reply(reply, &set, count, 1, Reply::bulk))?
        }
        _ => Err(Error::SYNTAX),
    }
}

fn spop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    match args[1..] {
        [key] => pop_one(keyspace, key, reply),
        [key, count] => pop_several(keyspace, key, args::count(count, 0, Error::NOT_POSITIVE)?, reply),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_one(keyspace: &mut Keyspace, key: &[u8], reply: &mut Reply) -> Result {
    let pop = |set: &mut Set| set.random().map(|member| member.to_vec()).filter(|member| set.remove(member));
    let member = keyspace.update(key, pop)?.flatten();
    if let Some(member) = &member {
        keyspace.changed(key, Class::Set, "spop");
        keyspace.propagate(&[b"SREM", key, member]);
    }
    reply.bulk_or_null(member);
    Ok(())
}

fn pop_several(keyspace: &mut Keyspace, key: &[u8], count: usize, reply: &mut Reply) -> Result {
    // They are picked, logged and sent.
    keyspace.ask_to_pop(key, count, Set::len, 3)?;
    if let Some(set) = keyspace.read::<Set>(key)?.filter(|set| count >= set.len()) {
        add_all(reply, &set);
        keyspace.count_changes(set.len() - 1);
        drop(set);
        keyspace.notify(key, Class::Set, "spop");
        keyspace.delete(key);
        keyspace.deleted(key);
        keyspace.propagate(&[b"DEL", key]);
        return Ok(());
    }
    let picks: Vec<_> =
        view(keyspace, key, |set| sample::distinct(&set, count).iter().map(|member| member.to_vec()).collect())?;
    remove(keyspace, key, &picks, "spop")?;
    keyspace.propagate_each(b"SREM", key, &picks);
    reply.set(picks.len());
    picks.iter().for_each(|member| reply.bulk(member));
    Ok(())
}
