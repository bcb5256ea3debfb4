//! The gateway while primaries change and slots move.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use slotwise_protocol::Slot;
use slotwise_testkit::{Client, Node, wait_until};

use super::{Gateways, scan};
use crate::cluster::harness::*;

/// Counts up in many slots for as long as `during` runs. An error, a lost write or a repeated one fails the test.
fn counting(mut client: Client, during: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (stopped, mut keys) = (AtomicBool::new(false), Vec::from_iter((0..60).map(|n| format!("count:{n}"))));
    keys.extend([0, 1, 2].map(key_in));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1..1_000_000).take_while(|_| !stopped.load(SeqCst)) {
                let counts = client.pipeline(keys.iter().map(|key| format!("INCR {key}")));
                assert_eq!(counts, vec![round.to_string(); keys.len()]);
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let _stop = Stop(&stopped);
        during();
    });
}

fn move_slots(from: &Node, to: &Node, first: u16, last: u16) {
    from.client().ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {first} {last} NODE {}", id(to)));
    wait_until("the slots have moved", || own_line(to).slots.contains(Slot::new(first).unwrap()));
}

#[test]
fn planned_changes_cause_no_error_and_each_write_runs_once() {
    let mut cluster = Gateways::start(6, 3, "");
    let (client, mut waiter, mut other) = (cluster.client(2), cluster.client(2), cluster.client(2));
    let nodes = &mut cluster.nodes;
    waiter.send("BLPOP b 0");
    counting(client, || {
        for follower in [3, 0, 5, 2] {
            nodes[follower].client().ok("CLUSTER FAILOVER");
            await_primary(&nodes[follower]);
            settle(&*nodes);
        }
        let (seed, source, target) = (nodes[0].address(), id(&nodes[0]), id(&nodes[1]));
        redis_cli(&format!("reshard {seed} --cluster-from {source} --cluster-to {target} --cluster-slots 3"));
        settle(&*nodes);
        move_slots(&nodes[0], &nodes[2], 3000, 5000);
        settle(&*nodes);
        nodes[1].terminate();
        await_primary(&nodes[4]);
    });
    other.run("RPUSH b last");
    assert_eq!(waiter.receive(), "[b, last]");
}

#[test]
fn a_slot_that_is_half_moved_is_served_from_both_ends() {
    let cluster = Gateways::start(3, 3, "");
    let ([source, target, _], mut client) =
        (&cluster.nodes[..]).try_into().map(|it: &[Node; 3]| (it, cluster.client(2))).unwrap();
    let slot = Slot::of_key(b"b");
    client.ok("SET {b}old 1");
    target.client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
    source.client().ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)));
    let lines = ["INCR {b}new", "INCR {b}old", "INCR {b}new", "MULTI", "INCR {b}new", "EXEC"];
    assert_eq!(client.pipeline(lines.map(String::from)), ["1", "2", "2", "OK", "QUEUED", "[3]"]);
    assert_eq!(target.run(&format!("CLUSTER COUNTKEYSINSLOT {slot}")), "1");
}

#[test]
fn when_a_primary_dies_a_read_is_repeated_and_a_write_is_not() {
    let mut cluster = Gateways::start(6, 3, "");
    let (mut reader, mut writer) = (cluster.client(1), cluster.client(2));
    reader.ok("SET b 1");
    assert_eq!(writer.run("GET b"), "1");
    fill_and_copy(&cluster.nodes, 1);
    cluster.nodes[0].client().ok("CLIENT PAUSE 60000 WRITE");
    writer.send("INCR b");
    wait_until("the write has arrived", || cluster.nodes[0].client().info("blocked_clients").unwrap() == "1");
    cluster.nodes[0].freeze();
    reader.send("GET b");
    cluster.nodes[0].kill();
    assert!(writer.receive().contains("the write may or may not have run"));
    assert_eq!(reader.receive(), "1");
    assert_eq!(writer.run("INCR b"), "2");
}

#[test]
fn a_frozen_primary_is_given_up_once_it_is_replaced() {
    let cluster = Gateways::start(6, 3, "");
    let mut client = cluster.client(1);
    client.ok("SET b 1");
    fill_and_copy(&cluster.nodes, 1);
    cluster.nodes[0].freeze();
    client.send("GET b");
    cluster.nodes[3].client().ok("CLUSTER FAILOVER TAKEOVER");
    assert_eq!(client.receive(), "1");
}

#[test]
fn a_scan_finds_every_key_though_slots_move_behind_its_cursor() {
    let cluster = Gateways::start(3, 3, "");
    let (mut client, mut pages) = (cluster.client(1), 0);
    let keys = (0..1500).map(|n| format!("key:{n}")).chain((0..500).map(|n| format!("{{b}}{n}")));
    client.pipeline(keys.map(|key| format!("SET {key} 1")));
    let found = scan(&mut client, "COUNT 50", || {
        pages += 1;
        // The walk is then in the midst of the slot of `b`.
        match pages {
            2 => move_slots(&cluster.nodes[2], &cluster.nodes[0], 15000, 16383),
            10 => move_slots(&cluster.nodes[0], &cluster.nodes[2], 3000, 4000),
            _ => {}
        }
    });
    assert!(pages >= 10, "the walk ended before the second move");
    assert_eq!(found.len(), 2000);
}

#[test]
fn a_node_of_another_cluster_at_a_primarys_address_is_sent_nothing() {
    let mut cluster = Gateways::start(2, 2, "--cluster-secret ours-ours-ours-ours --cluster-node-timeout 600000");
    let stranger = &mut cluster.nodes[0];
    stranger.kill();
    std::fs::remove_file(stranger.dir().join("nodes.conf")).unwrap();
    stranger.add_option("cluster-secret", "theirs-theirs-theirs");
    stranger.launch();
    stranger.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the stranger serves", || stranger.run("SET {b}theirs 1") == "OK");

    let mut client = cluster.client(1);
    client.send("SET {b}ours 1");
    let has_arrived = || cluster.nodes[0].run("EXISTS {b}ours") == "1";
    assert!(!slotwise_testkit::happens_within(std::time::Duration::from_secs(1), has_arrived));
}
