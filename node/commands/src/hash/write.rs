//! The commands that set and remove fields.

use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;
use slotwise_store::Millis;

use super::fields;
use crate::float::Extended;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, args, command};

pub fn commands() -> Vec<Command> {
    let grows = |name, arity, handler: Handler, usage| {
        command(name, arity, handler).flags(Flags::GROWS | Flags::FAST).key(1, usage)
    };
    let shrinks = |name, arity, handler: Handler, usage| {
        command(name, arity, handler).flags(Flags::WRITE | Flags::FAST).key(1, usage)
    };
    let pairs = "key field value [field value ...]";
    vec![
        grows("hset", -4, hset, KeyUse::UPDATES).docs(pairs, "Sets fields, and counts the new ones."),
        grows("hmset", -4, hmset, KeyUse::UPDATES).docs(pairs, "Sets fields."),
        grows("hsetnx", 4, hsetnx, KeyUse::INSERTS).docs("key field value", "Sets a field unless it exists."),
        grows("hincrby", 4, hincrby, KeyUse::EXCHANGES).docs("key field increment", "Adds to a field's integer."),
        grows("hincrbyfloat", 4, hincrbyfloat, KeyUse::EXCHANGES)
            .docs("key field increment", "Adds to a field's decimal number."),
        shrinks("hdel", -3, hdel, KeyUse::DELETES).docs("key field [field ...]", "Removes fields."),
        shrinks("hgetdel", -5, hgetdel, KeyUse::TAKES)
            .docs("key FIELDS numfields field [field ...]", "Removes fields and returns their values."),
    ]
}

fn hset(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    set_pairs(keyspace, args, "hset").map(|added| reply.count(added))
}

fn hmset(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    set_pairs(keyspace, args, "hmset").map(|_| reply.ok())
}

#[inline]
fn set_pairs(keyspace: &mut Keyspace, args: &Args, command: &str) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    let thresholds = keyspace.thresholds();
    let added = keyspace.edit_fields(args[1], pairs.iter().map(|[name, _]| name), |hash| {
        Ok(pairs.iter().filter(|[name, value]| hash.insert(name, value, None, thresholds)).count())
    })?;
    keyspace.changed_many(args[1], Class::Hash, "hset", pairs.len());
    Ok(added)
}

fn hsetnx(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (name, thresholds) = (args[2], keyspace.thresholds());
    let added = keyspace.edit_fields(args[1], [&name], |hash| {
        Ok(hash.get(name).is_none() && hash.insert(name, args[3], None, thresholds))
    })?;
    keyspace.changed_many(args[1], Class::Hash, "hset", added.into());
    reply.integer(added.into());
    Ok(())
}

fn hincrby(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, name, step, thresholds) = (args[1], args[2], args::integer(args[3])?, keyspace.thresholds());
    let mut digits = itoa::Buffer::new();
    let (sum, deadline) = keyspace.edit_fields(key, [&name], |hash| {
        let (value, deadline) = hash.get(name).map_or((&b"0"[..], None), |field| (field.value, field.deadline));
        let number = parse_integer(value).ok_or("ERR hash value is not an integer")?;
        let sum = number.checked_add(step).ok_or(Error::OVERFLOW)?;
        hash.insert(name, digits.format(sum).as_bytes(), deadline, thresholds);
        Ok((sum, deadline))
    })?;
    keyspace.changed(key, Class::Hash, "hincrby");
    // To a follower of another make the field may have expired already, and it would count from zero.
    if deadline.is_some() {
        propagate_value(keyspace, key, name, digits.format(sum), deadline);
    }
    reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, name, thresholds) = (args[1], args[2], keyspace.thresholds());
    let step = Extended::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if !step.is_finite() {
        return Err("ERR value is NaN or Infinity".into());
    }
    let (sum, deadline) = keyspace.edit_fields(key, [&name], |hash| {
        let (value, deadline) = hash.get(name).map_or((&b"0"[..], None), |field| (field.value, field.deadline));
        let sum = Extended::parse(value).ok_or("ERR hash value is not a float")?.add_to_text(step)?;
        hash.insert(name, sum.as_bytes(), deadline, thresholds);
        Ok((sum, deadline))
    })?;
    keyspace.changed(key, Class::Hash, "hincrbyfloat");
    propagate_value(keyspace, key, name, &sum, deadline);
    reply.bulk(sum);
    Ok(())
}

fn propagate_value(keyspace: &mut Keyspace, key: &[u8], name: &[u8], value: &str, deadline: Option<Millis>) {
    keyspace.propagate(&[b"HSET", key, name, value.as_bytes()]);
    if deadline.is_some() {
        fields::propagate_deadline(keyspace, key, &[name], deadline);
    }
}

fn hdel(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, names) = (args[1], &args[2..]);
    let removed = keyspace.edit_fields(key, names, |hash| Ok(names.iter().filter(|name| hash.remove(name)).count()))?;
    keyspace.changed_many(key, Class::Hash, "hdel", removed);
    reply.count(removed);
    Ok(())
}

fn hgetdel(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, names) = (args[1], fields::listed(&args[2..], fields::MISCOUNTED)?);
    let removed: Vec<_> = keyspace.edit_fields(key, names, |hash| {
        reply.array(names.len());
        let take = |name: &&[u8]| {
            reply.bulk_or_null(hash.get(name).map(|field| field.value));
            hash.remove(name)
        };
        Ok(names.iter().copied().filter(take).collect())
    })?;
    keyspace.changed_many(key, Class::Hash, "hdel", removed.len());
    keyspace.propagate_each(b"HDEL", key, &removed);
    Ok(())
}
