//! Finding the places in an area.

use slotwise_protocol::number::format_double;
use slotwise_protocol::resp::Reply;
use slotwise_store::types::SortedSet;

use super::query::{Form, Order, Query};
use super::{add_distance, add_position, cell};
use crate::sorted_set::store;
use crate::spec::{Flags, KeyUse, Keys};
use crate::{Args, Command, Handler, Keyspace, Result, command};

/// The most members in one propagated `ZADD`.
const PROPAGATED_AT_ONCE: usize = 1024;

macro_rules! usage {
    ($area:literal) => {
        concat!("key ", $area, " [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]")
    };
}

/// About what a stored member takes beside its name, in the sorted set and in the log.
const MEMBER_OVERHEAD: usize = 96;

pub fn commands() -> Vec<Command> {
    let reader =
        |name, arity, handler: Handler| command(name, arity, handler).flags(Flags::READONLY).key(1, KeyUse::READS);
    let storer = |name, options: isize, handler: Handler| {
        let row = command(name, -options as i32, handler).flags(Flags::GROWS).key(1, KeyUse::READS);
        let after = |option| Keys::after(option, options, KeyUse::REPLACES | KeyUse::VARIABLE_FLAGS);
        row.keys(after("STORE")).keys(after("STOREDIST")).finder(find_keys)
    };
    vec![
        storer("georadius", 6, radius::<false, true>).docs(
            concat!(usage!("longitude latitude radius M|KM|FT|MI"), " [STORE key] [STOREDIST key]"),
            "Returns or stores the places near a point.",
        ),
        reader("georadius_ro", -6, radius::<false, false>)
            .docs(usage!("longitude latitude radius M|KM|FT|MI"), "Returns the places near a point."),
        storer("georadiusbymember", 5, radius::<true, true>).docs(
            concat!(usage!("member radius M|KM|FT|MI"), " [STORE key] [STOREDIST key]"),
            "Returns or stores the places near a member.",
        ),
        reader("georadiusbymember_ro", -5, radius::<true, false>)
            .docs(usage!("member radius M|KM|FT|MI"), "Returns the places near a member."),
        reader("geosearch", -7, |keyspace, args, reply| search(keyspace, args, reply, Form::Search)).docs(
            usage!(
                "[FROMMEMBER member] [FROMLONLAT longitude latitude] [BYRADIUS radius unit] [BYBOX width height unit] \
                 [BYPOLYGON num-vertices longitude latitude [longitude latitude ...]]"
            ),
            "Returns the places in a circle, a box or a polygon.",
        ),
        command("geosearchstore", -8, |keyspace, args, reply| search(keyspace, args, reply, Form::SearchStore))
            .flags(Flags::GROWS)
            .key(1, KeyUse::REPLACES)
            .key(2, KeyUse::READS)
            .docs(
                "destination source [FROMMEMBER member] [FROMLONLAT longitude latitude] [BYRADIUS radius unit] \
                 [BYBOX width height unit] [BYPOLYGON num-vertices longitude latitude [longitude latitude ...]] \
                 [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
                "Stores the places in a circle, a box or a polygon.",
            ),
    ]
}

/// Of several destinations the last one counts, and that is the one which must be routed, locked and allowed.
fn find_keys(args: &Args, visit: &mut dyn FnMut(usize, KeyUse)) {
    let (mut at, mut destination) = (5, None);
    while at + 1 < args.len() {
        if args[at].eq_ignore_ascii_case(b"store") || args[at].eq_ignore_ascii_case(b"storedist") {
            at += 1;
            destination = Some(at);
        }
        at += 1;
    }
    visit(1, KeyUse::READS);
    destination.into_iter().for_each(|at| visit(at, KeyUse::REPLACES));
}

struct Found<'s> {
    name: &'s [u8],
    score: f64,
    /// In metres.
    distance: f64,
}

fn find<'s>(keyspace: &mut Keyspace, set: &'s SortedSet, query: &Query) -> Result<Vec<Found<'s>>> {
    let Some(shape) = &query.shape else { return Ok(Vec::new()) };
    let candidates = shape.extent(query.centre).scores().into_iter().flat_map(|scores| {
        let [start, end] = [scores.start, scores.end].map(|bound| set.count_scores_while(|score| score < bound));
        set.range(start..end)
    });
    let matches = candidates.filter_map(|(name, score)| {
        Some(Found { name, score, distance: shape.distance_within(query.centre, cell::point_of(score))? })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut found = Vec::new();
    for place in matches.take(if query.any { count } else { usize::MAX }) {
        if found.len() == found.capacity() {
            // The list doubles, and sorting takes half of it again.
            keyspace.ask_for_memory(2 * size_of_val(&found[..]))?;
        }
        found.push(place);
    }
    match query.order.or(query.count.filter(|_| !query.any).map(|_| Order::Nearest)) {
        Some(Order::Nearest) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(Order::Farthest) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    found.truncate(count);
    Ok(found)
}

fn list(reply: &mut Reply, found: &[Found], query: &Query) {
    reply.array(found.len());
    for place in found {
        if query.details() > 0 {
            reply.array(1 + query.details());
        }
        reply.bulk(place.name);
        if query.with_distance {
            add_distance(reply, place.distance / query.unit);
        }
        if query.with_hash {
            reply.integer(place.score as i64);
        }
        if query.with_position {
            add_position(reply, cell::point_of(place.score));
        }
    }
}

/// A follower may not know polygons, may break ties otherwise, or round a sine otherwise: so it gets the result.
fn propagate_result(keyspace: &mut Keyspace, key: &[u8], members: &[(&[u8], f64)]) {
    keyspace.propagate(&[b"DEL", key]);
    for batch in members.chunks(PROPAGATED_AT_ONCE) {
        let scores: Vec<_> = batch.iter().map(|(_, score)| format_double(*score)).collect();
        let pairs = scores.iter().zip(batch).flat_map(|(score, (name, _))| [score.as_bytes(), name]);
        keyspace.propagate(&Vec::from_iter([b"ZADD", key].into_iter().chain(pairs)));
    }
}

fn radius<const BY_MEMBER: bool, const MAY_STORE: bool>(
    keyspace: &mut Keyspace,
    args: &Args,
    reply: &mut Reply,
) -> Result {
    search(keyspace, args, reply, Form::Radius { by_member: BY_MEMBER, may_store: MAY_STORE })
}

fn search(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply, form: Form) -> Result {
    let (source, event) = if form == Form::SearchStore { (2, "geosearchstore") } else { (1, "georadiusstore") };
    let set = keyspace.read::<SortedSet>(args[source])?;
    let query = Query::parse(form, args, set.as_deref())?;
    let found = set.as_ref().map_or(Ok(Vec::new()), |set| find(keyspace, set, &query))?;
    let Some(destination) = query.destination else {
        list(reply, &found, &query);
        return Ok(());
    };
    let score = |place: &Found| if query.store_distance { place.distance / query.unit } else { place.score };
    let members: Vec<_> = found.iter().map(|place| (place.name, score(place))).collect();
    // Each member is stored, and logged.
    keyspace.ask_for_memory(members.iter().map(|(name, _)| 2 * name.len() + MEMBER_OVERHEAD).sum())?;
    let changes = !members.is_empty() || keyspace.exists(destination);
    store(keyspace, destination, event, &members, reply)?;
    if changes {
        propagate_result(keyspace, destination, &members);
    }
    Ok(())
}
