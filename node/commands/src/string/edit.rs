//! The commands that change a part of a string, or count in it.

use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;
use slotwise_store::Entry;

use crate::float::Extended;
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Expiry, Handler, Keyspace, Result, args, command};

/// Up to this length a string that grows doubles its room.
const MAX_DOUBLED: usize = 1 << 20;
/// The length to which a primary or an AOF may grow a string, however low `proto-max-bulk-len` is here.
const MAX_REPLAYED: usize = 4 << 30;

pub fn commands() -> Vec<Command> {
    let counter = |name, arity, handler: Handler| {
        command(name, arity, handler).flags(Flags::GROWS | Flags::FAST).key(1, KeyUse::EXCHANGES)
    };
    vec![
        command("append", 3, append)
            .flags(Flags::GROWS | Flags::FAST)
            .key(1, KeyUse::INSERTS)
            .docs("key value", "Adds to the end of a string."),
        command("setrange", 4, setrange)
            .flags(Flags::GROWS)
            .key(1, KeyUse::UPDATES)
            .docs("key offset value", "Overwrites a part of a string."),
        counter("incr", 2, |keyspace, args, reply| add(keyspace, args[1], 1, reply))
            .docs("key", "Adds one to an integer."),
        counter("decr", 2, |keyspace, args, reply| add(keyspace, args[1], -1, reply))
            .docs("key", "Takes one from an integer."),
        counter("incrby", 3, |keyspace, args, reply| add(keyspace, args[1], args::integer(args[2])?, reply))
            .docs("key increment", "Adds to an integer."),
        counter("decrby", 3, decrby).docs("key decrement", "Takes from an integer."),
        counter("incrbyfloat", 3, incrbyfloat).docs("key increment", "Adds to a decimal number."),
    ]
}

/// How long a string may grow. A primary's limit may be above its follower's, but a damaged offset must not be
/// believed.
pub fn longest(keyspace: &Keyspace) -> usize {
    let own = keyspace.settings.max_string;
    if keyspace.expiry == Expiry::Ignore { own.max(MAX_REPLAYED) } else { own }
}

/// The length that a string would grow to, if it may.
fn grown_length(keyspace: &Keyspace, offset: usize, added: &[u8]) -> Result<usize> {
    let length = offset.checked_add(added.len());
    let allowed = length.filter(|&length| length <= longest(keyspace));
    allowed.ok_or("ERR string exceeds maximum allowed size (proto-max-bulk-len)".into())
}

/// Makes room for a string to reach this length. Unused room counts against `maxmemory`, so a large one gets little.
pub fn make_room(string: &mut Vec<u8>, length: usize) {
    if length > string.capacity() {
        let step = string.len().min(MAX_DOUBLED);
        string.reserve_exact(step.max(length - string.len()));
    }
}

fn append(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, tail) = (args[1], args[2]);
    match keyspace.string(key)?.map(<[u8]>::len) {
        Some(length) => {
            let length = grown_length(keyspace, length, tail)?;
            keyspace.ask_to_edit_string(key, length)?;
            reply.count(length);
            keyspace.update(key, |string: &mut Vec<u8>| {
                make_room(string, length);
                string.extend_from_slice(tail);
            })?;
        }
        None => {
            reply.count(tail.len());
            keyspace.set_string(key, tail, None);
        }
    }
    keyspace.changed(key, Class::String, "append");
    Ok(())
}

fn setrange(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, patch) = (args[1], args[3]);
    let offset = usize::try_from(args::integer(args[2])?).map_err(|_| "ERR offset is out of range")?;
    let mut length = keyspace.string(key)?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        let end = grown_length(keyspace, offset, patch)?;
        length = length.max(end);
        keyspace.ask_to_edit_string(key, length)?;
        keyspace.upsert(key, |string: &mut Vec<u8>| {
            make_room(string, length);
            string.resize(length, 0);
            string[offset..end].copy_from_slice(patch);
        })?;
        keyspace.changed(key, Class::String, "setrange");
    }
    reply.count(length);
    Ok(())
}

fn add(keyspace: &mut Keyspace, key: &[u8], step: i64, reply: &mut Reply) -> Result {
    let mut digits = itoa::Buffer::new();
    let edited = keyspace.edit(key, |entry| {
        let number = parse_integer(entry.string().ok_or(Error::WRONG_TYPE)?).ok_or(Error::NOT_INTEGER)?;
        let sum = number.checked_add(step).ok_or(Error::OVERFLOW)?;
        entry.set_string(digits.format(sum).as_bytes(), entry.deadline());
        Ok::<_, Error>(sum)
    });
    if edited.is_none() {
        keyspace.set_string(key, digits.format(step).as_bytes(), None);
    }
    reply.integer(edited.unwrap_or(Ok(step))?);
    keyspace.changed(key, Class::String, "incrby");
    Ok(())
}

fn decrby(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let step = args::integer(args[2])?.checked_neg().ok_or("ERR decrement would overflow")?;
    add(keyspace, args[1], step, reply)
}

fn incrbyfloat(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (key, number) = (args[1], |text| Extended::parse(text).ok_or(Error::NOT_FLOAT));
    let sum = number(keyspace.string(key)?.unwrap_or(b"0"))?.add_to_text(number(args[2])?)?;
    let deadline = keyspace.glance(key).and_then(Entry::deadline);
    keyspace.set_string(key, sum.as_bytes(), deadline);
    keyspace.changed(key, Class::String, "incrbyfloat");
    keyspace.propagate(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    reply.bulk(sum);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_string_does_not_double_its_room() {
        for (length, wanted, room) in
            [(100, 100, 100), (100, 101, 200), (100, 900, 900), (16 << 20, (16 << 20) + 1, 17 << 20)]
        {
            let mut string = vec![0u8; length];
            make_room(&mut string, wanted);
            assert_eq!(string.capacity(), room);
        }
    }
}
