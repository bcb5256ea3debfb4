//! Unions, intersections and differences. A plain set counts as a sorted one in which every score is 1.

use std::borrow::Cow;
use std::cmp::Ordering;

use foldhash::{HashMap, HashSet};
use slotwise_protocol::number::parse_double;
use slotwise_protocol::resp::Reply;
use slotwise_store::types::{Set, SortedSet};
use slotwise_store::{Data, Ref};

use super::{Layout, store};
use crate::args::{self, Words};
use crate::spec::{Flags, KeyUse, Keys};
use crate::{Args, Command, Error, Handler, Keyspace, Result, command};

const WEIGHTED: &str = "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]";
const WEIGHTED_STORE: &str = "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]";

pub fn commands() -> Vec<Command> {
    let reader = |name, handler: Handler| {
        command(name, -3, handler).flags(Flags::READONLY).keys(Keys::counted(1, KeyUse::READS))
    };
    let writer = |name, handler: Handler| {
        command(name, -4, handler).flags(Flags::GROWS).key(1, KeyUse::REPLACES).keys(Keys::counted(2, KeyUse::READS))
    };
    vec![
        reader("zunion", |k, args, reply| list(k, args, reply, Operation::Union))
            .docs(WEIGHTED, "Returns the members that are in any of the sets."),
        reader("zinter", |k, args, reply| list(k, args, reply, Operation::Intersection))
            .docs(WEIGHTED, "Returns the members that are in all of the sets."),
        reader("zdiff", |k, args, reply| list(k, args, reply, Operation::Difference))
            .docs("numkeys key [key ...] [WITHSCORES]", "Returns the members that are only in the first set."),
        reader("zintercard", zintercard)
            .docs("numkeys key [key ...] [LIMIT limit]", "Counts the members that are in all of the sets."),
        writer("zunionstore", |k, args, reply| keep(k, args, reply, Operation::Union, "zunionstore"))
            .docs(WEIGHTED_STORE, "Stores the members that are in any of the sets."),
        writer("zinterstore", |k, args, reply| keep(k, args, reply, Operation::Intersection, "zinterstore"))
            .docs(WEIGHTED_STORE, "Stores the members that are in all of the sets."),
        writer("zdiffstore", |k, args, reply| keep(k, args, reply, Operation::Difference, "zdiffstore"))
            .docs("destination numkeys key [key ...]", "Stores the members that are only in the first set."),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Output {
    List,
    Store,
    Count,
}

type Scored<'a> = (Cow<'a, [u8]>, f64);

enum Source {
    Absent,
    Plain(Ref<Set>),
    Sorted(Ref<SortedSet>),
}

impl Source {
    fn read(keyspace: &mut Keyspace, key: &[u8]) -> Result<Self> {
        let Some(entry) = keyspace.entry(key) else { return Ok(Self::Absent) };
        entry.read().map(Self::Sorted).or_else(|| entry.read().map(Self::Plain)).ok_or(Error::WRONG_TYPE)
    }

    fn len(&self) -> usize {
        match self {
            Self::Absent => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn memory(&self) -> usize {
        match self {
            Self::Absent => 0,
            Self::Plain(set) => set.memory(),
            Self::Sorted(set) => set.memory(),
        }
    }

    fn score(&self, name: &[u8]) -> Option<f64> {
        match self {
            Self::Absent => None,
            Self::Plain(set) => set.contains(name).then_some(1.0),
            Self::Sorted(set) => set.score(name),
        }
    }

    fn members(&self) -> Box<dyn Iterator<Item = Scored<'_>> + '_> {
        match self {
            Self::Absent => Box::new(std::iter::empty()),
            Self::Plain(set) => Box::new(set.iter().map(|name| (name.as_ref().to_vec().into(), 1.0))),
            Self::Sorted(set) => Box::new(set.iter().map(|(name, score)| (name.into(), score))),
        }
    }
}

/// Infinities that cancel, or that get no weight, make zero.
fn defined(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Aggregate = fn(f64, f64) -> f64;

fn aggregate(words: &mut Words) -> Result<Aggregate> {
    Ok(match words.keyword().ok_or(Error::SYNTAX)?.as_str() {
        "sum" => sum,
        "min" => |total, score| if score < total { score } else { total },
        "max" => |total, score| if score > total { score } else { total },
        _ => return Err(Error::SYNTAX),
    })
}

fn sum(total: f64, score: f64) -> f64 {
    defined(total + score)
}

struct Request {
    /// Never empty. Each has its weight.
    sources: Vec<(Source, f64)>,
    operation: Operation,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl Request {
    fn parse(keyspace: &mut Keyspace, args: &Args, operation: Operation, output: Output) -> Result<Self> {
        let mut words = Words(&args[if output == Output::Store { 2 } else { 1 }..]);
        let Ok(count @ 1..) = usize::try_from(words.integer()?) else {
            let name = args[0].to_ascii_lowercase();
            return Err(format!("ERR at least 1 input key is needed for '{}' command", args::shown(&name)).into());
        };
        let sources = words.values(count)?.iter().map(|key| Ok((Source::read(keyspace, key)?, 1.0)));
        let sources = sources.collect::<Result<_>>()?;
        let mut request = Self { sources, operation, aggregate: sum, with_scores: false, limit: 0 };
        let is_weighted = operation != Operation::Difference && output != Output::Count;
        while let Some(option) = words.keyword() {
            match option.as_str() {
                "weights" if is_weighted => {
                    for ((_, weight), word) in request.sources.iter_mut().zip(words.values(count)?) {
                        *weight = parse_double(word).ok_or("ERR weight value is not a float")?;
                    }
                }
                "aggregate" if is_weighted => request.aggregate = aggregate(&mut words)?,
                "withscores" if output == Output::List => request.with_scores = true,
                "limit" if output == Output::Count => {
                    request.limit = args::count(words.value()?, 0, "ERR LIMIT can't be negative")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        // Sums round differently in another order, so a Redis follower gets the same scores only with this one.
        if operation != Operation::Difference {
            request.sources.sort_by_key(|(source, _)| source.len());
        }
        Ok(request)
    }

    /// The most memory that the result takes as a list, and once more if it is stored.
    fn most_memory(&self, output: Output) -> usize {
        let of = |(source, _): &(Source, f64)| {
            2 * size_of::<Scored>() * source.len() + if output == Output::Store { source.memory() } else { 0 }
        };
        match self.operation {
            Operation::Union => self.sources.iter().map(of).sum(),
            Operation::Intersection | Operation::Difference => of(&self.sources[0]),
        }
    }

    fn union(&self) -> Vec<Scored<'_>> {
        let mut totals = HashMap::default();
        totals.reserve(self.sources.last().map_or(0, |(largest, _)| largest.len()));
        for (source, weight) in &self.sources {
            for (name, score) in source.members() {
                let score = defined(score * weight);
                totals.entry(name).and_modify(|total| *total = (self.aggregate)(*total, score)).or_insert(score);
            }
        }
        totals.into_iter().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'_>> {
        let ((smallest, weight), others) = (&self.sources[0], &self.sources[1..]);
        smallest.members().filter_map(move |(name, score)| {
            let total = others.iter().try_fold(defined(score * weight), |total, (other, weight)| {
                Some((self.aggregate)(total, other.score(&name)? * weight))
            });
            Some((name, total?))
        })
    }

    /// Looks each member up in every other set, unless listing the members of those takes fewer steps.
    fn difference(&self) -> Vec<Scored<'_>> {
        let (first, others) = (&self.sources[0].0, self.sources[1..].iter().map(|(source, _)| source));
        if first.len().saturating_mul(others.len())
            <= 2 * (first.len() + others.clone().map(Source::len).sum::<usize>())
        {
            return first
                .members()
                .filter(|(name, _)| others.clone().all(|other| other.score(name).is_none()))
                .collect();
        }
        let excluded: HashSet<_> = others.flat_map(Source::members).map(|(name, _)| name).collect();
        first.members().filter(|(name, _)| !excluded.contains(name)).collect()
    }

    /// The result, in order.
    fn run(&self) -> Vec<Scored<'_>> {
        let mut members = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        members.sort_unstable_by(|a, b| a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(&b.0)));
        members
    }
}

fn list(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, operation: Operation) -> Result {
    let request = Request::parse(keyspace, args, operation, Output::List)?;
    keyspace.ask_for_memory(request.most_memory(Output::List))?;
    let (members, layout) = (request.run(), Layout::new(request.with_scores, reply));
    layout.start(reply, members.len());
    members.iter().for_each(|(name, score)| layout.add(reply, name, *score));
    Ok(())
}

fn keep(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, operation: Operation, event: &str) -> Result {
    let request = Request::parse(keyspace, args, operation, Output::Store)?;
    keyspace.ask_for_memory(request.most_memory(Output::Store))?;
    store(keyspace, args[1], event, &request.run(), reply)
}

fn zintercard(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let request = Request::parse(keyspace, args, Operation::Intersection, Output::Count)?;
    reply.count(request.intersection().take(if request.limit == 0 { usize::MAX } else { request.limit }).count());
    Ok(())
}
