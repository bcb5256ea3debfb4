//! `CLUSTER SLOT-STATS`: the keys and the bytes of each slot of this node's shard.

use std::cmp::Reverse;

use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::Slot;
use slotwise_protocol::number::parse_integer;

use super::commands::cluster_of;
use crate::call::Call;

/// In the order of the reply.
const METRICS: [&str; 2] = ["key-count", "memory-bytes"];
/// What Redis and Valkey also measure.
const UNMEASURED: [&str; 3] = ["cpu-usec", "network-bytes-in", "network-bytes-out"];
const DEFAULT_LIMIT: usize = 16;

enum Selection {
    Range(Slot, Slot),
    /// `metric` is a position in `METRICS`.
    Top {
        metric: usize,
        limit: usize,
        ascending: bool,
    },
}

pub fn slot_stats(call: &mut Call, args: &Args) -> Result {
    let owned = cluster_of(call)?.routes.view().shard_slots();
    let selection = parse(&args[2..])?;
    let is_wanted = |slot: Slot| match selection {
        Selection::Range(first, last) => (first..=last).contains(&slot) && owned.contains(slot),
        Selection::Top { .. } => owned.contains(slot),
    };
    let (parts, mut next_part) = (call.server.store.part_count(), 0);
    let mut rows = Vec::new();
    call.survey(|part| {
        for slot in Slot::all().skip(next_part).step_by(parts).filter(|&slot| is_wanted(slot)) {
            rows.push((slot, part.db(0).map_or([0; 2], |db| [db.slot(slot).len(), db.slot_bytes(slot)])));
        }
        next_part += 1;
    })?;
    rows.sort_unstable_by_key(|(slot, _)| *slot);
    if let Selection::Top { metric, limit, ascending } = selection {
        // The sort is stable, so of two equal slots the lower comes first.
        if ascending {
            rows.sort_by_key(|(_, figures)| figures[metric]);
        } else {
            rows.sort_by_key(|(_, figures)| Reverse(figures[metric]));
        }
        rows.truncate(limit);
    }
    call.reply.array(rows.len());
    for (slot, figures) in rows {
        call.reply.array(2);
        call.reply.count(slot.index());
        call.reply.map(METRICS.len());
        for (name, figure) in METRICS.into_iter().zip(figures) {
            call.reply.bulk(name);
            call.reply.count(figure);
        }
    }
    Ok(())
}

fn parse(args: &Args) -> Result<Selection> {
    match (Keyword::of(args[0]).as_str(), &args[1..]) {
        ("slotsrange", [first, last]) => {
            let slot = |word| parse_integer(word).and_then(Slot::new).ok_or("ERR Invalid or out of range slot");
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                return Err(format!("ERR Start slot number {first} is greater than end slot number {last}").into());
            }
            Ok(Selection::Range(first, last))
        }
        ("orderby", [metric, options @ ..]) => parse_order(parse_metric(metric)?, options),
        _ => Err("ERR unknown subcommand or wrong number of arguments for 'slot-stats'. Try CLUSTER HELP.".into()),
    }
}

fn parse_metric(word: &[u8]) -> Result<usize> {
    let is_named = |name: &&str| word.eq_ignore_ascii_case(name.as_bytes());
    if UNMEASURED.iter().any(is_named) {
        return Err(format!("ERR This version does not measure '{}' for each slot", shown(word)).into());
    }
    METRICS.iter().position(is_named).ok_or_else(|| "ERR Unrecognized sort metric for ORDERBY.".into())
}

fn parse_order(metric: usize, mut options: &Args) -> Result<Selection> {
    let (mut limit, mut ascending) = (None, None);
    while let Some(option) = options.split_off_first() {
        let is_repeated = match Keyword::of(option).as_str() {
            "limit" => {
                let count = parse_integer(options.split_off_first().ok_or(Error::SYNTAX)?);
                let count = count.filter(|count| (1..=Slot::COUNT as i64).contains(count));
                let count = count.ok_or("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).")?;
                limit.replace(count as usize).is_some()
            }
            "asc" => ascending.replace(true).is_some(),
            "desc" => ascending.replace(false).is_some(),
            _ => return Err(Error::SYNTAX),
        };
        if is_repeated {
            return Err("ERR Multiple filters of the same type are disallowed.".into());
        }
    }
    Ok(Selection::Top { metric, limit: limit.unwrap_or(DEFAULT_LIMIT), ascending: ascending.unwrap_or(false) })
}
