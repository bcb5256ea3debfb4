//! Replication, among our own nodes and with Redis and Valkey.

mod bad_primary;
mod churn;
mod container;
mod full_sync;
mod peers;
mod restarts;
mod roles;
mod stream;
mod waits;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use slotwise_testkit::{Client, Frame, Node, Relay, render, wait_until};

fn follower_of(primary: &Node, options: &str) -> Node {
    let follower = Node::start(&format!("--replicaof 127.0.0.1 {} {options}", primary.port()));
    await_copy(primary, &follower);
    follower
}

#[track_caller]
fn follow(follower: &Node, port: u16) {
    assert_eq!(follower.run(&format!("REPLICAOF 127.0.0.1 {port}")), "OK");
}

#[track_caller]
fn field(node: &Node, name: &str) -> String {
    node.client().field("INFO replication stats memory persistence", name).unwrap_or_default()
}

#[track_caller]
fn number(node: &Node, name: &str) -> u64 {
    field(node, name).parse().unwrap()
}

#[track_caller]
fn await_field(node: &Node, name: &str, value: &str) {
    wait_until(&format!("{name} is {value}"), || field(node, name) == value);
}

#[track_caller]
fn await_log(node: &Node, text: &str) {
    wait_until(&format!("the log says '{text}'"), || node.log().contains(text));
}

/// How many full and partial syncs the node has served.
fn syncs(node: &Node) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| number(node, name))
}

/// Waits until the follower has all that the primary has now, and the primary counts it.
#[track_caller]
fn await_copy(primary: &Node, follower: &Node) {
    wait_until("the follower has caught up", || {
        field(follower, "master_link_status") == "up"
            && field(follower, "master_replid") == field(primary, "master_replid")
            && field(follower, "master_repl_offset") == field(primary, "master_repl_offset")
            && primary.run("INFO replication").contains(&format!("port={},state=online", follower.port()))
    });
}

#[track_caller]
fn assert_copy(primary: &Node, follower: &Node) {
    await_copy(primary, follower);
    let (original, copy) = (contents(primary), contents(follower));
    assert_eq!(original.keys().collect::<Vec<_>>(), copy.keys().collect::<Vec<_>>());
    original.iter().for_each(|(key, value)| assert_eq!(*value, copy[key], "{key:?}"));
}

/// The value and the deadline of each key in the first three databases.
fn contents(node: &Node) -> BTreeMap<(u8, String), String> {
    let (mut client, mut all) = (node.client(), BTreeMap::new());
    for db in 0..3 {
        client.ok(&format!("SELECT {db}"));
        let Frame::Array(keys) = client.call(&["KEYS", "*"]).unwrap() else { panic!("KEYS has failed") };
        let keys: Vec<_> = keys.iter().map(render).collect();
        let kinds = client.pipeline(keys.iter().map(|key| format!("TYPE {key}")));
        let deadlines = client.pipeline(keys.iter().map(|key| format!("PEXPIRETIME {key}")));
        let values = client.pipeline(keys.iter().zip(&kinds).map(|(key, kind)| match kind.as_str() {
            "string" => format!("GET {key}"),
            "list" => format!("LRANGE {key} 0 -1"),
            "set" => format!("SORT_RO {key} ALPHA"),
            "zset" => format!("ZRANGE {key} 0 -1 WITHSCORES"),
            "hash" => format!("HMGET {key} f0 f1 f2 f3 f4"),
            _ => format!("XRANGE {key} - +"),
        }));
        let described = values.iter().zip(deadlines).map(|(value, deadline)| format!("{value} until {deadline}"));
        all.extend(keys.into_iter().map(|key| (db, key)).zip(described));
    }
    all
}

/// Seeded writes of every type, in transactions and across databases, some with effects that depend on chance or time.
fn scribble(client: &mut Client, seed: u64, count: usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let lines = (0..count).flat_map(|_| {
        let (key, value) = (rng.u8(..20), rng.u8(..5));
        let lines = match rng.u8(..14) {
            0 => format!("SELECT {}", rng.u8(..3)),
            1 => format!("SET s{key} {value} EX 100000"),
            2 => format!("INCRBYFLOAT s{key} 0.5"),
            3 => format!("RPUSH l{key} {value} x"),
            4 => format!("LMOVE l{key} l{value} LEFT RIGHT"),
            5 => format!("SADD t{key} {value} {key} y"),
            6 => format!("SPOP t{key}"),
            7 => format!("ZINCRBY z{key} 1 m{value}"),
            8 => format!("HINCRBY h{key} f{value} 1"),
            9 => format!("XADD x{key} * f {value}"),
            10 => format!("EXPIRE l{key} 100000"),
            11 => format!("DEL s{key} z{value}"),
            12 => format!("MULTI;INCR a;SELECT {};INCR b{key};EXEC", rng.u8(..3)),
            _ => format!("INCR c{key}"),
        };
        lines.split(';').map(String::from).collect::<Vec<_>>()
    });
    let replies = client.pipeline(lines);
    assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
}

/// Puts values that do not compress into database 3.
fn fill(node: &Node, megabytes: usize) {
    let (mut client, mut rng) = (node.client(), fastrand::Rng::with_seed(1));
    let mut value = vec![0; 1 << 16];
    client.ok("CONFIG SET rdbcompression no");
    client.ok("SELECT 3");
    rng.fill(&mut value);
    for key in 0..megabytes * 16 {
        client.call(&[b"SET", format!("big{key}").as_bytes(), &value]).unwrap();
    }
}

fn filled_keys(node: &Node) -> String {
    node.client().pipeline(["SELECT 3".into(), "DBSIZE".into()]).remove(1)
}

/// A client that writes round after round, until it is stopped.
struct Writer(Arc<AtomicBool>, JoinHandle<u64>);

impl Writer {
    fn start(node: &Node, mut round: impl FnMut(&mut Client, u64) + Send + 'static) -> Self {
        let (mut client, stop) = (node.client(), Arc::new(AtomicBool::new(false)));
        let stopped = stop.clone();
        let rounds = (0..).take_while(move |_| !stopped.load(Relaxed));
        Self(stop, std::thread::spawn(move || rounds.map(|number| round(&mut client, number)).count() as u64))
    }

    fn scribbling(node: &Node) -> Self {
        Self::start(node, |client, round| {
            scribble(client, round, 20);
            std::thread::sleep(std::time::Duration::from_millis(2));
        })
    }

    /// Returns how many rounds it has made.
    fn stop(self) -> u64 {
        self.0.store(true, Relaxed);
        self.1.join().unwrap()
    }
}
