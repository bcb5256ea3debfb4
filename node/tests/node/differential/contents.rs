//! All the data of a server, as ordinary commands show it.

use std::collections::BTreeMap;

use slotwise_protocol::resp::Frame;
use slotwise_testkit::{Client, Node, render};

use super::compare::{agree, items, scores_agree, sorted, without_clock};
use super::pair::Outcome;
use super::request::Request;

/// The databases that generated requests can reach.
pub const DATABASES: usize = 16;

/// By database and request, the request and its reply.
pub struct Contents(BTreeMap<(usize, Vec<Vec<u8>>), Frame>);

impl Contents {
    pub fn of(node: &Node) -> Self {
        Self::at(node.port(), DATABASES)
    }

    pub fn at(port: u16, databases: usize) -> Self {
        let (mut client, mut replies) = (Client::connect(port).unwrap(), BTreeMap::new());
        for db in 0..databases {
            client.ok(&format!("SELECT {db}"));
            for key in walk(&mut client, &Request::of("SCAN"), 1) {
                replies.extend(describe(&mut client, &key[0]).into_iter().map(|(asked, reply)| ((db, asked.0), reply)));
            }
        }
        Self(replies)
    }

    /// For servers that each read their own clock.
    pub fn resembles(&self, other: &Self) -> Outcome {
        self.compare(other, agree)
    }

    /// For a copy, whose deadlines must be the same to the millisecond.
    pub fn equals(&self, other: &Self) -> Outcome {
        self.compare(other, |request, a, b| match request.name().as_str() {
            "zrange" => scores_agree(a, b),
            _ => without_clock(a.clone()) == without_clock(b.clone()),
        })
    }

    fn compare(&self, other: &Self, agree: impl Fn(&Request, &Frame, &Frame) -> bool) -> Outcome {
        self.0.keys().chain(other.0.keys()).try_for_each(|place| {
            let (request, replies) = (Request(place.1.clone()), [self, other].map(|it| it.0.get(place)));
            if matches!(replies, [Some(a), Some(b)] if agree(&request, a, b)) {
                return Ok(());
            }
            let [a, b] = replies.map(|reply| reply.map_or("nothing".into(), |it| render(&without_clock(it.clone()))));
            let common = a.chars().zip(b.chars()).take_while(|(a, b)| a == b).count().saturating_sub(100);
            let [a, b] = [a, b].map(|text| text.chars().skip(common).take(400).collect::<String>());
            Err(format!("the data differ in database {}: {request}\n  one:   {a:?}\n  other: {b:?}", place.0))
        })
    }
}

fn describe(client: &mut Client, key: &[u8]) -> Vec<(Request, Frame)> {
    let about = |command, rest: &[&str]| rest.iter().fold(Request::of(command).with(key), Request::with);
    let mut asked = vec![about("PEXPIRETIME", &[])];
    let kind = render(&client.call(&about("TYPE", &[]).0).unwrap());
    let (whole, scan) = match kind.as_str() {
        "string" => (about("GET", &[]), None),
        "list" => (about("LRANGE", &["0", "-1"]), None),
        "stream" => (about("XINFO STREAM", &["FULL", "COUNT", "0"]), None),
        "set" => (about("SMEMBERS", &[]), Some(("SSCAN", 1))),
        "zset" => (about("ZRANGE", &["0", "-1", "WITHSCORES"]), Some(("ZSCAN", 2))),
        _ => (about("HGETALL", &[]), Some(("HSCAN", 2))),
    };
    let mut reply = client.call(&whole.0).unwrap();
    if let Some((command, width)) = scan {
        let walked = walk(client, &about(command, &[]), width);
        let unordered = sorted(reply.clone(), width);
        let names = walked.iter().map(|item| Frame::Bulk(item[0].clone()));
        assert!(names.eq(items(&unordered).iter().step_by(width).cloned()), "a walk finds what {whole} does");
        if kind != "zset" {
            reply = unordered;
        }
        if kind == "hash" {
            let start = about("HPEXPIRETIME", &["FIELDS", &walked.len().to_string()]);
            asked.push(walked.iter().map(|field| &field[0]).fold(start, Request::with));
        }
    }
    let mut described = vec![(whole, reply)];
    for request in asked {
        let reply = client.call(&request.0).unwrap();
        described.push((request, reply));
    }
    described
}

/// What a whole walk of the `SCAN` family finds, sorted, in items of `width` words.
fn walk(client: &mut Client, start: &Request, width: usize) -> Vec<Vec<Vec<u8>>> {
    let bytes = |frame: &Frame| if let Frame::Bulk(bytes) = frame { bytes.clone() } else { panic!("{frame:?}") };
    let (mut cursor, mut found) = (b"0".to_vec(), Vec::<Vec<_>>::new());
    for _ in 0..100_000 {
        let page = client.call(&start.clone().with(cursor).with("COUNT").with("50").0).unwrap();
        found.extend(items(&items(&page)[1]).chunks(width).map(|item| item.iter().map(bytes).collect()));
        cursor = bytes(&items(&page)[0]);
        if cursor == b"0" {
            found.sort();
            found.dedup();
            return found;
        }
    }
    panic!("{start} does not end");
}
