//! Intersections, unions and differences.

use std::cmp::Reverse;

use slotwise_protocol::resp::Reply;
use slotwise_store::types::Set;
use slotwise_store::types::set::Member;
use slotwise_store::{Data, Ref, Thresholds, reaper};

use super::add_all;
use crate::args::{self, Words};
use crate::spec::{Flags, KeyUse, Keys};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, command};

/// A result with more members than this is freed in the background.
const LARGE: usize = 4096;

#[derive(Clone, Copy)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

pub fn commands() -> [Command; 7] {
    let shown = |name, handler: Handler, summary| {
        let row = command(name, -2, handler).flags(Flags::READONLY).keys(Keys::from(1, KeyUse::READS));
        row.tips(&["nondeterministic_output_order"]).docs("key [key ...]", summary)
    };
    let stored = |name, handler: Handler, summary| {
        let row = command(name, -3, handler).flags(Flags::GROWS).key(1, KeyUse::REPLACES);
        row.keys(Keys::from(2, KeyUse::READS)).docs("destination key [key ...]", summary)
    };
    [
        shown("sinter", sinter, "Returns the members that all of the sets have."),
        shown(
            "sunion",
            |keyspace, args, reply| show(keyspace, args, reply, Operation::Union),
            "Returns the members that any of the sets has.",
        ),
        shown(
            "sdiff",
            |keyspace, args, reply| show(keyspace, args, reply, Operation::Difference),
            "Returns the members that only the first set has.",
        ),
        stored(
            "sinterstore",
            |keyspace, args, reply| store(keyspace, args, reply, Operation::Intersection, "sinterstore"),
            "Stores the members that all of the sets have.",
        ),
        stored(
            "sunionstore",
            |keyspace, args, reply| store(keyspace, args, reply, Operation::Union, "sunionstore"),
            "Stores the members that any of the sets has.",
        ),
        stored(
            "sdiffstore",
            |keyspace, args, reply| store(keyspace, args, reply, Operation::Difference, "sdiffstore"),
            "Stores the members that only the first set has.",
        ),
        command("sintercard", -3, sintercard)
            .flags(Flags::READONLY)
            .keys(Keys::counted(1, KeyUse::READS))
            .docs("numkeys key [key ...] [LIMIT limit]", "Counts the members that all of the sets have."),
    ]
}

/// An absent key is an empty set.
fn operands(keyspace: &mut Keyspace, keys: &Args) -> Result<Vec<Ref<Set>>> {
    keys.iter().map(|key| Ok(keyspace.read(key)?.unwrap_or_else(|| Ref::Thawed(Set::default())))).collect()
}

fn collect<'a>(members: impl Iterator<Item = Member<'a>>, thresholds: &Thresholds) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, thresholds));
    set
}

fn common(sets: &mut [Ref<Set>]) -> impl Iterator<Item = Member<'_>> {
    sets.sort_by_key(|set| set.len());
    let (smallest, others) = (&sets[0], &sets[1..]);
    smallest.iter().filter(|member| others.iter().all(|set| set.contains(member)))
}

fn intersection(sets: &mut [Ref<Set>], thresholds: &Thresholds) -> Set {
    collect(common(sets), thresholds)
}

fn union(sets: &mut [Ref<Set>], thresholds: &Thresholds) -> Set {
    collect(sets.iter().flat_map(|set| set.iter()), thresholds)
}

/// Looks each member of the first set up in the others, unless it is less work to take theirs away from it.
fn difference(sets: &mut [Ref<Set>], thresholds: &Thresholds) -> Set {
    sets[1..].sort_by_key(|set| Reverse(set.len()));
    let (first, others) = (&sets[0], &sets[1..]);
    if first.len().saturating_mul(others.len()) / 2 <= sets.iter().map(|set| set.len()).sum() {
        return collect(first.iter().filter(|member| !others.iter().any(|set| set.contains(member))), thresholds);
    }
    let mut rest = collect(first.iter(), thresholds);
    others.iter().flat_map(|set| set.iter()).for_each(|member| _ = rest.remove(&member));
    rest
}

/// It first asks for the most memory that the result can take.
fn compute(keyspace: &mut Keyspace, keys: &Args, operation: Operation, thresholds: &Thresholds) -> Result<Set> {
    let mut sets = operands(keyspace, keys)?;
    let sizes = sets.iter().map(|set| set.memory());
    keyspace.ask_for_memory(match operation {
        Operation::Union => sizes.sum(),
        Operation::Intersection => sizes.min().unwrap_or(0),
        Operation::Difference => sets[0].memory(),
    })?;
    Ok(match operation {
        Operation::Union => union(&mut sets, thresholds),
        Operation::Intersection => intersection(&mut sets, thresholds),
        Operation::Difference => difference(&mut sets, thresholds),
    })
}

fn show(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, operation: Operation) -> Result {
    // Nothing is kept, so only integers, which clients are used to getting in order, are worth packing.
    let thresholds = Thresholds { set_max_listpack_entries: 0, ..*keyspace.thresholds() };
    let result = compute(keyspace, &args[1..], operation, &thresholds)?;
    add_all(reply, &result);
    if result.len() > LARGE {
        reaper::free_later(result, 0);
    }
    Ok(())
}

fn store(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, operation: Operation, event: &str) -> Result {
    let result = compute(keyspace, &args[2..], operation, keyspace.thresholds())?;
    reply.count(result.len());
    keyspace.store(args[1], result, Class::Set, event);
    Ok(())
}

fn sinter(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let mut sets = operands(keyspace, &args[1..])?;
    let place = reply.defer();
    let count = common(&mut sets).map(|member| reply.bulk(member)).count();
    reply.finish_set(place, count);
    Ok(())
}

fn sintercard(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let count = args::count(args[1], 1, "ERR numkeys should be greater than 0")?;
    let (mut words, mut limit) = (Words(&args[2..]), 0);
    let keys = words.values(count).map_err(|_| "ERR Number of keys can't be greater than number of args")?;
    while let Some(option) = words.keyword() {
        match option.as_str() {
            "limit" => limit = args::count(words.value()?, 0, "ERR LIMIT can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    reply.count(common(&mut operands(keyspace, keys)?).take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}
