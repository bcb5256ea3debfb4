//! `SORT` and `SORT_RO`. Text is ordered by its bytes, whatever the locale.

mod options;
mod pattern;

use std::cmp::Ordering;

use slotwise_protocol::number::parse_double;
use slotwise_protocol::resp::Reply;
use slotwise_store::Ref;
use slotwise_store::types::list::End;
use slotwise_store::types::set::Member;
use slotwise_store::types::{List, Set, SortedSet};

use self::options::Options;
use self::pattern::Pattern;
use crate::spec::{Flags, KeyUse, Keys, group};
use crate::{Args, Class, Command, Error, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let row = |name, handler: Handler, flags| {
        let row = command(name, -2, handler).flags(flags | Flags::SPANS).key(1, KeyUse::READS);
        row.keys(Keys::unknown(KeyUse::READS)).categories(&["-group", "set", "sortedset", "list", "dangerous"])
    };
    let rows = [
        row("sort", |keyspace, args, reply| sort(keyspace, args, reply, true), Flags::GROWS)
            .keys(Keys::unknown(KeyUse::REPLACES))
            .finder(options::find_keys)
            .docs(
                "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA] \
                 [STORE destination]",
                "Returns or stores the elements of a list, set or sorted set in order.",
            ),
        row("sort_ro", |keyspace, args, reply| sort(keyspace, args, reply, false), Flags::READONLY).docs(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA]",
            "Returns the elements of a list, set or sorted set in order.",
        ),
    ];
    group("generic", rows)
}

enum Source {
    List(Ref<List>),
    Set(Ref<Set>),
    SortedSet(Ref<SortedSet>),
}

impl Source {
    fn read(keyspace: &mut Keyspace, key: &[u8]) -> Result<Self> {
        let Some(entry) = keyspace.entry(key) else { return Ok(Self::List(Ref::Thawed(List::default()))) };
        let source = entry.read().map(Self::List).or_else(|| entry.read().map(Self::Set));
        source.or_else(|| entry.read().map(Self::SortedSet)).ok_or(Error::WRONG_TYPE)
    }

    fn len(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
        }
    }

    fn elements(&self, positions: std::ops::Range<usize>) -> Vec<Member<'_>> {
        match self {
            Self::List(list) => list.iter_from(positions.start).take(positions.len()).map(Member::from).collect(),
            Self::Set(set) => set.iter().skip(positions.start).take(positions.len()).collect(),
            Self::SortedSet(set) => set.range(positions).map(|(name, _)| name.into()).collect(),
        }
    }
}

/// What an element is ordered by. One command uses only one of the cases.
#[derive(Debug, PartialEq, PartialOrd)]
enum Weight {
    Number(f64),
    Text(Option<Vec<u8>>),
    Itself,
}

impl Weight {
    fn of(keyspace: &mut Keyspace, element: &[u8], options: &Options) -> Result<Self> {
        let found = options.by.map(|pattern| pattern.look_up(keyspace, element));
        if options.alpha {
            return Ok(found.map_or(Self::Itself, Self::Text));
        }
        let text = found.as_ref().map_or(element, |found| found.as_deref().unwrap_or_default());
        let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
        let number = if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) };
        number.map(Self::Number).ok_or("ERR One or more scores can't be converted into double".into())
    }
}

fn sort(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, may_store: bool) -> Result {
    let options = Options::parse(keyspace, args, may_store)?;
    let source = Source::read(keyspace, args[1])?;
    let listed = if options.keeps_order { options.window(source.len()).len() } else { source.len() };
    let stored = if options.store.is_some() { keyspace.sizes(&args[1..2])[0] } else { 0 };
    keyspace.ask_for_memory(listed * size_of::<(Member, Weight, Member, usize)>() + stored)?;
    let elements = arrange(keyspace, &source, &options)?;
    let width = options.get.len().max(1);
    let Some(destination) = options.store else {
        reply.array(elements.len() * width);
        project(keyspace, &elements, &options.get, |value| reply.bulk_or_null(value));
        return Ok(());
    };
    if !options.get.is_empty() {
        let mut bytes = 0;
        project(keyspace, &elements, &options.get, |value| bytes += value.map_or(0, <[u8]>::len));
        keyspace.ask_for_memory(2 * bytes)?;
    }
    let (mut list, thresholds) = (List::default(), keyspace.thresholds());
    project(keyspace, &elements, &options.get, |value| list.push(End::Back, value.unwrap_or_default(), thresholds));
    // Other keys may hold fields that have expired here and not on a follower.
    let logged = (options.by.is_some() || !options.get.is_empty()).then(|| list.clone());
    reply.count(list.len());
    keyspace.store(destination, list, Class::List, "sortstore");
    if let Some(list) = logged {
        keyspace.propagate(&[b"DEL", destination]);
        keyspace.propagate_each(b"RPUSH", destination, &list.iter().collect::<Vec<_>>());
    }
    Ok(())
}

/// The elements that `LIMIT` keeps, in their final order.
fn arrange<'s>(keyspace: &mut Keyspace, source: &'s Source, options: &Options) -> Result<Vec<Member<'s>>> {
    let (len, window) = (source.len(), options.window(source.len()));
    let is_set = matches!(source, Source::Set(_));
    // A set's own order differs from node to node, so a script or a stored result must not depend on it.
    let must_repeat = is_set && (options.store.is_some() || keyspace.nested);
    if options.keeps_order && !must_repeat {
        let backwards = options.descending && !is_set;
        let mut elements = source.elements(if backwards { len - window.end..len - window.start } else { window });
        if backwards {
            elements.reverse();
        }
        return Ok(elements);
    }
    let mut items = Vec::with_capacity(len);
    for (position, element) in source.elements(0..len).into_iter().enumerate() {
        let weight = if options.keeps_order { Weight::Itself } else { Weight::of(keyspace, &element, options)? };
        items.push((weight, element, position));
    }
    let ties_stay = options.alpha && options.by.is_some() && !is_set;
    let order = |a: &(Weight, Member, usize), b: &(Weight, Member, usize)| {
        let by_weight = a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal);
        let ascending = by_weight.then_with(|| if ties_stay { Ordering::Equal } else { (*a.1).cmp(&*b.1) });
        if options.descending { ascending.reverse() } else { ascending }.then(a.2.cmp(&b.2))
    };
    if window.end < len {
        items.select_nth_unstable_by(window.end, order);
        items.truncate(window.end);
    }
    items.sort_unstable_by(order);
    Ok(items.into_iter().skip(window.start).map(|(_, element, _)| element).collect())
}

/// Visits what the patterns of `GET` find for each element, or without any the elements themselves.
fn project(keyspace: &mut Keyspace, elements: &[Member], patterns: &[Pattern], mut visit: impl FnMut(Option<&[u8]>)) {
    for element in elements {
        if patterns.is_empty() {
            visit(Some(element));
        }
        patterns.iter().for_each(|pattern| visit(pattern.look_up(keyspace, element).as_deref()));
    }
}
