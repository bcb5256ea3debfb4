//! Places on Earth, kept in a sorted set whose scores are geohashes.

mod cell;
mod point;
mod query;
mod search;
mod shape;

use slotwise_protocol::resp::Reply;
use slotwise_store::types::SortedSet;

use self::point::Point;
use crate::args::Keyword;
use crate::sorted_set::{Conditions, add_all};
use crate::spec::{Flags, KeyUse, group};
use crate::{Args, Command, Error, Handler, Keyspace, Result, command};

pub fn commands() -> Vec<Command> {
    let reader =
        |name, arity, handler: Handler| command(name, arity, handler).flags(Flags::READONLY).key(1, KeyUse::READS);
    let places = [
        command("geoadd", -5, geoadd).flags(Flags::GROWS).key(1, KeyUse::UPDATES).docs(
            "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds places, or moves them.",
        ),
        reader("geopos", -2, |keyspace, args, reply| describe(keyspace, args, reply, add_position, Reply::null_array))
            .docs("key [member [member ...]]", "Returns the longitudes and latitudes of places."),
        reader("geohash", -2, |keyspace, args, reply| {
            describe(keyspace, args, reply, |reply, point| reply.bulk(cell::standard_geohash(point)), Reply::null)
        })
        .docs("key [member [member ...]]", "Returns the standard geohashes of places."),
        reader("geodist", -4, geodist)
            .docs("key member1 member2 [M|KM|FT|MI]", "Returns the distance between two places."),
    ];
    group("geo", places.into_iter().chain(search::commands()))
}

/// How many metres a unit is.
fn unit(word: &[u8]) -> Result<f64> {
    match Keyword::of(word).as_str() {
        "m" => Ok(1.0),
        "km" => Ok(1000.0),
        "ft" => Ok(0.3048),
        "mi" => Ok(1609.34),
        _ => Err("ERR unsupported unit provided. please use M, KM, FT, MI".into()),
    }
}

fn locate(set: &SortedSet, member: &[u8]) -> Option<Point> {
    set.score(member).map(cell::point_of)
}

fn add_distance(reply: &mut Reply, distance: f64) {
    reply.bulk(format!("{distance:.4}"));
}

fn add_position(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn geoadd(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let mut words = &args[2..];
    let conditions = Conditions::take(&mut words, true);
    let (places @ [_, ..], []) = words.as_chunks::<3>() else { return Err(Error::SYNTAX) };
    if conditions.only_new && conditions.only_present {
        return Err(Error::SYNTAX);
    }
    let members = places.iter().map(|[x, y, name]| Ok((*name, cell::score_of(Point::parse(x, y)?))));
    add_all(keyspace, args[1], conditions, &members.collect::<Result<Vec<_>>>()?, reply)
}

fn describe(
    keyspace: &mut Keyspace,
    args: &Args,
    reply: &mut Reply,
    present: fn(&mut Reply, Point),
    absent: fn(&mut Reply),
) -> Result {
    let set = keyspace.read::<SortedSet>(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        match set.as_ref().and_then(|set| locate(set, member)) {
            Some(point) => present(reply, point),
            None => absent(reply),
        }
    }
    Ok(())
}

fn geodist(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let unit = match args[4..] {
        [] => 1.0,
        [word] => unit(word)?,
        _ => return Err(Error::SYNTAX),
    };
    match keyspace.read::<SortedSet>(args[1])?.and_then(|set| locate(&set, args[2]).zip(locate(&set, args[3]))) {
        Some((from, to)) => add_distance(reply, from.distance(to) / unit),
        None => reply.null(),
    }
    Ok(())
}
