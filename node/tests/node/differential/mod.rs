//! Random requests for every data command, sent to our node and to Valkey. The replies, the keyspace events and the
//! data must agree. `SLOTWISE_SEED` picks other sequences, and `SLOTWISE_SOAK=1` makes them long.

mod compare;
mod contents;
mod copies;
mod gateway;
mod grammar;
mod pair;
mod request;
mod script;
mod templates;
mod vocabulary;

use slotwise_protocol::resp::Frame;
use slotwise_testkit::{Node, Program, is_soak, render};

use self::compare::items;
use self::pair::Pair;
use self::script::Script;
use self::templates::{EXEMPT, EXEMPT_GROUPS};

const STEPS_IN_ROUND: usize = 500;
const MAX_EXTRA_ROUNDS: usize = 60;
const MAX_DIFFERENCES: usize = 12;

/// Collections leave their packed forms at a handful of elements.
const LOW_THRESHOLDS: &str = "--hash-max-listpack-entries 4 --set-max-intset-entries 6 --set-max-listpack-entries 4 \
                              --zset-max-listpack-entries 4 --list-max-listpack-size 3 --stream-node-max-entries 3 \
                              --hll-sparse-max-bytes 60";

fn script(seed: u64, names: usize) -> Script {
    let seed = seed + std::env::var("SLOTWISE_SEED").map_or(0, |text| 100 * text.parse::<u64>().unwrap());
    Script::new(seed, names)
}

fn rounds(quick: usize) -> usize {
    if is_soak() { quick * 25 } else { quick }
}

/// Runs the rounds, and fails with the first few differences.
fn expect_agreement(pair: &mut Pair, rounds: usize) {
    let differences = (0..rounds).filter_map(|_| pair.round(STEPS_IN_ROUND).inspect_err(|_| pair.reset()).err());
    let differences: Vec<_> = differences.take(MAX_DIFFERENCES).collect();
    assert!(differences.is_empty(), "\n{}", differences.join("\n\n"));
}

#[test]
fn every_data_command_agrees_on_small_values_in_resp2() {
    let mut pair = Pair::start(script(1, 12), 2, "");
    expect_agreement(&mut pair, rounds(24));
    let mut unproven = data_commands();
    unproven.retain(|name| !EXEMPT.iter().any(|(exempt, _)| exempt == name));
    // Some commands need a long run-up, which not every seed gives them soon.
    for _ in 0..MAX_EXTRA_ROUNDS {
        unproven.retain(|name| !pair.succeeded.contains(name));
        expect_agreement(&mut pair, unproven.len().min(1));
    }
    assert!(unproven.is_empty(), "these need a template that makes them succeed, or an exemption: {unproven:?}");
}

#[test]
fn unpacked_values_in_resp3() {
    expect_agreement(&mut Pair::start(script(2, 16), 3, LOW_THRESHOLDS), rounds(24));
}

#[test]
fn large_values_in_both_protocols() {
    for protocol in [2, 3] {
        expect_agreement(&mut Pair::start(script(protocol.into(), 2500), protocol, ""), rounds(3));
    }
}

/// Random requests leave this out, since Valkey 9.1.0 does not look at the word.
#[test]
fn commands_on_fields_demand_their_keyword() {
    let node = Node::start("");
    node.run("HSET hash field value");
    for name in ["HTTL", "HPTTL", "HEXPIRETIME", "HPEXPIRETIME", "HPERSIST", "HGETDEL"] {
        assert_eq!(node.run(&format!("{name} hash FEILDS 1 field")), "-ERR syntax error", "{name}");
    }
}

/// Random requests cannot show this: Valkey also changes an encoding for the mere number of a request's arguments.
#[test]
fn encodings_change_at_the_same_sizes() {
    let growths =
        ["HSET k N v", "HSET k f W", "SADD k N", "SADD k mN", "SADD k W", "RPUSH k N000", "LPUSH k mNN", "ZADD k 1 N"];
    let [ours, theirs] = [Program::Slotwise, Program::Valkey].map(|program| {
        let node = Node::start_program(program, "");
        growths.map(|growth| {
            let grow = |size: usize| growth.replace('N', &size.to_string()).replace('W', &"w".repeat(size.min(70)));
            let requests = (1..1800).flat_map(|size| [grow(size), "OBJECT ENCODING k".into()]);
            let replies = node.client().pipeline(requests.chain(["DEL k".into()]));
            let encodings: Vec<_> = replies.into_iter().skip(1).step_by(2).collect();
            encodings.chunk_by(String::eq).map(|run| (run[0].clone(), run.len())).collect::<Vec<_>>()
        })
    });
    assert_eq!(ours, theirs);
}

fn data_commands() -> Vec<String> {
    let mut names = Vec::new();
    list_data_commands(&Node::start("").client().call(&["COMMAND", "DOCS"]).unwrap(), &mut names);
    assert!(names.len() > 150, "the table lists only {names:?}");
    names
}

fn list_data_commands(docs: &Frame, names: &mut Vec<String>) {
    for [name, docs] in items(docs).as_chunks().0 {
        let entry = |wanted| items(docs).as_chunks().0.iter().find(|[key, _]| render(key) == wanted).map(|[_, it]| it);
        match entry("subcommands") {
            Some(subcommands) => list_data_commands(subcommands, names),
            None if EXEMPT_GROUPS.contains(&&*render(entry("group").unwrap())) => {}
            None => names.push(render(name)),
        }
    }
}
