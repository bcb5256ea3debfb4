//! Followers' votes and the casting vote, with real processes.

use std::io::ErrorKind;
use std::net::TcpListener;

use slotwise_protocol::Slot;
use slotwise_protocol::resp::Frame;
use slotwise_testkit::{Node, wait_until};

use super::harness::*;

const ACKING: &str = "--write-ack replica --appendonly yes --cluster-node-timeout 2000";

/// It returns once every node counts on the vote of every other.
fn voting(count: usize, shards: usize, options: &str) -> Vec<Node> {
    let nodes = form((0..count).map(|_| ours(options)).collect(), shards);
    wait_until("all vote", || nodes.iter().all(|node| cluster_info(node, "cluster_voters") == count.to_string()));
    if options.contains("--write-ack replica") {
        await_in_sync(&nodes);
        let are_witnesses = |node: &Node| report(node).voting.counts_followers;
        wait_until("the followers are witnesses", || nodes.iter().all(are_witnesses));
    }
    nodes
}

/// A connection may also be closed, with its write in doubt.
fn await_write(nodes: &[&Node], key: &str) {
    let succeeds =
        |node: &&Node| node.client().call(&["SET", key, "later"]).is_ok_and(|it| it == Frame::Simple("OK".into()));
    wait_until("a write succeeds", || nodes.iter().any(succeeds));
}

#[test]
fn a_frozen_primary_of_one_or_two_shards_is_replaced_with_no_arbiter() {
    for (count, shards) in [(3, 1), (4, 2)] {
        let (nodes, key) = (voting(count, shards, ACKING), key_in(0));
        await_write(&[&nodes[0]], &format!("{{{key}}}kept"));
        nodes[0].freeze();
        await_write(&Vec::from_iter(&nodes[1..]), &key);
        nodes[0].thaw();
        settle(&nodes);
        let owner = owner_of(&nodes, Slot::new(0).unwrap());
        assert_eq!(nodes[owner].run(&format!("MGET {key} {{{key}}}kept")), "[later, later]");
    }
}

#[test]
fn a_thawed_primary_runs_no_write_that_waited_for_it_once_it_has_been_replaced() {
    let nodes = voting(3, 1, "--cluster-node-timeout 2000");
    let mut clients = [(); 8].map(|()| nodes[0].client());
    clients.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "PONG"));
    nodes[0].freeze();
    clients.iter_mut().for_each(|client| client.send("SET key stale"));
    await_write(&[&nodes[1], &nodes[2]], "key");
    nodes[0].thaw();
    for reply in clients.map(|mut client| client.receive()) {
        assert!(reply.starts_with("-CLUSTERDOWN") || reply.starts_with("-MOVED"), "{reply}");
    }
}

#[test]
fn the_only_follower_takes_over_with_the_casting_vote_and_hands_it_back_once_the_primary_knows() {
    let mut nodes = voting(2, 1, &format!("{ACKING} --write-ack-arbiter yes"));
    await_write(&[&nodes[0]], "kept");
    nodes[0].freeze();
    wait_until("it is tied", || report(&nodes[1]).voting.is_tied);
    assert!(nodes[1].run("SET key early").starts_with("-CLUSTERDOWN"));
    nodes[1].client().ok("CLUSTER BREAKTIE 0");
    await_write(&[&nodes[1]], "key");

    nodes[1].terminate();
    nodes[1].launch();
    await_write(&[&nodes[1]], "key");
    assert_eq!(cluster_info(&nodes[1], "cluster_has_casting_vote"), "1");
    nodes[0].thaw();
    wait_until("the vote is handed back", || report(&nodes[1]).voting.ticket == 1);
    assert_eq!(report(&nodes[0]).primary.unwrap().as_str(), id(&nodes[1]));
    assert_eq!(nodes[1].run("CLUSTER BREAKTIE 0"), "-ERR That casting vote has been handed back");
    assert_eq!(nodes[1].run("GET kept"), "later");
}

#[test]
fn a_casting_vote_that_makes_no_sense_is_refused() {
    let node = ours("");
    assert!(node.run("CLUSTER BREAKTIE 0").contains("write-ack-arbiter is not set"));
    node.client().ok("CONFIG SET write-ack-arbiter yes");
    for (arguments, error) in
        [("-1", "not an integer"), ("0 STOPPED", "syntax error"), ("0 STOPPED a", "Unknown node a")]
    {
        assert!(node.run(&format!("CLUSTER BREAKTIE {arguments}")).contains(error), "{arguments}");
    }
}

#[test]
fn a_crash_behind_a_proxy_that_accepts_and_closes_needs_no_timeout() {
    let mut nodes = voting(3, 1, "--cluster-node-timeout 600000");
    fill_and_copy(&nodes, 10);
    let bus_port = own_line(&nodes[0]).bus_port;
    // No follower may find the port closed in between.
    nodes[1..].iter().for_each(Node::freeze);
    nodes[0].kill();
    let proxy = TcpListener::bind(("127.0.0.1", bus_port)).unwrap();
    proxy.set_nonblocking(true).unwrap();
    nodes[1..].iter().for_each(Node::thaw);
    wait_until("a follower leads", || {
        while !proxy.accept().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {}
        nodes[1..].iter().any(|node| report(node).primary.is_none())
    });
}
