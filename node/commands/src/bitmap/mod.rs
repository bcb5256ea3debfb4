//! Strings as arrays of bits. Bit 0 is the highest bit of the first byte.

mod field;
mod search;

use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Reply;

use crate::args::Keyword;
use crate::spec::{Flags, KeyUse, Keys, group};
use crate::string::{longest, make_room};
use crate::{Args, Class, Command, Error, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let bits = [
        command("getbit", 3, getbit)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::READS)
            .docs("key offset", "Returns one bit."),
        command("setbit", 4, setbit)
            .flags(Flags::GROWS)
            .key(1, KeyUse::EXCHANGES)
            .docs("key offset value", "Sets one bit, and returns what it was."),
        command("bitop", -4, bitop)
            .flags(Flags::GROWS)
            .key(2, KeyUse::REPLACES)
            .keys(Keys::from(3, KeyUse::READS))
            .docs("AND|OR|XOR|NOT destkey key [key ...]", "Combines strings bit by bit, and stores the result."),
    ];
    group("bitmap", bits.into_iter().chain(search::commands()).chain(field::commands()))
}

/// The bit at which a word points, counting in steps of `width`.
fn offset(keyspace: &Keyspace, word: &[u8], width: usize) -> Result<usize> {
    let offset = parse_integer(word).and_then(|steps| usize::try_from(steps.checked_mul(width as i64)?).ok());
    let allowed = offset.filter(|offset| offset / 8 < longest(keyspace));
    allowed.ok_or("ERR bit offset is not an integer or out of range".into())
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// Bits past the end are zeros.
fn bit(string: &[u8], offset: usize) -> bool {
    string.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

/// Pads a string with zeros until it has this many bits, and says whether it grew.
fn grow(string: &mut Vec<u8>, bits: usize) -> bool {
    let grows = string.len() < bits.div_ceil(8);
    if grows {
        make_room(string, bits.div_ceil(8));
        string.resize(bits.div_ceil(8), 0);
    }
    grows
}

fn getbit(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let offset = offset(keyspace, args[2], 1)?;
    reply.count(bit(keyspace.string(args[1])?.unwrap_or_default(), offset).into());
    Ok(())
}

fn setbit(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let offset = offset(keyspace, args[2], 1)?;
    let wanted = match args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err("ERR bit is not an integer or out of range".into()),
    };
    keyspace.ask_to_edit_string(args[1], offset / 8 + 1)?;
    let (grew, former) = keyspace.upsert(args[1], |string: &mut Vec<u8>| {
        let (grew, former) = (grow(string, offset + 1), bit(string, offset));
        if former != wanted {
            string[offset / 8] ^= mask(offset);
        }
        (grew, former)
    })?;
    if grew || former != wanted {
        keyspace.changed(args[1], Class::String, "setbit");
    }
    reply.count(former.into());
    Ok(())
}

/// Folds a string into the result so far. The shorter of the two is padded with zeros.
fn merge(result: &mut Vec<u8>, string: &[u8], combine: impl Fn(u8, u8) -> u8) {
    grow(result, string.len() * 8);
    let (shared, beyond) = result.split_at_mut(string.len());
    shared.iter_mut().zip(string).for_each(|(byte, other)| *byte = combine(*byte, *other));
    if combine(u8::MAX, 0) == 0 {
        beyond.fill(0);
    }
}

fn bitop(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (operation, destination) = (Keyword::of(args[1]), args[2]);
    let fold: fn(&mut Vec<u8>, &[u8]) = match operation.as_str() {
        "and" => |result, string| merge(result, string, |a, b| a & b),
        "or" => |result, string| merge(result, string, |a, b| a | b),
        "xor" => |result, string| merge(result, string, |a, b| a ^ b),
        "not" if args.len() == 4 => |_, _| {},
        "not" => return Err("ERR BITOP NOT must be called with a single source key.".into()),
        _ => return Err(Error::SYNTAX),
    };
    let longest = keyspace.sizes(&args[3..]).into_iter().max();
    keyspace.ask_for_memory(longest.unwrap_or(0))?;
    let mut result = keyspace.string(args[3])?.unwrap_or_default().to_vec();
    for key in &args[4..] {
        fold(&mut result, keyspace.string(key)?.unwrap_or_default());
    }
    if operation.as_str() == "not" {
        result.iter_mut().for_each(|byte| *byte = !*byte);
    }
    reply.count(result.len());
    if !result.is_empty() {
        keyspace.store(destination, result, Class::String, "set");
    } else if keyspace.delete(destination) {
        keyspace.deleted(destination);
    }
    Ok(())
}
