//! Commands for each second of the server's CPU.

use slotwise_testkit::{Node, wait_until};

use crate::load::{Load, RANDOM_KEY, fill, key};
use crate::server::{Core, clustered, cpu_seconds, standalone};
use crate::table::{self, PROGRAMS};

const KEYS: usize = 1_000_000;
const VALUE: &str = "0123456789abcdefghijklmnopqrstuv";
const TITLE: &str = "Thousand commands a CPU-second";

fn servers(options: &str) -> [Node; 3] {
    PROGRAMS.map(|program| clustered(program, options))
}

fn fill_strings(nodes: &[Node; 3]) {
    nodes.iter().for_each(|node| fill(node, KEYS, |number| format!("SET {} {VALUE}", key(number))));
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
        let [rates] = table::medians(self.rounds, |program| {
            let (node, before) = (&nodes[program], cpu_seconds(&nodes[program]));
            Load::start(node, self.keys, self.pipeline, self.requests, words).finish();
            [self.requests as f64 / (cpu_seconds(node) - before) / 1000.0]
        });
        table::row(name, if rates[1] < 100.0 { 1 } else { 0 }, rates);
    }
}

pub fn strings() {
    table::header(TITLE);
    let nodes = servers("");
    fill_strings(&nodes);
    let piped = Trial { rounds: 5, keys: KEYS, pipeline: 32, requests: 4_000_000 };
    piped.run(&nodes, "GET, pipeline 32", &["GET", RANDOM_KEY]);
    piped.run(&nodes, "SET, pipeline 32", &["SET", RANDOM_KEY, VALUE]);
    let single = Trial { pipeline: 1, requests: 250_000, ..piped };
    single.run(&nodes, "GET, no pipeline", &["GET", RANDOM_KEY]);
    single.run(&nodes, "SET, no pipeline", &["SET", RANDOM_KEY, VALUE]);
}

pub fn others() {
    table::header(&format!("{TITLE}, pipeline 32"));
    let nodes = servers("");
    fill_strings(&nodes);
    nodes.iter().for_each(|node| fill(node, 100, |_| format!("RPUSH hundred {VALUE}")));
    let usual = Trial { rounds: 3, keys: KEYS, pipeline: 32, requests: 2_000_000 };
    let slow = Trial { requests: 400_000, ..usual };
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
    drop(nodes);

    let nodes = servers("--appendonly yes --auto-aof-rewrite-percentage 0");
    let _followers = nodes.each_ref().map(follower);
    fill_strings(&nodes);
    usual.run(&nodes, "SET with AOF and a follower", &["SET", RANDOM_KEY, VALUE]);
}

/// It shares the load's core.
fn follower(primary: &Node) -> Node {
    let follower = standalone(primary.program, Core::Load, &format!("--replicaof 127.0.0.1 {}", primary.port()));
    let mut client = follower.client();
    wait_until("the follower is in sync", || client.info("master_link_status").as_deref() == Some("up"));
    follower
}
