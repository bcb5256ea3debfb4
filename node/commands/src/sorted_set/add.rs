//! Adding members and changing scores.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::SortedSet;
use slotwise_store::types::sorted_set::Outcome;
use smallvec::SmallVec;

use super::{longest_name, score_or_null};
use crate::args::{self, Keyword};
use crate::spec::{Flags, KeyUse};
use crate::{Args, Class, Command, Error, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    vec![
        command("zadd", -4, zadd).flags(Flags::GROWS | Flags::FAST).key(1, KeyUse::UPDATES).docs(
            "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
            "Adds members, or changes their scores.",
        ),
        command("zincrby", 4, |keyspace, args, reply| {
            add(keyspace, args[1], Conditions { increment: true, ..Conditions::default() }, &args[2..], reply)
        })
        .flags(Flags::GROWS | Flags::FAST)
        .key(1, KeyUse::EXCHANGES)
        .docs("key increment member", "Adds to a member's score."),
    ]
}

/// The options of `ZADD`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Conditions {
    pub only_new: bool,
    pub only_present: bool,
    /// The reply counts changed members as well as new ones.
    pub count_changed: bool,
    only_higher: bool,
    only_lower: bool,
    increment: bool,
}

impl Conditions {
    /// Takes the options from the front of the words. `GEOADD` has only the plain ones.
    pub fn take(words: &mut &Args, plain: bool) -> Self {
        let mut conditions = Self::default();
        while let Some((word, rest)) = words.split_first()
            && word.first().is_some_and(u8::is_ascii_alphabetic)
        {
            *match Keyword::of(word).as_str() {
                "nx" => &mut conditions.only_new,
                "xx" => &mut conditions.only_present,
                "ch" => &mut conditions.count_changed,
                "gt" if !plain => &mut conditions.only_higher,
                "lt" if !plain => &mut conditions.only_lower,
                "incr" if !plain => &mut conditions.increment,
                _ => break,
            } = true;
            *words = rest;
        }
        conditions
    }

    fn check(self, pairs: usize) -> Result {
        if self.only_new && self.only_present {
            Err("ERR XX and NX options at the same time are not compatible".into())
        } else if u8::from(self.only_new) + u8::from(self.only_higher) + u8::from(self.only_lower) > 1 {
            Err("ERR GT, LT, and/or NX options at the same time are not compatible".into())
        } else if self.increment && pairs > 1 {
            Err("ERR INCR option supports a single increment-element pair".into())
        } else {
            Ok(())
        }
    }

    /// The score that a member should get, if any. It is NaN where infinities cancel.
    #[inline]
    fn decide(self, present: Option<f64>, given: f64) -> Option<f64> {
        let Some(present) = present else { return (!self.only_present).then_some(given) };
        let score = if self.increment { present + given } else { given };
        let refused = self.only_new || (self.only_higher && score <= present) || (self.only_lower && score >= present);
        (!refused).then_some(score)
    }
}

fn zadd(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let mut pairs = &args[2..];
    let conditions = Conditions::take(&mut pairs, false);
    if pairs.is_empty() || !pairs.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    conditions.check(pairs.len() / 2)?;
    add(keyspace, args[1], conditions, pairs, reply)
}

fn add(keyspace: &mut Keyspace, key: &[u8], conditions: Conditions, pairs: &Args, reply: &mut Reply) -> Result {
    let mut members = SmallVec::<[_; 4]>::new();
    for pair in pairs.chunks_exact(2) {
        members.push((pair[1], args::double(pair[0])?));
    }
    add_all(keyspace, key, conditions, &members, reply)
}

/// Does the work of `ZADD`, and replies as it does.
pub(crate) fn add_all(
    keyspace: &mut Keyspace,
    key: &[u8],
    conditions: Conditions,
    members: &[(&[u8], f64)],
    reply: &mut Reply,
) -> Result {
    let (longest, thresholds) = (longest_name(members)?, keyspace.thresholds());
    let (mut added, mut updated, mut last_score) = (0, 0, None);
    keyspace.upsert(key, |set: &mut SortedSet| {
        set.expect(members.len(), longest, thresholds);
        for &(name, given) in members {
            let outcome = set.update(name, thresholds, |present| {
                last_score = conditions.decide(present, given);
                last_score.filter(|score| !score.is_nan())
            });
            added += usize::from(outcome == Outcome::Added);
            updated += usize::from(outcome == Outcome::Updated);
        }
    })?;
    if last_score.is_some_and(f64::is_nan) {
        return Err("ERR resulting score is not a number (NaN)".into());
    }
    keyspace.changed_many(key, Class::SortedSet, if conditions.increment { "zincr" } else { "zadd" }, added + updated);
    match conditions.increment {
        true => score_or_null(reply, last_score),
        false => reply.count(if conditions.count_changed { added + updated } else { added }),
    }
    Ok(())
}
