//! The options of `SORT`.

use std::ops::Range;

use slotwise_protocol::Slot;

use super::pattern::Pattern;
use crate::args::{Keyword, Words};
use crate::spec::KeyUse;
use crate::{Args, Error, Keyspace, Result};

#[derive(Debug, Default)]
pub struct Options<'a> {
    pub by: Option<Pattern<'a>>,
    /// A `BY` without a star asks for no sorting.
    pub keeps_order: bool,
    pub alpha: bool,
    pub descending: bool,
    pub get: Vec<Pattern<'a>>,
    pub store: Option<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
}

impl<'a> Options<'a> {
    pub fn parse(keyspace: &Keyspace, args: &'a Args<'a>, may_store: bool) -> Result<Self> {
        let (mut words, mut options) = (Words(&args[2..]), Self::default());
        while let Some(option) = words.keyword() {
            match option.as_str() {
                order @ ("asc" | "desc") => options.descending = order == "desc",
                "alpha" => options.alpha = true,
                "limit" => {
                    let mut numbers = Words(words.values(2)?);
                    options.offset = numbers.integer()?.try_into().unwrap_or(0);
                    options.count = numbers.integer()?.try_into().ok();
                }
                "store" if may_store => options.store = Some(words.value()?),
                "by" => match Pattern::parse(words.value()?) {
                    pattern @ Pattern::Key { .. } => options.by = Some(permitted(keyspace, args[1], pattern, "BY")?),
                    _ => options.keeps_order = true,
                },
                "get" => options.get.push(permitted(keyspace, args[1], Pattern::parse(words.value()?), "GET")?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// The positions that `LIMIT` keeps.
    pub fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.count.map_or(len, |count| self.offset.saturating_add(count).min(len))
    }
}

fn permitted<'a>(keyspace: &Keyspace, key: &[u8], pattern: Pattern<'a>, option: &str) -> Result<Pattern<'a>> {
    let cause =
        if keyspace.settings.cluster && !pattern.stays_in(Slot::of_key(key)) && !keyspace.observer.has_every_slot() {
            "in Cluster mode when keys formed by the pattern may be in different slots"
        } else if !keyspace.may_read_any_key {
            "due to insufficient ACL permissions"
        } else {
            return Ok(pattern);
        };
    Err(format!("ERR {option} option of SORT denied {cause}.").into())
}

/// The source, and the last destination.
pub fn find_keys(args: &Args, visit: &mut dyn FnMut(usize, KeyUse)) {
    visit(1, KeyUse::READS);
    let (mut at, mut destination) = (2, None);
    while let Some(word) = args.get(at) {
        at += match Keyword::of(word).as_str() {
            "limit" => 3,
            "by" | "get" => 2,
            "store" if at + 1 < args.len() => {
                destination = Some(at + 1);
                2
            }
            _ => 1,
        };
    }
    destination.into_iter().for_each(|at| visit(at, KeyUse::REPLACES));
}
