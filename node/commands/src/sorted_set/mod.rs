//! Sorted sets.

mod add;
mod combine;
mod interval;
mod pop;
mod range;

use std::borrow::Cow;
use std::ops::Range;

use slotwise_protocol::number::format_double;
use slotwise_protocol::resp::Reply;
use slotwise_store::Cursor;
use slotwise_store::types::SortedSet;
use slotwise_store::types::sorted_set::MAX_MEMBER;

pub(crate) use self::add::{Conditions, add_all};
use crate::sample::{self, Population};
use crate::scan::{self, Subject};
use crate::spec::{Flags, KeyUse, group};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, command};

const RANDOM_OUTPUT: &[&str] = &["nondeterministic_output"];

/// A row for a command that reads the one key after its name.
fn reader(name: &'static str, arity: i32, handler: Handler) -> Command {
    command(name, arity, handler).flags(Flags::READONLY).key(1, KeyUse::READS)
}

pub fn commands() -> Vec<Command> {
    let members = [
        command("zcard", 2, zcard)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::RO)
            .docs("key", "Returns the number of members."),
        reader("zscore", 3, zscore).flags(Flags::FAST).docs("key member", "Returns a member's score."),
        reader("zmscore", -3, zmscore)
            .flags(Flags::FAST)
            .docs("key member [member ...]", "Returns the scores of several members."),
        reader("zrank", -3, |keyspace, args, reply| rank(keyspace, args, reply, End::Min))
            .flags(Flags::FAST)
            .docs("key member [WITHSCORE]", "Returns a member's position from the lowest score."),
        reader("zrevrank", -3, |keyspace, args, reply| rank(keyspace, args, reply, End::Max))
            .flags(Flags::FAST)
            .docs("key member [WITHSCORE]", "Returns a member's position from the highest score."),
        reader("zrandmember", -2, zrandmember)
            .tips(RANDOM_OUTPUT)
            .docs("key [count [WITHSCORES]]", "Returns members picked at random."),
        reader("zscan", -3, zscan)
            .tips(RANDOM_OUTPUT)
            .docs("key cursor [MATCH pattern] [COUNT count] [NOSCORES]", "Walks through members and their scores."),
        command("zrem", -3, zrem)
            .flags(Flags::WRITE | Flags::FAST)
            .key(1, KeyUse::DELETES)
            .docs("key member [member ...]", "Removes members."),
    ];
    let families = [add::commands(), combine::commands(), pop::commands(), range::commands()];
    group("sorted-set", members.into_iter().chain(families.into_iter().flatten()))
}

/// The end of a set from which a command counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
    Min,
    Max,
}

impl End {
    /// Turns positions counted from this end into ranks, or the reverse.
    fn ranks(self, positions: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Self::Min => positions,
            Self::Max => len - positions.end..len - positions.start,
        }
    }

    /// The members with these ranks, starting at this end.
    fn walk(self, set: &SortedSet, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], f64)> {
        let mut members = set.range(ranks);
        std::iter::from_fn(move || if self == Self::Min { members.next() } else { members.next_back() })
    }
}

/// How a reply lists members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Layout {
    Names,
    /// Names and scores in turn.
    Flat,
    Pairs,
}

impl Layout {
    fn new(with_scores: bool, reply: &Reply) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Self::Names,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    /// How many elements of the reply a member takes.
    fn width(self) -> usize {
        if self == Self::Flat { 2 } else { 1 }
    }

    fn start(self, reply: &mut Reply, count: usize) {
        reply.array(count * self.width());
    }

    #[inline]
    fn add(self, reply: &mut Reply, name: &[u8], score: f64) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(name);
        if self != Self::Names {
            reply.double(score);
        }
    }
}

fn score_or_null(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

/// The length of the longest name, if a set can hold it.
fn longest_name(members: &[(impl AsRef<[u8]>, f64)]) -> Result<usize> {
    let longest = members.iter().map(|(name, _)| name.as_ref().len()).max().unwrap_or(0);
    if longest <= MAX_MEMBER {
        Ok(longest)
    } else {
        Err("ERR a member of a sorted set must be shorter than 4 GiB".into())
    }
}

/// Makes members the value of a key, whatever it was, and replies with their number.
pub(crate) fn store(
    keyspace: &mut Keyspace,
    key: &[u8],
    event: &str,
    members: &[(impl AsRef<[u8]>, f64)],
    reply: &mut Reply,
) -> Result {
    let (mut set, thresholds) = (SortedSet::default(), keyspace.thresholds());
    set.expect(members.len(), longest_name(members)?, thresholds);
    members.iter().for_each(|(name, score)| _ = set.insert(name.as_ref(), *score, thresholds));
    reply.count(set.len());
    keyspace.store(key, set, Class::SortedSet, event);
    Ok(())
}

fn zcard(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.count(keyspace.read::<SortedSet>(args[1])?.map_or(0, |set| set.len()));
    Ok(())
}

fn zscore(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    score_or_null(reply, keyspace.read::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])));
    Ok(())
}

fn zmscore(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let set = keyspace.read::<SortedSet>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|name| score_or_null(reply, set.as_ref().and_then(|set| set.score(name))));
    Ok(())
}

fn rank(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, from: End) -> Result {
    let with_score = match args[3..] {
        [] => false,
        [option] if option.eq_ignore_ascii_case(b"withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if from == End::Min { "zrank" } else { "zrevrank" })),
    };
    let found = keyspace.read::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((from.ranks(rank..rank + 1, set.len()).start, score))
    });
    match (found, with_score) {
        (Some((position, _)), false) => reply.count(position),
        (Some((position, score)), true) => {
            reply.array(2);
            reply.count(position);
            reply.double(score);
        }
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
    }
    Ok(())
}

impl<'s> Population for &'s SortedSet {
    type Item = (&'s [u8], f64);

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = Self::Item> {
        self.iter()
    }

    fn draw(&self) -> Option<Self::Item> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1).next()
    }

    fn name(item: &Self::Item) -> &[u8] {
        item.0
    }
}

fn zrandmember(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let amount = (args.len() > 2).then(|| sample::count_and_option(&args[2..], "withscores")).transpose()?;
    let set = keyspace.read::<SortedSet>(args[1])?;
    match (set.as_deref(), amount) {
        (set, None) => reply.bulk_or_null(set.and_then(|set| set.draw()).map(|(name, _)| name)),
        (None, Some(_)) => reply.array(0),
        (Some(set), Some((count, with_scores))) => {
            let layout = Layout::new(with_scores, reply);
            sample::reply(reply, &set, count, layout.width(), |reply, (name, score)| layout.add(reply, name, score))?;
        }
    }
    Ok(())
}

fn zscan(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let cursor = Cursor::from_number(scan::cursor(args[2])?);
    let (mut found, mut next) = (Vec::<Cow<[u8]>>::new(), None);
    let set = keyspace.read::<SortedSet>(args[1])?;
    if let Some(set) = &set {
        let options = scan::Options::parse(Subject::SortedSet, &args[3..])?;
        next = set.scan(cursor, options.count, |name, score| {
            if options.matches(name) {
                found.push(name.into());
                found.extend((!options.names_only).then(|| format_double(score).into_bytes().into()));
            }
        });
    }
    scan::page(reply, next.map_or(0, Cursor::to_number), &found);
    Ok(())
}

fn zrem(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let remove = |set: &mut SortedSet| args[2..].iter().filter(|name| set.remove(name)).count();
    let removed = keyspace.update(args[1], remove)?.unwrap_or(0);
    keyspace.changed_many(args[1], Class::SortedSet, "zrem", removed);
    reply.count(removed);
    Ok(())
}
