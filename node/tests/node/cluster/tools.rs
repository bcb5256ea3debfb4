//! `redis-cli --cluster` on our nodes, and `scripts/local`.

use std::process::Command;

use slotwise_testkit::{Node, Program, wait_until};

use super::harness::*;

#[test]
fn redis_cli_creates_grows_reshards_and_shrinks_a_cluster_under_writes() {
    let mut nodes: Vec<_> = (0..6).map(|_| ours("")).collect();
    let addresses: Vec<_> = nodes.iter().map(Node::address).collect();
    let seed = &addresses[0];
    redis_cli(&format!("create {} --cluster-replicas 1", addresses.join(" ")));
    settle(&nodes);
    assert!(redis_cli(&format!("check {seed}")).contains("All 16384 slots covered"));
    let writer = Writer::start(&nodes);

    // redis-cli 7.0 gives up if a primary that it has just drained becomes a replica by itself.
    nodes.extend([(); 2].map(|()| ours("--cluster-allow-replica-migration no")));
    let (first, new) = (id(&nodes[0]), id(&nodes[6]));
    redis_cli(&format!("add-node {} {seed}", nodes[6].address()));
    settle(&nodes[..7]);
    redis_cli(&format!("add-node {} {seed} --cluster-slave --cluster-master-id {new}", nodes[7].address()));
    settle(&nodes);
    redis_cli(&format!("reshard {seed} --cluster-from {first} --cluster-to {new} --cluster-slots 60"));
    settle(&nodes);
    assert_eq!(own_line(&nodes[6]).slots.len(), 60);

    redis_cli(&format!("rebalance {seed} --cluster-weight {new}=0"));
    settle(&nodes);
    assert!(own_line(&nodes[6]).slots.is_empty());
    for leaver in nodes.drain(6..).rev() {
        redis_cli(&format!("del-node {seed} {}", id(&leaver)));
    }
    settle(&nodes);
    wait_until("all have forgotten them", || nodes.iter().all(|node| lines(node).len() == 6));
    redis_cli(&format!("check {seed}"));
    writer.expect_nothing_lost(&nodes);
}

#[test]
fn redis_cli_fixes_a_half_moved_slot_and_an_unowned_one() {
    let nodes = primaries(3, "");
    let (mut source, seed) = (nodes[0].client(), nodes[0].address());
    source.ok("MSET {b}1 one {b}2 two");
    source.ok(&format!("SET {} three", key_in(7)));
    nodes[1].client().ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", id(&nodes[0])));
    source.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", id(&nodes[1])));
    source.ok(&format!("MIGRATE 127.0.0.1 {} {{b}}1 0 60000", nodes[1].port()));
    redis_cli(&format!("fix {seed}"));
    settle(&nodes);
    assert!(nodes.iter().map(own_line).all(|line| line.migrating.is_empty() && line.importing.is_empty()));
    assert_eq!(ClusterClient::new(&nodes).run("MGET {b}1 {b}2"), "[one, two]");

    nodes.iter().for_each(|node| node.client().ok("CLUSTER DELSLOTS 7"));
    let fix = format!("echo yes | redis-cli --cluster fix {seed}");
    assert!(Command::new("sh").args(["-c", &fix]).output().unwrap().status.success());
    settle(&nodes);
    redis_cli(&format!("check {seed}"));
    assert_eq!(ClusterClient::new(&nodes).run(&format!("GET {}", key_in(7))), "three");
}

#[test]
fn the_local_script_starts_stops_and_keeps_the_data() {
    // Test ports lie below these, and the kernel's above.
    let port = 14_100 + std::process::id() % 500 * 6;
    let holder = Node::prepare(Program::Slotwise, "");
    let script = |action: &str| {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/local"));
        command.env("PORT", port.to_string()).env("DIR", holder.dir()).env("SLOTWISE_NODE", Program::Slotwise.path());
        command.arg(action).output().unwrap()
    };
    let with_cluster = |command: &[&str]| {
        let started = script("start");
        let answer = Command::new("redis-cli").args(["-c", "-p", &port.to_string()]).args(command).output().unwrap();
        assert!(script("stop").status.success());
        assert!(String::from_utf8_lossy(&started.stdout).contains(&format!("redis-cli -c -p {port}")), "{started:?}");
        String::from_utf8_lossy(&answer.stdout).trim().to_owned()
    };
    assert_eq!(with_cluster(&["SET", "a", "kept"]), "OK");
    assert_eq!(with_cluster(&["GET", "a"]), "kept");
}
