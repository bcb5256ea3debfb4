//! Scanning, expiry and eviction.

use std::collections::HashSet;

use slotwise_testkit::{Frame, Node, render, wait_until};

#[test]
fn scan_finds_every_key_that_stays_while_others_come() {
    for threads in [1, 2] {
        let node = Node::start(&format!("--threads {threads}"));
        let mut client = node.client();
        let staying: HashSet<_> = (0..2000).flat_map(|n| [format!("stay{n}"), format!("stay{{tag}}{n}")]).collect();
        client.pipeline(staying.iter().map(|key| format!("SET {key} v")));
        let (mut cursor, mut found) = ("0".to_owned(), HashSet::new());
        for round in 0..10_000 {
            let Frame::Array(page) = client.call(&["SCAN", &cursor, "MATCH", "stay*"]).unwrap() else { panic!() };
            let [next, Frame::Array(keys)] = &page[..] else { panic!() };
            found.extend(keys.iter().map(render));
            cursor = render(next);
            if cursor == "0" {
                break;
            }
            client.ok(&format!("MSET new{round} v new{{tag}}{round} v"));
        }
        assert_eq!((cursor.as_str(), found), ("0", staying));
    }
}

#[test]
fn keys_expire_though_nobody_asks_for_them() {
    let node = Node::start("");
    let mut client = node.client();
    client.ok("SELECT 3");
    client.pipeline((0..5000).map(|n| format!("SET k{n} v PX {}", if n < 4990 { 50 } else { 5_000_000 })));
    wait_until("the keys have expired", || client.run("DBSIZE") == "10");
}

#[test]
fn each_policy_evicts_only_what_it_may() {
    let value = "v".repeat(1000);
    for policy in ["lru", "lfu", "random", "ttl"] {
        let node = Node::start(&format!("--maxmemory 8mb --maxmemory-policy volatile-{policy}"));
        let mut client = node.client();
        client.pipeline((0..100).map(|n| format!("SET kept{n} {value}")));
        let replies = client.pipeline((0..12_000).map(|n| format!("SET k{n} {value} EX 1000")));
        assert!(replies.iter().all(|reply| reply == "OK"), "{policy}");
        assert!((3000..8200).contains(&client.run("DBSIZE").parse().unwrap()), "{policy}");
        assert!(client.pipeline((0..100).map(|n| format!("EXISTS kept{n}"))).iter().all(|reply| reply == "1"));
    }
}

#[test]
fn the_most_used_keys_outlast_the_rest() {
    let node = Node::start("--maxmemory 8mb --maxmemory-policy allkeys-lfu --lfu-log-factor 0");
    let (mut client, value) = (node.client(), "v".repeat(1000));
    client.pipeline((0..1000).map(|n| format!("SET hot{} {value}", n % 50)));
    client.pipeline((0..20_000).map(|n| format!("SET k{n} {value}")));
    assert!(client.run("DBSIZE").parse::<usize>().unwrap() < 8200);
    assert!(client.pipeline((0..50).map(|n| format!("EXISTS hot{n}"))).iter().all(|reply| reply == "1"));
}

#[test]
fn a_full_node_refuses_growth_until_room_is_made() {
    let node = Node::start("--maxmemory 8mb");
    let mut client = node.client();
    client.run("SETRANGE big 10000000 v");
    assert_eq!(client.run("SET k v"), "-OOM command not allowed when used memory > 'maxmemory'.");
    assert_eq!(client.run("STRLEN big"), "10000001");
    assert_eq!(client.pipeline(["FLUSHALL".into(), "SET k v".into()]), ["OK", "OK"]);
}
