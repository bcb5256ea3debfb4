//! Reading, counting, copying and removing stretches of a sorted set.

use std::ops::Range;

use slotwise_protocol::resp::Reply;
use slotwise_store::Data;
use slotwise_store::types::SortedSet;

use super::interval::{By, Interval};
use super::{End, Layout, reader, store};
use crate::args::{self, Words};
use crate::spec::{Flags, KeyUse};
use crate::streaming::Large;
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let remover = |name, handler: Handler| command(name, 4, handler).flags(Flags::WRITE).key(1, KeyUse::DELETES);
    vec![
        reader("zrange", -4, |k, args, reply| list(k, args, reply, None)).docs(
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Returns the members between two positions, scores or names.",
        ),
        reader("zrevrange", -4, |k, args, reply| list(k, args, reply, Some((By::Rank, End::Max))))
            .docs("key start stop [WITHSCORES]", "Returns the members between two positions, highest first."),
        reader("zrangebyscore", -4, |k, args, reply| list(k, args, reply, Some((By::Score, End::Min))))
            .docs("key min max [WITHSCORES] [LIMIT offset count]", "Returns the members between two scores."),
        reader("zrevrangebyscore", -4, |k, args, reply| list(k, args, reply, Some((By::Score, End::Max)))).docs(
            "key max min [WITHSCORES] [LIMIT offset count]",
            "Returns the members between two scores, highest first.",
        ),
        reader("zrangebylex", -4, |k, args, reply| list(k, args, reply, Some((By::Name, End::Min))))
            .docs("key min max [LIMIT offset count]", "Returns the members between two names."),
        reader("zrevrangebylex", -4, |k, args, reply| list(k, args, reply, Some((By::Name, End::Max))))
            .docs("key max min [LIMIT offset count]", "Returns the members between two names, last first."),
        command("zrangestore", -5, zrangestore)
            .flags(Flags::GROWS)
            .key(1, KeyUse::REPLACES)
            .key(2, KeyUse::READS)
            .docs(
                "dst src min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
                "Copies the members between two positions, scores or names.",
            ),
        reader("zcount", 4, |k, args, reply| count(k, args, reply, By::Score))
            .flags(Flags::FAST)
            .docs("key min max", "Counts the members between two scores."),
        reader("zlexcount", 4, |k, args, reply| count(k, args, reply, By::Name))
            .flags(Flags::FAST)
            .docs("key min max", "Counts the members between two names."),
        remover("zremrangebyrank", |k, args, reply| remove(k, args, reply, By::Rank, "zremrangebyrank"))
            .docs("key start stop", "Removes the members between two positions."),
        remover("zremrangebyscore", |k, args, reply| remove(k, args, reply, By::Score, "zremrangebyscore"))
            .docs("key min max", "Removes the members between two scores."),
        remover("zremrangebylex", |k, args, reply| remove(k, args, reply, By::Name, "zremrangebylex"))
            .docs("key min max", "Removes the members between two names."),
    ]
}

struct Query<'a> {
    interval: Interval<'a>,
    from: End,
    skip: usize,
    limit: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `words` start with the two bounds. The older commands have their kind and direction `fixed` by their names.
    fn parse(words: &'a Args<'a>, fixed: Option<(By, End)>, stores: bool) -> Result<Self> {
        let (mut by, mut from) = fixed.unzip();
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        let mut options = Words(&words[2..]);
        while let Some(option) = options.keyword() {
            match option.as_str() {
                "withscores" if !stores => with_scores = true,
                "limit" => {
                    let values = options.values(2)?;
                    (offset, limit) = (args::integer(values[0])?, args::integer(values[1])?);
                }
                "rev" if from.is_none() => from = Some(End::Max),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Min));
        if by == By::Rank && limit != -1 {
            return Err("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX".into());
        }
        if by == By::Name && with_scores {
            return Err("ERR syntax error, WITHSCORES not supported in combination with BYLEX".into());
        }
        // A negative offset skips everything, and a negative limit is none.
        let [skip, limit] =
            [if by == By::Rank { 0 } else { offset }, limit].map(|n| n.try_into().unwrap_or(usize::MAX));
        Ok(Self { interval: Interval::parse(by, words[0], words[1], from)?, from, skip, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let all = self.interval.ranks(set);
        let skip = self.skip.min(all.len());
        let within = self.from.ranks(skip..skip + self.limit.min(all.len() - skip), all.len());
        all.start + within.start..all.start + within.end
    }
}

fn list(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, fixed: Option<(By, End)>) -> Result {
    let query = Query::parse(&args[2..], fixed, false)?;
    let Some(set) = keyspace.read::<SortedSet>(args[1])? else {
        reply.array(0);
        return Ok(());
    };
    let (ranks, layout) = (query.ranks(&set), Layout::new(query.with_scores, reply));
    let (count, from) = (ranks.len(), query.from);
    if let Some(large) = Large::of(count, set.len(), set.memory()) {
        let add = move |reply: &mut Reply, positions| {
            let within = from.ranks(positions, count);
            let members = from.walk(&set, ranks.start + within.start..ranks.start + within.end);
            members.for_each(|(name, score)| layout.add(reply, name, score));
        };
        large.by_position(reply, |reply| layout.start(reply, count), 0..count, add);
    } else {
        layout.start(reply, count);
        from.walk(&set, ranks).for_each(|(name, score)| layout.add(reply, name, score));
    }
    Ok(())
}

/// Where scores differ, what lies between two names depends on the shape of the tree, and a follower's has another.
fn propagate_by_rank(keyspace: &mut Keyspace, head: &Args, ranks: Range<usize>) {
    let [start, stop] = if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] }.map(|n| n.to_string());
    keyspace.propagate(&[head, &[start.as_bytes(), stop.as_bytes()]].concat());
}

fn zrangestore(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let query = Query::parse(&args[3..], None, true)?;
    let source = keyspace.read::<SortedSet>(args[2])?;
    let ranks = source.as_ref().map_or(0..0, |set| query.ranks(set));
    let each = source.as_ref().map_or(0, |set| set.memory() / set.len().max(1) + size_of::<(&[u8], f64)>());
    keyspace.ask_for_memory(ranks.len() * each)?;
    let members: Vec<_> = source.iter().flat_map(|set| set.range(ranks.clone())).collect();
    store(keyspace, args[1], "zrangestore", &members, reply)?;
    if matches!(query.interval, Interval::Names(_)) {
        propagate_by_rank(keyspace, &[b"ZRANGESTORE", args[1], args[2]], ranks);
    }
    Ok(())
}

fn count(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, by: By) -> Result {
    let interval = Interval::parse(by, args[2], args[3], End::Min)?;
    reply.count(keyspace.read::<SortedSet>(args[1])?.map_or(0, |set| interval.ranks(&set).len()));
    Ok(())
}

fn remove(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, by: By, event: &str) -> Result {
    let interval = Interval::parse(by, args[2], args[3], End::Min)?;
    let ranks = keyspace.update(args[1], |set: &mut SortedSet| {
        let ranks = interval.ranks(set);
        set.remove_ranks(ranks.clone());
        ranks
    })?;
    let ranks = ranks.unwrap_or_default();
    keyspace.changed_many(args[1], Class::SortedSet, event, ranks.len());
    if by == By::Name && !ranks.is_empty() {
        propagate_by_rank(keyspace, &[b"ZREMRANGEBYRANK", args[1]], ranks.clone());
    }
    reply.count(ranks.len());
    Ok(())
}
