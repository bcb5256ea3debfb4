//! The commands that read a hash.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::Hash;
use slotwise_store::types::hash::{Field, LiveHash};
use slotwise_store::{Cursor, Data};

use super::view;
use crate::sample::{self, Population};
use crate::scan::{self, Options, Subject};
use crate::spec::{Flags, KeyUse};
use crate::streaming::Large;
use crate::{Args, Command, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let fast = |name, arity, handler: Handler, usage| {
        command(name, arity, handler).flags(Flags::READONLY | Flags::FAST).key(1, usage)
    };
    let slow =
        |name, arity, handler: Handler| command(name, arity, handler).flags(Flags::READONLY).key(1, KeyUse::READS);
    let whole = |name, handler: Handler| slow(name, 2, handler).tips(&["nondeterministic_output_order"]);
    vec![
        fast("hget", 3, hget, KeyUse::READS).docs("key field", "Returns a field's value."),
        fast("hmget", -3, hmget, KeyUse::READS).docs("key field [field ...]", "Returns the values of several fields."),
        fast("hexists", 3, hexists, KeyUse::RO).docs("key field", "Says whether a hash has a field."),
        fast("hstrlen", 3, hstrlen, KeyUse::RO).docs("key field", "Returns the length of a field's value."),
        fast("hlen", 2, hlen, KeyUse::RO).docs("key", "Counts a hash's fields."),
        whole("hgetall", hgetall).docs("key", "Returns a hash's fields with their values."),
        whole("hkeys", |keyspace, args, reply| column(keyspace, args[1], reply, |field| field.name))
            .docs("key", "Returns a hash's fields."),
        whole("hvals", |keyspace, args, reply| column(keyspace, args[1], reply, |field| field.value))
            .docs("key", "Returns a hash's values."),
        slow("hrandfield", -2, hrandfield)
            .tips(&["nondeterministic_output"])
            .docs("key [count [WITHVALUES]]", "Returns fields picked at random."),
        slow("hscan", -3, hscan)
            .tips(&["nondeterministic_output"])
            .docs("key cursor [MATCH pattern] [COUNT count] [NOVALUES]", "Walks through a hash in steps."),
    ]
}

fn hget(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |hash| reply.bulk_or_null(hash.get(args[2]).map(|field| field.value)))
}

fn hmget(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |hash| {
        reply.array(args.len() - 2);
        args[2..].iter().for_each(|name| reply.bulk_or_null(hash.get(name).map(|field| field.value)));
    })
}

fn hexists(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |hash| reply.integer(hash.get(args[2]).is_some().into()))
}

fn hstrlen(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |hash| reply.count(hash.get(args[2]).map_or(0, |field| field.value.len())))
}

fn hlen(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    view(keyspace, args[1], |hash| reply.count(hash.len()))
}

fn hgetall(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    every_field(keyspace, args[1], reply, Reply::map, |reply, field| {
        reply.bulk(field.name);
        reply.bulk(field.value);
    })
}

fn column(keyspace: &mut Keyspace, key: &[u8], reply: &mut Reply, part: fn(Field<'_>) -> &[u8]) -> Result {
    every_field(keyspace, key, reply, Reply::array, move |reply, field| reply.bulk(part(field)))
}

fn every_field(
    keyspace: &mut Keyspace,
    key: &[u8],
    reply: &mut Reply,
    add_header: fn(&mut Reply, usize),
    add: impl Fn(&mut Reply, Field<'_>) + Send + Sync + 'static,
) -> Result {
    let Some(hash) = keyspace.read::<Hash>(key)? else {
        add_header(reply, 0);
        return Ok(());
    };
    let now = keyspace.expiry_time();
    let count = hash.at(now).len();
    if let Some(large) = Large::of(count, hash.len(), hash.memory()) {
        let scan = move |reply: &mut Reply, cursor, step| hash.at(now).scan(cursor, step, |field| add(reply, field));
        large.by_cursor(reply, |reply| add_header(reply, count), scan);
    } else {
        add_header(reply, count);
        hash.at(now).iter().for_each(|field| add(reply, field));
    }
    Ok(())
}

impl<'a> Population for LiveHash<'a> {
    type Item = Field<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = Field<'a>> {
        self.iter()
    }

    fn draw(&self) -> Option<Field<'a>> {
        self.random()
    }

    fn name(field: &Self::Item) -> &[u8] {
        field.name
    }
}

fn hrandfield(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    if args.len() == 2 {
        return view(keyspace, args[1], |hash| reply.bulk_or_null(hash.random().map(|field| field.name)));
    }
    let (count, with_values) = sample::count_and_option(&args[2..], "withvalues")?;
    let width = if with_values && !reply.is_resp3() { 2 } else { 1 };
    let add = |reply: &mut Reply, field: Field<'_>| {
        if with_values && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(field.name);
        if with_values {
            reply.bulk(field.value);
        }
    };
    view(keyspace, args[1], |hash| sample::reply(reply, &hash, count, width, add))?
}

fn hscan(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let cursor = Cursor::from_number(scan::cursor(args[2])?);
    let (hash, mut found, mut next) = (keyspace.read::<Hash>(args[1])?, Vec::new(), None);
    if let Some(hash) = &hash {
        let options = Options::parse(Subject::Hash, &args[3..])?;
        next = hash.at(keyspace.expiry_time()).scan(cursor, options.count, |field| {
            if options.matches(field.name) {
                found.push(field.name);
                found.extend((!options.names_only).then_some(field.value));
            }
        });
    }
    scan::page(reply, next.map_or(0, Cursor::to_number), &found);
    Ok(())
}
