//! Commands for each second of the server's CPU.

use std::io::Write;

use slotwise_protocol::resp::encode_request;
use slotwise_testkit::{Frame, Node, wait_until};

use crate::load::{Load, RANDOM_KEY, VALUE, fill, key};
use crate::server::{Core, clustered, cpu_seconds, resident_bytes, standalone};
use crate::table::{self, PROGRAMS};

const KEYS: usize = 1_000_000;
const TITLE: &str = "Thousand commands a CPU-second";

fn servers(options: &str) -> [Node; 3] {
    PROGRAMS.map(|program| clustered(program, options))
}

fn fill_strings(nodes: &[Node; 3], count: usize) {
    nodes.iter().for_each(|node| fill(node, count, |number| format!("SET {} {VALUE}", key(number))));
}

/// How one row is measured.
#[derive(Clone, Copy)]
struct Trial {
    rounds: usize,
    keys: usize,
    pipeline: usize,
    requests: usize,
}

impl Trial {
    fn run(self, nodes: &[Node; 3], name: &str, words: &[&str]) {
        self.run_with(nodes, name, |node| Load::start(node, self.keys, self.pipeline, self.requests, words).finish());
    }

    /// For what `redis-benchmark` cannot send: one connection repeats the lines, which count as one request.
    fn repeat(self, nodes: &[Node; 3], name: &str, lines: &[&str]) {
        let mut batch = Vec::new();
        for line in lines.iter().cycle().take(lines.len() * self.pipeline) {
            encode_request(&mut batch, &line.split(' ').collect::<Vec<_>>());
        }
        self.run_with(nodes, name, |node| {
            let mut client = node.client();
            for _ in 0..self.requests / self.pipeline {
                client.stream.write_all(&batch).unwrap();
                (0..lines.len() * self.pipeline)
                    .for_each(|_| assert!(!matches!(client.read().unwrap(), Frame::Error(_))));
            }
        });
    }

    fn run_with(self, nodes: &[Node; 3], name: &str, load: impl Fn(&Node)) {
        let [rates] = table::medians(self.rounds, |program| {
            let (node, before) = (&nodes[program], cpu_seconds(&nodes[program]));
            load(node);
            [self.requests as f64 / (cpu_seconds(node) - before) / 1000.0]
        });
        table::row(name, if rates[1] < 100.0 { 1 } else { 0 }, rates);
    }
}

pub fn strings() {
    table::header(TITLE);
    let nodes = servers("");
    fill_strings(&nodes, KEYS);
    let piped = Trial { rounds: 5, keys: KEYS, pipeline: 32, requests: 3_000_000 };
    piped.run(&nodes, "GET, pipeline 32", &["GET", RANDOM_KEY]);
    piped.run(&nodes, "SET, pipeline 32", &["SET", RANDOM_KEY, VALUE]);
    let single = Trial { pipeline: 1, requests: 150_000, ..piped };
    single.run(&nodes, "GET, no pipeline", &["GET", RANDOM_KEY]);
    single.run(&nodes, "SET, no pipeline", &["SET", RANDOM_KEY, VALUE]);
}

pub fn ten_million() {
    const MANY: usize = 10 * KEYS;
    table::header("10M keys");
    let nodes = servers("");
    let empty = nodes.each_ref().map(resident_bytes);
    fill_strings(&nodes, MANY);
    let piped = Trial { rounds: 3, keys: MANY, pipeline: 32, requests: 2_000_000 };
    piped.run(&nodes, "Thousand GETs a CPU-second, pipeline 32", &["GET", RANDOM_KEY]);
    piped.run(&nodes, "Thousand SETs a CPU-second, pipeline 32", &["SET", RANDOM_KEY, VALUE]);
    table::row("Resident bytes a key", 0, [0, 1, 2].map(|at| (resident_bytes(&nodes[at]) - empty[at]) / MANY as f64));
}

pub fn others() {
    table::header(&format!("{TITLE}, pipeline 32"));
    let nodes = servers("");
    fill_strings(&nodes, KEYS);
    nodes.iter().for_each(|node| fill(node, 100, |_| format!("RPUSH hundred {VALUE}")));
    let usual = Trial { rounds: 3, keys: KEYS, pipeline: 32, requests: 1_000_000 };
    let slow = Trial { requests: 200_000, ..usual };
    usual.run(&nodes, "HSET into one large hash", &["HSET", "hash", RANDOM_KEY, VALUE]);
    usual.run(&nodes, "SADD into one large set", &["SADD", "set", RANDOM_KEY]);
    slow.run(&nodes, "ZADD into one large sorted set", &["ZADD", "sorted", "__rand_int__", RANDOM_KEY]);
    slow.run(&nodes, "ZRANGE of 10", &["ZRANGE", "sorted", "__rand_int__", "+inf", "BYSCORE", "LIMIT", "0", "10"]);
    usual.run(&nodes, "LPUSH", &["LPUSH", "list", VALUE]);
    usual.run(&nodes, "RPOP", &["RPOP", "list"]);
    slow.run(&nodes, "LRANGE of 100", &["LRANGE", "hundred", "0", "-1"]);
    usual.run(&nodes, "XADD", &["XADD", "stream", "MAXLEN", "~", "100000", "*", "field", VALUE]);
    usual.run(&nodes, "PUBLISH", &["PUBLISH", "channel", VALUE]);
    slow.run(&nodes, "EVAL of one GET", &["EVAL", "return redis.call('GET', KEYS[1])", "1", RANDOM_KEY]);
    let large = Trial { keys: 20_000, ..slow };
    large.run(&nodes, "SET of 4 kB", &["SET", RANDOM_KEY, &VALUE.repeat(128)]);
    large.run(&nodes, "GET of 4 kB", &["GET", RANDOM_KEY]);
    let single = Trial { pipeline: 1, requests: 1000, ..usual };
    single.repeat(&nodes, "SET of 1 MB, no pipeline", &[&format!("SET huge {}", VALUE.repeat(32 << 10))]);
    single.repeat(&nodes, "GET of 1 MB, no pipeline", &["GET huge"]);
    Trial { requests: 160_000, ..usual }.repeat(&nodes, "MULTI of two INCRs", &["MULTI", "INCR n", "INCR n", "EXEC"]);
    drop(nodes);

    let nodes = servers("--appendonly yes --auto-aof-rewrite-percentage 0");
    let _followers = nodes.each_ref().map(follower);
    fill_strings(&nodes, KEYS);
    usual.run(&nodes, "SET with AOF and a follower", &["SET", RANDOM_KEY, VALUE]);
}

/// It shares the load's core.
fn follower(primary: &Node) -> Node {
    let follower = standalone(primary.program, Core::Load, &format!("--replicaof 127.0.0.1 {}", primary.port()));
    let mut client = follower.client();
    wait_until("the follower is in sync", || client.info("master_link_status").as_deref() == Some("up"));
    follower
}
