//! The data files, through real processes.

mod aof;
mod failing_disk;
mod kills;
mod migrate;
mod peers;
mod rdb;

use slotwise_testkit::{Client, Node, wait_until};

/// Keys of every type, small and large, in two databases.
fn fill(node: &Node) {
    let mut lines: Vec<String> = [
        "SET text hello",
        "SET number -70000 PXAT 4000000000000",
        &format!("SET repetitive {}", "ab".repeat(20_000)),
        "ZADD scores -inf low 0.1 tenth 3 three inf high",
        "SADD integers 1 -5 99999999999",
        "XADD stream 1-1 a 1",
        "XADD stream 2-0 a 2 b 3",
        "XADD stream 3-0 a 4",
        "XGROUP CREATE stream group 0",
        "XGROUP CREATECONSUMER stream group idle",
        "XREADGROUP GROUP group reader COUNT 2 STREAMS stream >",
        "XDEL stream 2-0",
        "XGROUP CREATE empty group $ MKSTREAM",
        "SELECT 3",
        "HSET small a 1",
    ]
    .map(String::from)
    .into();
    for n in 0..600 {
        lines.extend([format!("RPUSH list e{n} {n}"), format!("SADD set m{n}"), format!("HSET hash f{n} {n}")]);
        lines.extend([format!("ZADD ranks {n}.5 m{n}"), format!("XADD long {}-{n} n {n}", n / 7 + 1)]);
    }
    let replies = node.client().pipeline(lines);
    assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
}

/// What clients can see of the data, in a form that is the same on every server.
fn contents(node: &Node) -> Vec<String> {
    let (mut client, mut contents) = (node.client(), Vec::new());
    for db in [0, 3] {
        client.ok(&format!("SELECT {db}"));
        for key in sorted(&client.run("KEYS *")) {
            let value = value(&mut client, &key);
            contents.push(format!("{db} {key} {} {value}", client.run(&format!("PEXPIRETIME {key}"))));
        }
    }
    contents
}

fn value(client: &mut Client, key: &str) -> String {
    let mut run = |command: &str| client.run(&command.replace("KEY", key));
    match &*run("TYPE KEY") {
        "string" => run("GET KEY"),
        "list" => run("LRANGE KEY 0 -1"),
        "set" => sorted(&run("SMEMBERS KEY")).join(" "),
        "hash" => sorted(&run("HGETALL KEY")).join(" ") + &run("HMGET KEY a f0 f599"),
        // Redis 7.0 prints a score with 17 digits.
        "zset" => run("ZRANGE KEY 0 -1 WITHSCORES").replace("0.10000000000000001", "0.1"),
        _ => ["XRANGE KEY - +", "XINFO GROUPS KEY", "XPENDING KEY group"]
            .map(run)
            .join(" ")
            .replace("lag, nil", "lag, 1"),
    }
}

fn sorted(array: &str) -> Vec<String> {
    let mut items: Vec<_> = array.trim_matches(['[', ']']).split_terminator(", ").map(String::from).collect();
    items.sort();
    items
}

fn populate(node: &Node, keys: usize) {
    node.client().pipeline((0..keys).map(|n| format!("SET key:{n} {n}")));
}

/// Waits until the log has a line with this text for the nth time.
#[track_caller]
fn await_log(node: &Node, text: &str, times: usize) {
    wait_until(text, || node.log().matches(text).count() >= times);
}

fn restart(node: &mut Node) {
    node.kill();
    node.launch();
}
