//! HyperLogLog: counting distinct things approximately, in a string of at most 12 kB.

mod debug;
mod dense;
mod estimate;
mod sketch;
mod sparse;

use slotwise_protocol::resp::Reply;

use self::sketch::{Registers, Sketch};
use crate::spec::{Flags, KeyUse, Keys, group};
use crate::{Args, Class, Command, Expiry, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let counting = [
        command("pfadd", -2, pfadd)
            .flags(Flags::GROWS | Flags::FAST)
            .key(1, KeyUse::INSERTS)
            .docs("key [element [element ...]]", "Adds elements to a HyperLogLog."),
        command("pfcount", -2, pfcount)
            .flags(Flags::READONLY | Flags::MAY_REPLICATE)
            .keys(Keys::from(1, KeyUse::RW | KeyUse::ACCESS))
            .docs("key [key ...]", "Estimates how many distinct elements were added to any of the keys."),
        command("pfmerge", -2, pfmerge)
            .flags(Flags::GROWS)
            .key(1, KeyUse::INSERTS | KeyUse::ACCESS)
            .keys(Keys::from(2, KeyUse::READS))
            .docs("destkey [sourcekey [sourcekey ...]]", "Adds the elements of HyperLogLogs to another."),
    ];
    group("hyperloglog", counting.into_iter().chain(debug::commands()))
}

/// Edits the key's sketch, which is made if the key is absent. Says too whether it was made.
fn upsert<R>(keyspace: &mut Keyspace, key: &[u8], edit: impl FnOnce(Sketch<&mut Vec<u8>>) -> R) -> Result<(R, bool)> {
    let is_new = keyspace.string(key)?.map(Sketch::open).transpose()?.is_none();
    keyspace.try_upsert(key, |string: &mut Vec<u8>| {
        if is_new {
            *string = sketch::empty();
        }
        Ok((edit(Sketch::open(string)?), is_new))
    })
}

fn pfadd(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (max_sparse, mut done, mut raised) = (keyspace.thresholds().hll_sparse_max_bytes, 2, false);
    let (outcome, is_new) = upsert(keyspace, args[1], |mut sketch| {
        for element in &args[2..] {
            raised |= sketch.add(element, max_sparse)?;
            done += 1;
        }
        Ok(())
    })?;
    if raised || is_new {
        keyspace.changed(args[1], Class::String, "pfadd");
        // Damage may show only after some elements are in, and followers must add just those.
        keyspace.propagate(&args[..done]);
    }
    outcome.map(|()| reply.count((raised || is_new).into()))
}

/// The highest value of each register among the keys, and whether any of them is dense.
fn union(keyspace: &mut Keyspace, keys: &Args) -> Result<(Box<Registers>, bool)> {
    let (mut registers, mut any_dense) = (Box::new([0; _]), false);
    for key in keys {
        if let Some(sketch) = keyspace.string(key)?.map(Sketch::open).transpose()? {
            sketch.merge_into(&mut registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

fn count_one(keyspace: &mut Keyspace, key: &[u8]) -> Result<i64> {
    let Some(sketch) = keyspace.string(key)?.map(Sketch::open).transpose()? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    // The cache is part of the value, so a follower or a paused primary must leave it alone.
    if keyspace.expiry != Expiry::Hide {
        keyspace.update(key, |string: &mut Vec<u8>| Sketch::open(string).map(|mut sketch| sketch.cache(count)))?;
        keyspace.modified(key);
    }
    Ok(count)
}

fn pfcount(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.integer(match &args[1..] {
        [key] => count_one(keyspace, key)?,
        keys => estimate::of_registers(&union(keyspace, keys)?.0),
    });
    Ok(())
}

fn pfmerge(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (registers, any_dense) = union(keyspace, &args[1..])?;
    let max_sparse = keyspace.thresholds().hll_sparse_max_bytes;
    upsert(keyspace, args[1], |mut sketch| sketch.raise_to(&registers, any_dense, max_sparse))?.0?;
    keyspace.changed(args[1], Class::String, "pfadd");
    reply.ok();
    Ok(())
}
