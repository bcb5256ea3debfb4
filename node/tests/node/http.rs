//! The probes and metrics of `http-port`, and the log as JSON.

use std::io::{Read, Write};

use slotwise_testkit::{Client, Node, Port, wait_until};

/// The status code and the body. A refusal may come as a reset, which gives neither.
fn exchange(port: &Port, request: &[u8]) -> String {
    let mut response = String::new();
    if let Ok(mut stream) = Client::connect(port.number).map(|client| client.stream) {
        _ = stream.write_all(request).and_then(|()| stream.read_to_string(&mut response));
    }
    let parts = response.split(' ').nth(1).zip(response.split_once("\r\n\r\n"));
    parts.map(|(code, (_, body))| format!("{code} {}", body.trim())).unwrap_or_default()
}

fn get(port: &Port, path: &str) -> String {
    exchange(port, format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").as_bytes())
}

#[test]
fn a_loading_node_is_alive_and_has_not_started() {
    let http = Port::reserve();
    let mut node = Node::start(&format!("--http-port {} --key-load-delay 1000000", http.number));
    assert_eq!(["/started", "/alive", "/ready?verbose"].map(|path| get(&http, path)), ["200 ok"; 3]);
    let mut client = node.client();
    for key in 0..300 {
        client.run(&format!("SET {key} value"));
    }
    client.run("SAVE");
    node.kill();
    node.spawn();
    wait_until("it is alive", || get(&http, "/alive") == "200 ok");
    assert_eq!(["/started", "/ready"].map(|path| get(&http, path)), ["503 loading"; 2]);
}

#[test]
fn a_follower_is_ready_only_while_it_is_in_sync() {
    let (http, mut primary) = (Port::reserve(), Node::start("--repl-diskless-sync-delay 0"));
    let _follower = Node::start(&format!("--http-port {} --replicaof 127.0.0.1 {}", http.number, primary.port()));
    wait_until("it is ready", || get(&http, "/ready") == "200 ok");
    primary.kill();
    wait_until("it is not", || get(&http, "/ready") == "503 its link to its primary is down");
    assert_eq!(get(&http, "/alive"), "200 ok");
}

#[test]
fn a_cluster_node_is_ready_once_it_has_slots() {
    let http = Port::reserve();
    let node = Node::start(&format!("--http-port {} --cluster-enabled yes", http.number));
    assert_eq!(get(&http, "/ready"), "503 its shard has no slots");
    node.run("CLUSTER ADDSLOTS 7");
    wait_until("it is ready", || get(&http, "/ready") == "200 ok");
}

#[test]
fn metrics_have_the_names_and_values_of_redis_exporter() {
    let http = Port::reserve();
    let node = Node::start(&format!("--http-port {} --cluster-enabled yes --maxmemory 1gb", http.number));
    let mut client = node.client();
    client.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("it serves", || get(&http, "/metrics").contains("\nredis_cluster_state 1\n"));
    client.pipeline(["SET a 1", "SET b 2 EX 100", "GET a", "GET none", "LLEN a"].map(String::from));
    let page = get(&http, "/metrics");
    for line in [
        r#"redis_db_keys{db="db0"} 2"#,
        r#"redis_db_keys_expiring{db="db0"} 1"#,
        r#"redis_commands_total{cmd="set"} 2"#,
        r#"redis_errors_total{err="WRONGTYPE"} 1"#,
        "# TYPE redis_keyspace_misses_total counter",
        "redis_keyspace_misses_total 1",
        "redis_memory_max_bytes 1073741824",
        "redis_aof_last_write_status 1",
        "slotwise_shard_slots 16384",
    ] {
        assert!(page.lines().any(|found| found == line), "{line} is not in\n{page}");
    }
}

#[test]
fn the_log_can_be_json() {
    let log = Node::start("--log-format json").log();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "Ready to accept connections" && line["level"] == "notice"));
}

#[test]
fn other_requests_are_refused_and_hold_up_nobody() {
    let http = Port::reserve();
    let _node = Node::start(&format!("--http-port {}", http.number));
    let mut silent = Client::connect(http.number).unwrap().stream;
    assert!(get(&http, "/").starts_with("404"));
    assert!(exchange(&http, b"POST /alive HTTP/1.1\r\n\r\n").starts_with("405"));
    assert!(exchange(&http, b"\xff\0\r\n\r\n").starts_with("405"));
    assert!(exchange(&http, &[b'a'; 8192]).starts_with("400"));
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}
