//! Random picks from a collection.

use std::collections::HashSet;

use slotwise_protocol::resp::Reply;

use crate::{Args, Error, Result, args};

/// The largest reply to a negative count, which unlike other replies is not bounded by the data.
const MAX_REPEATING_REPLY: usize = 64 << 20;
/// The size of an empty string in a reply.
const LEAST_ITEM: usize = 6;
/// Up to this length, one pass over a collection is cheaper than several draws.
const SHORT: usize = 512;
/// How many draws a distinct item may take on average before a pass is made instead.
const MAX_DRAWS_EACH: usize = 16;

/// Reads `count [WITHVALUES]`, or its like with another option. Says whether the option was given.
pub fn count_and_option(words: &Args, option: &str) -> Result<(i64, bool)> {
    let count = args::integer_in(words[0], -i64::MAX..=i64::MAX)?;
    match words[1..] {
        [] => Ok((count, false)),
        [word] if !word.eq_ignore_ascii_case(option.as_bytes()) => Err(Error::SYNTAX),
        [_] if count.abs() > i64::MAX / 2 => Err("ERR value is out of range".into()),
        [_] => Ok((count, true)),
        _ => Err(Error::SYNTAX),
    }
}

/// A collection to pick from.
pub trait Population {
    type Item: Copy;

    fn size(&self) -> usize;
    fn all(&self) -> impl Iterator<Item = Self::Item>;
    fn draw(&self) -> Option<Self::Item>;
    fn name(item: &Self::Item) -> &[u8];
}

/// Up to `count` items, each at most once.
pub fn distinct<P: Population>(population: &P, count: usize) -> Vec<P::Item> {
    let size = population.size();
    if count == 1 || size > SHORT && count < size / 3 {
        let mut seen = HashSet::new();
        let draws = (0..count * MAX_DRAWS_EACH).map_while(|_| population.draw());
        let picks: Vec<_> = draws.filter(|item| seen.insert(P::name(item).to_vec())).take(count).collect();
        if picks.len() == count {
            return picks;
        }
    }
    let mut picks = Vec::with_capacity(count.min(size));
    for (item, left) in population.all().zip((1..=size).rev()) {
        if fastrand::usize(..left) < count - picks.len() {
            picks.push(item);
        }
    }
    picks
}

/// Adds an array of picks, each `width` elements wide. With a negative count they may repeat.
pub fn reply<P: Population>(
    reply: &mut Reply,
    population: &P,
    count: i64,
    width: usize,
    add: impl Fn(&mut Reply, P::Item),
) -> Result {
    let (size, wanted) = (population.size(), count.unsigned_abs() as usize);
    if count >= -1 || size == 0 {
        let picks = distinct(population, wanted);
        reply.array(picks.len() * width);
        picks.into_iter().for_each(|item| add(reply, item));
        return Ok(());
    }
    let too_large = || format!("ERR the reply to this count would exceed {MAX_REPEATING_REPLY} bytes").into();
    if wanted > MAX_REPEATING_REPLY / LEAST_ITEM {
        return Err(too_large());
    }
    let listed: Vec<_> = if size <= SHORT.max(wanted) { population.all().collect() } else { Vec::new() };
    let start = reply.len();
    reply.array(wanted * width);
    for item in (0..wanted).filter_map(|_| fastrand::choice(&listed).copied().or_else(|| population.draw())) {
        if reply.len() - start > MAX_REPEATING_REPLY {
            reply.truncate(start);
            return Err(too_large());
        }
        add(reply, item);
    }
    Ok(())
}
