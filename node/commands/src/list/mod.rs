//! Lists.

mod edit;
mod pop;

use std::ops::Range;

use slotwise_protocol::resp::Reply;
use slotwise_store::types::List;
use slotwise_store::{Data, Ref};

use crate::args::{self, Words};
use crate::spec::{Flags, KeyUse, group};
use crate::streaming::Large;
use crate::{Args, Command, Error, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let read =
        |name, arity, handler: Handler| command(name, arity, handler).flags(Flags::READONLY).key(1, KeyUse::READS);
    let reads = [
        command("llen", 2, llen)
            .flags(Flags::READONLY | Flags::FAST)
            .key(1, KeyUse::RO)
            .docs("key", "Counts a list's elements."),
        read("lindex", 3, lindex).docs("key index", "Returns the element at an index."),
        read("lrange", 4, lrange).docs("key start stop", "Returns the elements between two indexes."),
        read("lpos", -3, lpos)
            .docs("key element [RANK rank] [COUNT num-matches] [MAXLEN len]", "Finds where an element is in a list."),
    ];
    group("list", reads.into_iter().chain(edit::commands()).chain(pop::commands()))
}

/// The position that an index names, if the list has it. A negative one counts from the end.
fn position(word: &[u8], list: &List) -> Result<Option<usize>> {
    let index = args::integer(word)?;
    let position = usize::try_from(index).ok().or_else(|| list.len().checked_add_signed(index as isize));
    Ok(position.filter(|&position| position < list.len()))
}

fn llen(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.count(keyspace.read::<List>(args[1])?.map_or(0, |list| list.len()));
    Ok(())
}

fn lindex(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    match keyspace.read::<List>(args[1])? {
        Some(list) => reply.bulk_or_null(position(args[2], &list)?.and_then(|position| list.get(position))),
        None => reply.null(),
    }
    Ok(())
}

fn lrange(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (start, stop) = (args::integer(args[2])?, args::integer(args[3])?);
    let list = keyspace.read::<List>(args[1])?.unwrap_or_else(|| Ref::Thawed(List::default()));
    let range = args::positions(start, stop, list.len());
    let (count, large) = (range.len(), Large::of(range.len(), list.len(), list.memory()));
    let add = move |reply: &mut Reply, range: Range<usize>| {
        list.iter_from(range.start).take(range.len()).for_each(|element| reply.bulk(element));
    };
    if let Some(large) = large {
        large.by_position(reply, |reply| reply.array(count), range, add);
    } else {
        reply.array(count);
        add(reply, range);
    }
    Ok(())
}

/// The options of `LPOS`. A limit of zero is none.
#[derive(Debug)]
struct Search {
    rank: i64,
    count: Option<usize>,
    max_len: usize,
}

impl Search {
    fn parse(words: &Args) -> Result<Self> {
        const ZERO_RANK: &str = "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                                 or use negative to start from the end of the list";
        let (mut words, mut search) = (Words(words), Self { rank: 1, count: None, max_len: 0 });
        while let Some(option) = words.keyword() {
            match option.as_str() {
                "rank" => search.rank = args::integer_in(words.value()?, -i64::MAX..=i64::MAX)?,
                "count" => search.count = Some(args::count(words.value()?, 0, "ERR COUNT can't be negative")?),
                "maxlen" => search.max_len = args::count(words.value()?, 0, "ERR MAXLEN can't be negative")?,
                _ => return Err(Error::SYNTAX),
            }
            if search.rank == 0 {
                return Err(ZERO_RANK.into());
            }
        }
        Ok(search)
    }

    fn run<'a>(&self, indexed: impl Iterator<Item = (usize, &'a [u8])>, wanted: &[u8]) -> Vec<usize> {
        let limit = |limit| if limit == 0 { usize::MAX } else { limit };
        let matches = indexed.take(limit(self.max_len)).filter(|&(_, element)| element == wanted);
        let chosen = matches.skip(self.rank.unsigned_abs() as usize - 1).take(self.count.map_or(1, limit));
        chosen.map(|(index, _)| index).collect()
    }
}

fn lpos(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let search = Search::parse(&args[3..])?;
    let found = match keyspace.read::<List>(args[1])? {
        Some(list) if search.rank > 0 => search.run(list.iter().enumerate(), args[2]),
        Some(list) => search.run((0..list.len()).rev().zip(list.iter().rev()), args[2]),
        None => Vec::new(),
    };
    match search.count {
        Some(_) => reply.array(found.len()),
        None if found.is_empty() => reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| reply.count(index));
    Ok(())
}
