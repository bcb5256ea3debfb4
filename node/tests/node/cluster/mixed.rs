//! One cluster of our nodes, Redis and Valkey.

use slotwise_testkit::Program::{Redis, Slotwise, Valkey};
use slotwise_testkit::{Node, Program, wait_until};

use super::harness::*;

/// What the peers log about a packet that they do not like.
const COMPLAINTS: [&str; 7] =
    ["unknown extension", "unknown packet", "invalid", "padding", "Bad message", "corrupt", "CRITICAL"];

/// The first three are primaries, and each has a follower of another kind.
fn mixed(programs: [Program; 6], options: &str) -> Vec<Node> {
    form(programs.map(|program| start(program, options)).into(), 3)
}

#[track_caller]
fn expect_no_complaints(nodes: &[Node]) {
    for node in nodes.iter().filter(|node| node.program != Slotwise) {
        let log = node.log();
        let complaint = log.lines().find(|line| COMPLAINTS.iter().any(|words| line.contains(words)));
        assert_eq!(complaint, None, "{:?}", node.program);
    }
}

fn hand_over_and_move_slots(peer: Program) {
    let nodes = mixed([Slotwise, peer, peer, peer, Slotwise, Slotwise], "--cluster-announce-hostname localhost");
    // Valkey sends its hostname only once it has seen that the peer takes extensions.
    let knows_hostnames = |node| lines(node).iter().all(|line| line.hostname == "localhost");
    wait_until("every node knows every hostname", || nodes.iter().all(knows_hostnames));
    let writer = Writer::start(&nodes);
    for follower in [3, 4, 0, 1] {
        nodes[follower].client().ok("CLUSTER FAILOVER");
        await_primary(&nodes[follower]);
        settle(&nodes);
        writer.await_progress();
    }
    let keys = [key_in(0), key_in(1)];
    assert_eq!(nodes[0].run(&format!("HSET {} field value", keys[0])), "1");
    assert_eq!(nodes[0].run(&format!("ZADD {} 1.5 member", keys[1])), "1");
    for (from, to) in [(0, 1), (1, 0)] {
        let (seed, source, target) = (nodes[0].address(), id(&nodes[from]), id(&nodes[to]));
        redis_cli(&format!("reshard {seed} --cluster-from {source} --cluster-to {target} --cluster-slots 30"));
        settle(&nodes);
        assert_eq!(nodes[to].run(&format!("HGET {} field", keys[0])), "value");
        assert_eq!(nodes[to].run(&format!("ZSCORE {} member", keys[1])), "1.5");
    }
    writer.expect_nothing_lost(&nodes);

    for (speaker, listener) in [(0, 1), (1, 0)] {
        let mut subscriber = nodes[listener].client();
        subscriber.run("SUBSCRIBE news");
        nodes[speaker].run("PUBLISH news hello");
        assert_eq!(subscriber.receive(), "[message, news, hello]");
    }
    expect_no_complaints(&nodes);
}

#[test]
fn we_and_redis_hand_over_and_move_slots_both_ways() {
    hand_over_and_move_slots(Redis);
}

#[test]
fn we_and_valkey_hand_over_and_move_slots_both_ways() {
    hand_over_and_move_slots(Valkey);
}

#[test]
fn each_kind_takes_over_from_a_killed_primary_of_another() {
    // No hostnames: Valkey takes one as a sign that Redis 7.0 reads all extensions, and Redis complains of those.
    let mut nodes = mixed([Slotwise, Redis, Valkey, Redis, Slotwise, Slotwise], "");
    fill_and_copy(&nodes, 300);
    for (victim, successor) in [(0, 3), (1, 4), (2, 5), (5, 2)] {
        nodes.iter().for_each(|node| node.client().ok("CONFIG SET cluster-node-timeout 4000"));
        wait_until("the successor has an offset to stand on", || offset(&nodes[successor]) > 0);
        nodes[victim].kill();
        await_primary(&nodes[successor]);
        nodes[victim].launch();
        settle(&nodes);
        ClusterClient::new(&nodes).expect_filled(300);
    }
    expect_no_complaints(&nodes);
}

#[test]
fn a_redis_follower_takes_over_when_we_shut_down_or_restart_empty() {
    let mut nodes = mixed([Slotwise, Slotwise, Slotwise, Redis, Redis, Redis], "");
    fill_and_copy(&nodes, 300);
    nodes[0].kill();
    nodes[0].launch();
    await_primary(&nodes[3]);
    settle(&nodes);
    ClusterClient::new(&nodes).expect_filled(300);

    let writer = Writer::start(&nodes);
    nodes[1].terminate();
    await_primary(&nodes[4]);
    writer.expect_nothing_lost(&nodes);
    expect_no_complaints(&nodes);
}
