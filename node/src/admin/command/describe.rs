//! `COMMAND INFO`.

use slotwise_acl::CATEGORIES;
use slotwise_commands::spec::{Begin, Find, KeyUse, Keys, Spec};
use slotwise_protocol::resp::Reply;

use super::words;
use crate::table::{Row, Table};

/// The keys as clients from before key specifications know them.
#[derive(Default)]
struct Range {
    first: i64,
    last: i64,
    step: i64,
    /// There are keys that the three numbers miss.
    movable: bool,
}

impl Range {
    fn of(spec: &Spec) -> Self {
        let mut range = Self::default();
        for keys in &spec.keys {
            let (Begin::Index(first), Find::Range { last, step, .. }) = (keys.begin, keys.find) else {
                range.movable = true;
                continue;
            };
            let (first, last) = (first as i64, last as i64 + if last < 0 { 0 } else { first as i64 });
            match range.step {
                0 => (range.first, range.last, range.step) = (first, last, step as i64),
                1 if step == 1 && first == range.last + 1 => range.last = last,
                _ => range.movable = true,
            }
            range.movable |= keys.usage.contains(KeyUse::INCOMPLETE);
        }
        range
    }
}

pub fn write(reply: &mut Reply, table: &Table, row: &Row) {
    let (spec, range, categories) = (&row.spec, Range::of(&row.spec), row.spec.categories());
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    words(reply, spec.flags.public_names().chain(range.movable.then(|| "movablekeys".into())));
    [range.first, range.last, range.step].into_iter().for_each(|number| reply.integer(number));
    words(reply, CATEGORIES.iter().filter(|name| categories.contains(name)).map(|name| format!("@{name}")));
    reply.set(spec.tips.len());
    spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(spec.keys.len());
    spec.keys.iter().for_each(|keys| key_spec(reply, keys));
    reply.set(row.subcommands.len());
    row.subcommands.iter().for_each(|&id| write(reply, table, &table.rows()[id]));
}

pub fn key_flags(reply: &mut Reply, usage: KeyUse) {
    let spell = |name: &str| if name.len() == 2 { name.into() } else { name.to_ascii_lowercase() };
    words(reply, usage.iter_names().map(|(name, _)| spell(name)));
}

fn key_spec(reply: &mut Reply, keys: &Keys) {
    reply.map(3);
    reply.bulk("flags");
    key_flags(reply, keys.usage);
    reply.bulk("begin_search");
    match keys.begin {
        Begin::Index(at) => search(reply, "index", None, &[("index", at as i64)]),
        Begin::Keyword(word, from) => search(reply, "keyword", Some(word), &[("startfrom", from as i64)]),
        Begin::Unknown => search(reply, "unknown", None, &[]),
    }
    reply.bulk("find_keys");
    match keys.find {
        _ if keys.begin == Begin::Unknown => search(reply, "unknown", None, &[]),
        Find::Range { last, step, limit } => {
            search(
                reply,
                "range",
                None,
                &[("lastkey", last as i64), ("keystep", step as i64), ("limit", limit as i64)],
            );
        }
        Find::Counted { step } => {
            search(reply, "keynum", None, &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)]);
        }
    }
}

fn search(reply: &mut Reply, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)]) {
    reply.map(2);
    ["type", kind, "spec"].into_iter().for_each(|text| reply.bulk(text));
    reply.map(numbers.len() + usize::from(keyword.is_some()));
    keyword.into_iter().flat_map(|word| ["keyword", word]).for_each(|text| reply.bulk(text));
    for &(name, number) in numbers {
        reply.bulk(name);
        reply.integer(number);
    }
}
