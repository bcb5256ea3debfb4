//! Followers, and the ways in which one takes over.

use slotwise_testkit::{Client, Node, wait_for, wait_until};

use super::harness::*;

/// Nodes 0, 1 and 2 are primaries, and 3, 4 and 5 their followers.
fn three_pairs(options: &str) -> Vec<Node> {
    form((0..6).map(|_| ours(options)).collect(), 3)
}

#[test]
fn a_follower_serves_reads_only_when_asked_to() {
    let nodes = form(vec![ours(""), ours("")], 1);
    fill_and_copy(&nodes, 10);
    let (mut client, moved) = (nodes[1].client(), format!("-MOVED 6657 {}", nodes[0].address()));
    assert_eq!(client.run("GET key:1"), moved);
    client.ok("READONLY");
    assert_eq!(client.run("GET key:1"), "1");
    assert_eq!(client.run("SET key:1 2"), moved);
    client.ok("READWRITE");
    assert_eq!(client.run("GET key:1"), moved);
    wait_until("it is listed", || nodes[0].run("CLUSTER SLOTS").contains(&id(&nodes[1])));
    assert_eq!(nodes[1].run("CLUSTER MYSHARDID"), nodes[0].run("CLUSTER MYSHARDID"));

    client.ok("CLUSTER RESET");
    assert_eq!((client.run("DBSIZE"), client.info("role").unwrap()), ("0".into(), "master".into()));
}

#[test]
fn a_follower_is_hidden_and_unfit_while_it_loads_a_full_sync() {
    let nodes = form(vec![ours("--repl-backlog-size 1"), ours("")], 1);
    let (follower, mut client) = (id(&nodes[1]), nodes[0].client());
    // A follower with little data would load the new beside it, and go on serving.
    client.ok("CONFIG SET rdbcompression no");
    client.run("SETRANGE ballast 18000000 x");
    fill_and_copy(&nodes, 300);
    wait_until("it is listed", || client.run("CLUSTER SLOTS").contains(&follower));
    nodes[1].client().ok("CONFIG SET key-load-delay 1000000");
    nodes[1].freeze();
    assert_eq!(client.run("CLIENT KILL TYPE replica"), "1");
    wait_until("the link is gone", || client.info("connected_slaves").as_deref() == Some("0"));
    (0..4).for_each(|_| _ = client.call(&[b"SET".as_slice(), b"past the backlog", &[0; 1 << 19]]).unwrap());
    nodes[1].thaw();
    wait_until("it is hidden", || !client.run("CLUSTER SLOTS").contains(&follower));
    wait_until("it has given its data up", || report(&nodes[1]).copy == slotwise_protocol::CopyState::Loading);
    wait_until("it knows that it is empty", || report(&nodes[1]).offset == 0);
    assert_eq!(report(&nodes[0]).complete_followers, []);
}

#[test]
fn a_follower_that_is_starting_tells_writers_to_try_again() {
    let mut nodes = form(vec![ours(""), ours("")], 1);
    fill_and_copy(&nodes, 300);
    nodes[1].client().ok("SAVE");
    nodes[1].kill();
    nodes[1].options.extend(["--key-load-delay", "1000000"].map(String::from));
    nodes[1].spawn();
    let mut client = wait_for("it listens", || Client::connect(nodes[1].port()).ok());
    assert_eq!(client.run("SET key:1 2"), "-LOADING Redis is loading the dataset in memory");
}

#[test]
fn a_killed_primary_is_replaced_without_a_timeout_and_returns_as_a_follower() {
    let mut nodes = three_pairs("--cluster-node-timeout 600000");
    fill_and_copy(&nodes, 300);
    nodes[0].kill();
    await_primary(&nodes[3]);
    nodes[0].launch();
    settle(&nodes);
    assert_eq!(own_line(&nodes[0]).primary, Some(own_line(&nodes[3]).id));
    ClusterClient::new(&nodes).expect_filled(300);
}

#[test]
fn a_frozen_primary_is_replaced_and_redirects_its_waiters_when_it_wakes() {
    let nodes = three_pairs("");
    let mut waiter = nodes[0].client();
    waiter.send("BLPOP b 0");
    wait_until("it waits", || nodes[0].client().info("blocked_clients").as_deref() == Some("1"));
    nodes[0].freeze();
    nodes[1..].iter().for_each(|node| node.client().ok("CONFIG SET cluster-node-timeout 3000"));
    await_primary(&nodes[3]);
    nodes[0].thaw();
    let answer = waiter.receive();
    assert!(answer == format!("-MOVED 3300 {}", nodes[3].address()) || answer.starts_with("-CLUSTERDOWN"), "{answer}");
    settle(&nodes);
}

#[test]
fn planned_failovers_and_sigterm_lose_no_write() {
    let mut nodes = three_pairs("");
    let writer = Writer::start(&nodes);
    nodes[3].client().ok("CLUSTER FAILOVER");
    await_primary(&nodes[3]);
    settle(&nodes);
    for (leaver, successor) in [(3, 0), (1, 4)] {
        writer.await_progress();
        let mut waiter = nodes[leaver].client();
        let slot = own_line(&nodes[leaver]).slots.iter().next().unwrap();
        waiter.send(&format!("BLPOP {} 0", key_in(slot.number())));
        wait_until("it waits", || nodes[leaver].client().info("blocked_clients").as_deref() == Some("1"));
        assert!(nodes[leaver].terminate().success());
        assert_eq!(waiter.receive(), format!("-MOVED {slot} {}", nodes[successor].address()));
        nodes[leaver].launch();
        settle(&nodes);
    }
    writer.expect_nothing_lost(&nodes);
}

#[test]
fn a_lone_primary_that_restarts_empty_or_stale_does_not_wipe_its_follower() {
    let mut nodes = form(vec![ours(""), ours("")], 1);
    for (count, primary) in [(100, 0), (200, 1)] {
        if primary == 1 {
            nodes[primary].client().ok("SAVE");
        }
        fill_and_copy(&nodes, count);
        nodes[primary].kill();
        nodes[primary].launch();
        await_primary(&nodes[1 - primary]);
        settle(&nodes);
        assert!(nodes.iter().all(|node| node.run("DBSIZE") == count.to_string()));
    }
}

#[test]
fn a_follower_that_never_synced_is_not_promoted() {
    let mut nodes = primaries(3, "--cluster-node-timeout 3000 --repl-diskless-sync-delay 3600");
    let follower = ours("--cluster-node-timeout 3000 --cluster-replica-validity-factor 0 --masterauth wrong");
    meet(&nodes[0], &follower);
    settle(nodes.iter().chain([&follower]));
    follower.client().ok(&format!("CLUSTER REPLICATE {}", id(&nodes[0])));
    nodes[0].kill();
    wait_until("it says why it waits", || cluster_info(&follower, "cluster_waiting_because").contains("no copy"));
    follower.client().ok("CLUSTER FAILOVER FORCE");
    await_primary(&follower);
}

#[test]
fn a_follower_does_not_copy_a_stranger_at_its_primarys_address() {
    let mut nodes = form(vec![ours(""), ours("")], 1);
    fill_and_copy(&nodes, 10);
    let lost = id(&nodes[0]);
    nodes[0].kill();
    // With the bus deaf, only the replication link's own check is left.
    nodes[1].client().ok("DEBUG DROP-CLUSTER-PACKET-FILTER -2");
    std::fs::remove_file(nodes[0].dir().join("nodes.conf")).unwrap();
    nodes[0].launch();
    wait_until("the link has met the stranger", || nodes[1].log().contains("another node answers"));
    nodes[1].client().ok("DEBUG DROP-CLUSTER-PACKET-FILTER -1");
    nodes[0].kill();
    nodes[0].launch();
    wait_until("the bus has too", || line_about(&nodes[1], &lost).unwrap().flags.no_address);
    assert_eq!((nodes[1].run("DBSIZE"), lines(&nodes[0]).len()), ("10".into(), 1));
}
