//! `INFO`, `MONITOR`, `SLOWLOG`, `LATENCY`, `MEMORY` and `DEBUG`.

use std::collections::HashSet;

use slotwise_testkit::{Node, Program};

use super::assert_starts;

#[test]
fn info_counts_from_the_last_reset() {
    let node = Node::start("");
    let mut client = node.client();
    for _ in 0..2 {
        client.ok("CONFIG RESETSTAT");
        client.pipeline(["SET a x EX 1000", "GET a", "GET b", "GET", "INCR a"].map(String::from));
        assert_eq!(client.info("keyspace_misses").unwrap(), "1");
        assert_eq!(client.info("errorstat_ERR").unwrap(), "count=2");
        let get = client.info("cmdstat_get").unwrap();
        assert!(get.starts_with("calls=2,") && get.ends_with("rejected_calls=1,failed_calls=0"), "{get}");
        assert_starts(&client.info("latency_percentiles_usec_get").unwrap(), "p50=");
        assert_starts(&client.run("LATENCY HISTOGRAM get"), "[get, [calls, 2, histogram_usec, [");
    }
    assert_starts(&client.info("db0").unwrap(), "keys=1,expires=1,avg_ttl=");
    assert!(!client.run("INFO").contains("cmdstat_") && !client.run("INFO cpu").contains("used_memory"));
}

#[test]
fn info_has_each_field_once() {
    let info = Node::start("").run("INFO everything");
    let mut seen = HashSet::new();
    let names = info.lines().filter_map(|line| Some(line.split_once(':')?.0));
    names.for_each(|name| assert!(seen.insert(name), "{name} comes twice"));
    let monitored = "redis_version run_id role uptime_in_seconds connected_clients blocked_clients used_memory \
        used_memory_rss used_memory_peak used_memory_lua maxmemory mem_fragmentation_ratio loading aof_enabled \
        rdb_last_save_time total_commands_processed instantaneous_ops_per_sec expired_keys evicted_keys keyspace_hits \
        pubsub_channels tracking_clients number_of_cached_scripts used_cpu_sys cluster_enabled";
    monitored.split(' ').for_each(|name| assert!(seen.contains(name), "{name} is missing"));
}

#[test]
fn a_monitor_sees_commands_in_order_and_no_password() {
    let node = Node::start("");
    let (mut monitor, mut client) = (node.client(), node.client());
    monitor.ok("MONITOR");
    let commands =
        ["CONFIG GET port", "AUTH me secret", "SET a \"x\\r\\n\"", "EVAL \"return redis.call('get','a')\" 0"];
    client.pipeline(commands.map(String::from));
    for end in [r#""AUTH" "(redacted)" "(redacted)""#, r#""SET" "a" "x\r\n""#, r#")" "0""#, r#"[0 lua] "get" "a""#] {
        let line = monitor.receive();
        assert!(line.ends_with(end), "{line}");
    }
}

#[test]
fn slow_commands_are_logged_in_short_and_without_secrets() {
    let node = Node::start("--slowlog-log-slower-than 0 --slowlog-max-len 3 --enable-debug-command local");
    let mut client = node.client();
    client.ok("CONFIG SET masterauth secret timeout 0");
    client.run("HELLO 2 AUTH default secret");
    client.run(&format!("SADD s {} {}", "x".repeat(130), "m ".repeat(40)));
    let log = client.run("SLOWLOG GET -1");
    assert!(log.contains("[CONFIG, SET, masterauth, (redacted), timeout, 0]") && !log.contains("secret"), "{log}");
    assert!(log.contains("x... (2 more bytes)") && log.contains("... (12 more arguments)"), "{log}");
    assert_eq!(client.run("SLOWLOG LEN"), "3");

    client.ok("CONFIG SET slowlog-log-slower-than -1 latency-monitor-threshold 10");
    client.ok("SLOWLOG RESET");
    client.ok("DEBUG SLEEP 0.02");
    assert_eq!(client.run("SLOWLOG LEN"), "0");
    assert_starts(&client.run("LATENCY LATEST"), "[[command, ");
    assert_starts(&client.run("LATENCY GRAPH command"), "command - high ");
    assert_eq!(client.run("LATENCY RESET command"), "1");
}

#[test]
fn memory_usage_follows_the_value() {
    let node = Node::start("");
    let mut client = node.client();
    client.run("SETRANGE large 100000 x");
    assert!((100_000..250_000).contains(&client.run("MEMORY USAGE large SAMPLES 0").parse::<u64>().unwrap()));
    assert_eq!(client.run("MEMORY USAGE none"), "nil");
    assert!(client.run("MEMORY STATS").contains("keys.count, 1,"));
}

#[test]
fn debug_and_modules_are_refused() {
    let node = Node::start("");
    assert_starts(&node.run("DEBUG SLEEP 0"), "-ERR DEBUG command not allowed");
    assert_eq!(node.run("MODULE LIST"), "[]");
    assert_starts(&node.run("MODULE LOAD x.so"), "-ERR MODULE LOAD is not supported");
}

#[test]
fn digests_and_samples_equal_valkeys() {
    let data = "DEBUG DIGEST;DEBUG POPULATE 100 k 20;SET s 12 EX 1000;RPUSH l a 1;SADD i 1 2;SADD t a b;HSET h f v g 2;\
        ZADD z 1.5 a -inf b 3 c;XADD x 1-2 f v;SELECT 3;SET s other;DEBUG DIGEST;DEBUG DIGEST-VALUE s none;\
        DEBUG PROTOCOL map;DEBUG PROTOCOL bignum;HELLO 3;DEBUG PROTOCOL map;DEBUG PROTOCOL double;DEBUG PROTOCOL verbatim";
    let [ours, theirs] = [Program::Slotwise, Program::Valkey].map(|program| {
        let node = Node::start_program(program, "--enable-debug-command yes");
        let mut replies = node.client().pipeline(data.split(';').map(String::from));
        replies.retain(|reply| !reply.starts_with("{server"));
        replies
    });
    assert_eq!(ours, theirs);
}
