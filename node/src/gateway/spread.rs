//! Commands that go to several slots or shards, and whose replies become one.

use std::collections::BTreeMap;

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::Slot;
use slotwise_protocol::resp::{Frame, Reply};

use super::round::{Nature, Round};
use super::{Requester, launch, new_shards};
use crate::call::Call;
use crate::table::Row;
use crate::transaction::Stored;

const STRANGE: Error = Error::fixed("ERR A node has given the gateway a reply of the wrong form");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// All give the same.
    Same,
    /// It has worked if it has on any node.
    AnySuccess,
    Sum,
    /// Lists, one after another.
    Join,
    /// Lists with an element for each key.
    ByKey,
    /// The least number in each place of the lists.
    Least,
    /// One of those that are not null.
    Draw,
}

/// Sends a command for each slot.
pub fn split(call: &mut Call, row: &Row, args: &Args, merge: Merge) -> Result {
    let width = if row.spec.name == "mset" { 2 } else { 1 };
    if !args[1..].len().is_multiple_of(width) {
        return Err(Error::arity(row.spec.name));
    }
    let (items, mut by_slot) = (args[1..].chunks(width).collect::<Vec<_>>(), BTreeMap::<Slot, Vec<usize>>::new());
    items.iter().enumerate().for_each(|(at, item)| by_slot.entry(Slot::of_key(item[0])).or_default().push(at));
    let mut round = Round::default();
    for (&slot, places) in &by_slot {
        let words: Vec<_> = args[..1].iter().chain(places.iter().flat_map(|&at| items[at])).copied().collect();
        round.add(slot, Nature::of(row, args), [&words[..]]);
    }
    gather(call, round, merge, by_slot.into_values().flatten().collect());
    Ok(())
}

pub fn to_every_shard(call: &mut Call, row: &'static Row, args: &Args, merge: Merge) -> Result {
    let view = call.server.cluster.get().map(|cluster| cluster.view()).unwrap_or_default();
    let mut round = Round::default();
    let owners = new_shards::owners(&view);
    for (_, slot) in &owners {
        round.add(*slot, Nature::of(row, args), [args]);
    }
    if round.len() == 0 {
        return Err("CLUSTERDOWN Hash slot not served".into());
    }
    if !row.spec.flags.contains(Flags::WRITE) {
        gather(call, round, merge, Vec::new());
        return Ok(());
    }
    let question = call.server.table.resolve(new_shards::QUESTION);
    let may_ask = question.is_some_and(|row| call.user_may(row, new_shards::QUESTION));
    let requester = Requester::new(call, &round);
    let request = Stored::new(row, args);
    let work = async move {
        round.run(&requester).await;
        if round.outcomes().all(|reply| reply.is_ok_and(|reply| !reply.starts_with(b"-"))) {
            new_shards::repeat(&requester, &request.args(), owners, may_ask).await?;
        }
        Ok(round)
    };
    call.later(work, move |call, round: Result<Round>| {
        if let Err(error) = round.and_then(|round| combine(&round, merge, &[], call.reply)) {
            call.reply.error(error.text());
        }
        Ok(())
    });
    Ok(())
}

/// `places` has the position among the request's keys of each key of the parts.
fn gather(call: &mut Call, round: Round, merge: Merge, places: Vec<usize>) {
    launch(call, round, move |call, round| {
        if let Err(error) = combine(&round, merge, &places, call.reply) {
            call.reply.error(error.text());
        }
    });
}

fn combine(round: &Round, merge: Merge, places: &[usize], reply: &mut Reply) -> Result {
    let encoded: Vec<_> = round.outcomes().collect::<Result<_>>()?;
    let (errors, successes): (Vec<&[u8]>, Vec<&[u8]>) = encoded.iter().partition(|bytes| bytes.starts_with(b"-"));
    let frames = successes.iter().map(|bytes| Frame::decode(bytes).map(|(frame, _)| frame).or(Err(STRANGE)));
    let lists = frames.clone().map(|frame| if let Frame::Array(items) = frame? { Ok(items) } else { Err(STRANGE) });
    let number = |frame: &Frame| if let Frame::Integer(number) = frame { Ok(*number) } else { Err(STRANGE) };
    match merge {
        Merge::AnySuccess if !successes.is_empty() => reply.raw(successes[0]),
        // A node with no script running says the least.
        _ if let Some(error) = errors.iter().min_by_key(|error| error.starts_with(b"-NOTBUSY")) => reply.raw(error),
        Merge::Same | Merge::AnySuccess => reply.raw(encoded[0]),
        Merge::Sum => reply.integer(frames.map(|frame| number(&frame?)).sum::<Result<_>>()?),
        Merge::Draw => {
            let keys: Vec<_> = encoded.iter().filter(|bytes| !matches!(**bytes, b"$-1\r\n" | b"_\r\n")).collect();
            reply.raw(fastrand::choice(keys).unwrap_or(&encoded[0]));
        }
        Merge::Least => {
            let lists: Vec<_> = lists.collect::<Result<_>>()?;
            let least = |at: usize| lists.iter().map(|list| list.get(at).map_or(Ok(0), number).unwrap_or(0)).min();
            reply.array(lists[0].len());
            (0..lists[0].len()).for_each(|at| reply.integer_or_null(least(at)));
        }
        Merge::Join | Merge::ByKey => {
            let mut items: Vec<_> = lists.collect::<Result<Vec<_>>>()?.into_iter().flatten().enumerate().collect();
            items.sort_by_key(|(at, _)| places.get(*at));
            reply.array(items.len());
            for (_, item) in items {
                reply.bulk_or_null(if let Frame::Bulk(bytes) = item { Some(bytes) } else { None });
            }
        }
    }
    Ok(())
}
