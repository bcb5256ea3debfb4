//! `MIGRATE` and `RESTORE` when things go wrong.

use std::io::{Read, Write};
use std::net::TcpListener;

use slotwise_testkit::{Frame, Node, Program, accept, render};

use super::restart;

#[test]
fn a_write_that_arrives_while_the_key_is_in_flight_is_not_lost() {
    let (node, target) = (Node::start(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut mover, mut writer) = (node.client(), node.client());
    mover.run("RPUSH list old");
    mover.send(&format!("MIGRATE 127.0.0.1 {} list 0 60000", target.local_addr().unwrap().port()));
    let mut link = accept(&target);
    link.read_exact(&mut [0; 20]).unwrap();
    writer.send("RPUSH list new");
    link.write_all(b"+OK\r\n").unwrap();
    assert_eq!((mover.receive(), writer.receive()), ("OK".into(), "1".into()));
    assert_eq!(node.run("LRANGE list 0 -1"), "[new]");
}

#[test]
fn only_the_keys_that_the_target_confirms_are_deleted() {
    let (mut node, target) = (Node::start("--appendonly yes"), TcpListener::bind("127.0.0.1:0").unwrap());
    let (mut client, port) = (node.client(), target.local_addr().unwrap().port());
    client.ok("MSET a 1 b 2 c 3 d 4");
    client.send(&format!("MIGRATE 127.0.0.1 {port} \"\" 0 60000 KEYS a b c d"));
    let mut link = accept(&target);
    link.write_all(b"-BUSYKEY no\r\n+OK\r\nHTTP/1.1 400 Bad Request\r\n+OK\r\n").unwrap();
    assert_eq!(client.receive(), "-IOERR error or timeout reading to target instance");
    assert!(client.run(&format!("MIGRATE 127.0.0.1 {port} a 0 50")).starts_with("-IOERR"), "it never answers");
    restart(&mut node);
    assert_eq!(node.run("MGET a b c d"), "[1, nil, 3, 4]");
}

#[test]
fn it_logs_in_keeps_deadlines_and_outlasts_a_restart_of_the_target() {
    let (node, mut target) = (Node::start(""), Node::start_program(Program::Redis, "--requirepass secret"));
    let (mut client, port) = (node.client(), target.port());
    client.ok("SET a 1 EX 5000");
    let mut migrate = |rest| client.run(&format!("MIGRATE 127.0.0.1 {port} a {rest}"));
    assert_eq!(migrate("2 60000 COPY AUTH secret"), "OK");
    assert!(migrate("2 60000 REPLACE").contains("NOAUTH"));
    assert!(migrate("2 60000 AUTH2 default wrong").contains("WRONGPASS"));
    assert!(migrate("99 60000 AUTH secret").contains("DB index is out of range"));
    assert!(migrate("2 60000 AUTH secret").contains("BUSYKEY"));
    assert_eq!(migrate("2 60000 COPY REPLACE AUTH secret"), "OK");
    restart(&mut target);
    assert_eq!((migrate("2 60000 AUTH secret"), migrate("2 60000")), ("OK".into(), "NOKEY".into()));
    let replies = target.client().pipeline(["AUTH secret", "DBSIZE", "SELECT 2", "TTL a"].map(String::from));
    assert!(replies[1] == "0" && (4000..=5000).contains(&replies[3].parse().unwrap()));
}

#[test]
fn restore_checks_everything_before_it_changes_anything() {
    let node = Node::start("");
    let mut client = node.client();
    client.ok("SET a old");
    let Frame::Bulk(payload) = client.call(&["DUMP", "a"]).unwrap() else { panic!() };
    let mut restore = |ttl: &str, payload: &[u8], options: &str| {
        let head = [b"RESTORE", &b"a"[..], ttl.as_bytes(), payload];
        render(
            &client
                .call(&Vec::from_iter(head.into_iter().chain(options.split_whitespace().map(str::as_bytes))))
                .unwrap(),
        )
    };
    assert_eq!(restore("0", &payload, ""), "-BUSYKEY Target key name already exists.");
    assert_eq!(restore("0", &payload[2..], "REPLACE"), "-ERR DUMP payload version or checksum are wrong");
    assert_eq!(restore("-1", &payload, "REPLACE"), "-ERR Invalid TTL value, must be >= 0");
    assert_eq!(restore("9223372036854775807", &payload, "REPLACE"), "-ERR invalid expire time in 'restore' command");
    assert_eq!(restore("0", &payload, "REPLACE FREQ 1 IDLETIME 1"), "-ERR syntax error");
    assert_eq!(node.run("GET a"), "old");
    assert_eq!(restore("1000", &payload, "REPLACE ABSTTL"), "OK");
    assert_eq!(node.run("DBSIZE"), "0");
}
