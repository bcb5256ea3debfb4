//! Our Sentinel port, and a real Sentinel over our standalone nodes.

use std::io::ErrorKind;

use slotwise_testkit::{Client, Node, Port, Program, wait_until};

use crate::cluster::harness::*;

fn with_sentinels(count: usize, shards: usize) -> (Vec<Node>, Vec<Client>) {
    let ports: Vec<_> = (0..count).map(|_| Port::reserve()).collect();
    let nodes = form(ports.iter().map(|port| ours(&format!("--sentinel-port {}", port.number))).collect(), shards);
    (nodes, ports.iter().map(|port| Client::connect(port.number).unwrap()).collect())
}

fn address(node: &Node) -> String {
    format!("[127.0.0.1, {}]", node.port())
}

#[test]
fn clients_find_the_primary_and_hear_of_its_successor() {
    let (nodes, mut sentinels) = with_sentinels(2, 1);
    assert_eq!(sentinels[1].run("SENTINEL get-master-addr-by-name mymaster"), address(&nodes[0]));
    let listed = format!("port, {}, runid, {}, flags, slave,", nodes[1].port(), id(&nodes[1]));
    wait_until("the follower is listed", || sentinels[0].run("SENTINEL REPLICAS mymaster").contains(&listed));
    let other = format!(
        "port, {}, runid, {}, flags, sentinel,",
        sentinels[1].stream.peer_addr().unwrap().port(),
        id(&nodes[1])
    );
    assert!(sentinels[0].run("SENTINEL SENTINELS mymaster").contains(&other));
    for (line, reply) in [
        ("SENTINEL get-master-addr-by-name other", "nil"),
        ("SENTINEL MASTER other", "-ERR No such master with that name"),
        ("CLIENT TRACKING ON OPTIN", "OK"),
        ("ROLE", "[sentinel, [mymaster]]"),
        ("PUBLISH +switch-master forged", "-ERR unknown command 'PUBLISH' at the Sentinel port"),
        ("SUBSCRIBE +switch-master", "[subscribe, +switch-master, 1]"),
    ] {
        assert_eq!(sentinels[0].run(line), reply);
    }
    nodes[0].run("PUBLISH +switch-master forged");
    let (mut idle, mut waiter) = (nodes[0].client(), nodes[0].client());
    idle.ok("SET c 1");
    waiter.send("BLPOP a b 0");
    wait_until("it waits", || nodes[0].client().info("total_blocking_keys").unwrap() == "2");
    nodes[1].client().ok("CLUSTER FAILOVER");
    let news = format!("mymaster 127.0.0.1 {} 127.0.0.1 {}", nodes[0].port(), nodes[1].port());
    assert_eq!(sentinels[0].receive(), format!("[message, +switch-master, {news}]"));
    // They ask for the primary only when they connect.
    [waiter, idle]
        .iter_mut()
        .for_each(|client| assert_eq!(client.read().unwrap_err().kind(), ErrorKind::UnexpectedEof));

    nodes[1].client().ok("CONFIG SET requirepass secret");
    assert_eq!(sentinels[1].run("RESET"), "RESET");
    assert!(sentinels[1].run("SENTINEL MASTERS").starts_with("-NOAUTH"));
    sentinels[1].ok("AUTH secret");
    assert_eq!(sentinels[1].run("SENTINEL get-master-addr-by-name mymaster"), address(&nodes[1]));
}

#[test]
fn one_shard_acts_as_a_standalone_primary_and_replica() {
    let (nodes, _sentinels) = with_sentinels(2, 1);
    let mut client = nodes[0].client();
    for (line, reply) in [
        ("MSET a 1 b 2", "OK"),
        ("RENAME b c", "OK"),
        ("EVAL \"return redis.call('MGET', 'a', 'c')\" 0", "[1, 2]"),
        ("RPUSH list a c", "2"),
        ("SORT list BY * DESC", "[c, a]"),
        ("WAIT 1 0", "1"),
    ] {
        assert_eq!(client.run(line), reply, "{line}");
    }
    assert_eq!(nodes[1].run("MGET a c"), "[1, 2]");
    assert!(nodes[1].run("SET a 2").starts_with("-READONLY"));
}

#[test]
fn several_shards_have_numbered_names_and_keep_their_slots_apart() {
    let (nodes, mut sentinels) = with_sentinels(2, 2);
    assert_eq!(sentinels[0].run("ROLE"), "[sentinel, [mymaster-0, mymaster-1]]");
    assert_eq!(sentinels[0].run("SENTINEL get-master-addr-by-name mymaster-1"), address(&nodes[1]));
    assert!(nodes[0].run("MSET b 1 c 2").starts_with("-CROSSSLOT"));
}

#[test]
fn redis_sentinel_fails_our_standalone_nodes_over() {
    let mut primary = Node::start("--repl-diskless-sync-delay 0");
    let followers = [(); 2].map(|()| Node::start(&format!("--replicaof 127.0.0.1 {}", primary.port())));
    let mut client = primary.client();
    client.ok("SET key value");
    wait_until("both follow", || client.run("WAIT 2 100") == "2");

    let mut sentinel = Node::prepare(Program::Redis, "sentinel.conf --sentinel");
    let rules =
        format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 3000\n", primary.port());
    std::fs::write(sentinel.dir().join("sentinel.conf"), rules).unwrap();
    sentinel.spawn();
    let ask = |line| Client::connect(sentinel.port()).map(|mut client| client.run(line)).unwrap_or_default();
    wait_until("it knows both", || ask("SENTINEL REPLICAS main").matches("master-link-status, ok").count() == 2);

    primary.kill();
    let is_named = |node: &&Node| ask("SENTINEL get-master-addr-by-name main") == address(node);
    let heir = slotwise_testkit::wait_for("it has promoted one", || followers.iter().find(is_named));
    let mut client = heir.client();
    assert_eq!(client.run("SET key newer GET"), "value");
    wait_until("the other follows that", || client.run("WAIT 1 100") == "1");
}
