//! `COMMAND`, held against Valkey's.

use std::collections::BTreeMap;

use slotwise_testkit::{Frame, Node, Program, render};

use super::items;

/// What is compared of each command, by its position in the reply.
const ASPECTS: [(usize, &str); 8] = [
    (1, "arity"),
    (2, "flags"),
    (3, "first key"),
    (4, "last key"),
    (5, "key step"),
    (6, "categories"),
    (7, "tips"),
    (8, "key specs"),
];

/// Where Valkey 9 has left Redis 7.2, which we follow.
const DEPARTURES: &[(&str, &str)] = &[
    ("flags", "exec multi watch client|reply client|caching client|getredir"),
    ("flags", "wait waitaof"),
    ("categories", "wait waitaof"),
    ("arity", "script|debug cluster|replicate"),
    // They need no data, so we answer them while it loads.
    ("flags", "cluster|keyslot cluster|links"),
    // Its reply tells of the value, so we ask for the right to read.
    ("key specs", "delifeq"),
    // Valkey 9.1.0 does not say that HGETEX changes its key, or that STORE is optional.
    ("key specs", "hgetex georadius georadiusbymember"),
    // Its reply has times in it.
    ("tips", "cluster|getslotmigrations"),
];
const OURS_ALONE: [&str; 6] = [
    "cluster|breaktie",
    "cluster|importrdb",
    "cluster|importslots",
    "cluster|relayfor",
    "cluster|release",
    "cluster|report",
];

fn rows(program: Program) -> BTreeMap<String, Vec<Frame>> {
    let node = Node::start_program(program, "");
    let mut client = node.client();
    client.run("HELLO 3");
    let reply = client.call(&["COMMAND"]).unwrap();
    let all = items(&reply).iter().flat_map(|row| items(&items(row)[9]).iter().chain([row]));
    all.map(|row| (render(&items(row)[0]), items(row).to_vec())).collect()
}

/// Without notes, the order of sets, and a flag for a way of loading that we lack.
fn plain(frame: &Frame) -> String {
    let mut parts: Vec<_> = match frame {
        Frame::Set(members) | Frame::Array(members) => members.iter().map(plain).collect(),
        Frame::Map(pairs) => pairs.iter().map(|(name, value)| format!("{}: {}", render(name), plain(value))).collect(),
        other => return render(other),
    };
    parts.retain(|part| !part.starts_with("notes: ") && part != "no_async_loading");
    parts.sort();
    format!("({})", parts.join(" "))
}

#[test]
fn every_row_is_described_as_valkey_describes_it() {
    let (theirs, mut differences) = (rows(Program::Valkey), Vec::new());
    for (name, ours) in rows(Program::Slotwise) {
        let Some(theirs) = theirs.get(&name) else {
            differences.extend((!OURS_ALONE.contains(&&*name)).then(|| format!("{name} is unknown to Valkey")));
            continue;
        };
        for (at, aspect) in ASPECTS {
            let is_departure =
                DEPARTURES.iter().any(|(of, names)| *of == aspect && names.split(' ').any(|n| n == name));
            let (ours, theirs) = (plain(&ours[at]), plain(&theirs[at]));
            if (ours == theirs) == is_departure {
                differences.push(format!("{name}, {aspect}: ours {ours}, theirs {theirs}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn keys_are_found_as_valkey_finds_them() {
    let requests = "GET;GET a;NONSENSE a;PING x;SET a 1 GET;MSET a 1 b 2;LMOVE a b LEFT LEFT;SORT a BY x STORE b;\
        ZUNIONSTORE d 2 a b;ZUNIONSTORE d 9 a;EVAL s 0;EVAL s 1 a b;XREAD COUNT 1 STREAMS a b 0 0;OBJECT FREQ a;\
        BITFIELD a GET u8 0;GEORADIUS a 0 0 1 m STORE b;MIGRATE h 1 '' 0 1 AUTH KEYS KEYS a b;SPUBLISH c m";
    let nodes = [Program::Slotwise, Program::Valkey].map(|program| Node::start_program(program, ""));
    for request in requests.split(';') {
        let [ours, theirs] = nodes.each_ref().map(|node| node.run(&format!("COMMAND GETKEYSANDFLAGS {request}")));
        assert_eq!(ours, theirs, "{request}");
    }
}

#[test]
fn the_manual_has_a_tree_of_arguments() {
    let node = Node::start("--rename-command flushall ''");
    let mut client = node.client();
    client.run("HELLO 3");
    let docs = client.run("COMMAND DOCS mset nonsense");
    let block =
        "[{name: key-value, type: block, flags: [multiple], arguments: [{name: key, type: key, key_spec_index: 0";
    assert!(docs.starts_with("{mset: {summary: ") && docs.contains(block), "{docs}");
    let all = client.run("COMMAND DOCS");
    assert!(!all.contains("summary: ,") && !all.contains("token: ..."));
    assert_eq!(client.run("COMMAND LIST FILTERBY PATTERN flush*"), "[flushdb]");
    assert_eq!(client.run("COMMAND INFO flushall get|x"), "[nil, nil]");
}
