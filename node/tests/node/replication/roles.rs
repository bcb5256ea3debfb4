//! Changing roles.

use super::*;

#[test]
fn after_a_promotion_everyone_resumes_without_a_copy() {
    let old = Node::start("");
    let (new, sibling) = (follower_of(&old, ""), follower_of(&old, ""));
    let below = follower_of(&new, "");
    scribble(&mut old.client(), 1, 300);
    old.client().ok("CONFIG SET repl-ping-replica-period 1000");
    [(&old, &new), (&old, &sibling), (&new, &below)].into_iter().for_each(|(from, to)| await_copy(from, to));
    new.client().ok("REPLICAOF NO ONE");
    assert_eq!(field(&new, "master_replid2"), field(&old, "master_replid"));
    scribble(&mut new.client(), 2, 300);
    [&sibling, &old].into_iter().for_each(|node| follow(node, new.port()));
    [&sibling, &old, &below].into_iter().for_each(|node| assert_copy(&new, node));
    assert_eq!(syncs(&new), [1, 3]);
}

#[test]
fn a_deposed_primary_with_writes_of_its_own_gets_a_full_sync() {
    let old = Node::start("");
    let new = follower_of(&old, "");
    new.client().ok("REPLICAOF NO ONE");
    old.client().ok("SET k 1");
    scribble(&mut new.client(), 1, 100);
    follow(&old, new.port());
    assert_copy(&new, &old);
    assert_eq!((syncs(&new), old.run("GET k")), ([1, 0], "nil".into()));
}

#[test]
fn a_promotion_drops_a_transaction_that_has_half_arrived() {
    let (primary, follower) = (Node::start("--repl-ping-replica-period 1000"), Node::start(""));
    let relay = Relay::to(primary.port());
    follow(&follower, relay.port);
    await_copy(&primary, &follower);
    let before = number(&follower, "total_net_repl_input_bytes");
    relay.allow(70);
    primary.client().pipeline(["MULTI", "SET a 1", "SET b 1", "EXEC"].map(String::from));
    await_field(&follower, "total_net_repl_input_bytes", &(before + 70).to_string());
    // Bytes are counted as they are read. The SELECT before the transaction shows that they have been looked at, too.
    await_field(&follower, "master_repl_offset", "23");
    follower.client().ok("REPLICAOF NO ONE");
    relay.open();
    await_field(&primary, "connected_slaves", "0");
    assert_eq!([follower.run("DBSIZE"), field(&follower, "master_repl_offset")], ["0", "23"]);
}

#[test]
fn role_and_the_setting_show_the_role_and_waiting_clients_are_released() {
    let (primary, node) = (Node::start("--repl-ping-replica-period 1000"), Node::start(""));
    let mut waiting = ["BLPOP l 0", "WAIT 1 0"].map(|line| {
        let mut client = node.client();
        client.send(line);
        client
    });
    wait_until("both wait", || node.client().info("blocked_clients").unwrap() == "2");
    let (port, order) = (primary.port(), format!("SLAVEOF 127.0.0.1 {}", primary.port()));
    assert_eq!(node.client().pipeline(["MULTI", "SET k v", &order, "EXEC"].map(String::from))[3], "[OK, OK]");
    waiting.iter_mut().for_each(|client| assert!(client.receive().starts_with("-UNBLOCKED")));
    assert_copy(&primary, &node);
    assert_eq!(node.run(&order), "OK Already connected to specified master");
    assert_eq!(node.run("ROLE"), format!("[slave, 127.0.0.1, {port}, connected, 0]"));
    assert_eq!(primary.run("ROLE"), format!("[master, 0, [[127.0.0.1, {}, 0]]]", node.port()));
    assert_eq!(node.run("CONFIG GET replicaof"), format!("[replicaof, 127.0.0.1 {port}]"));
    node.client().ok("REPLICAOF no one");
    assert_eq!([node.run("ROLE"), node.run("CONFIG GET replicaof")], ["[master, 0, []]", "[replicaof, ]"]);
}

#[test]
fn bad_requests_are_refused_by_name() {
    let node = Node::start("");
    for (line, cause) in [
        ("REPLICAOF 127.0.0.1 70000", "Invalid master port"),
        ("REPLICAOF \"a\\r\\nb\" 1", "not a host name"),
        ("REPLCONF listening-port", "syntax error"),
        ("REPLCONF listening-port -1", "out of range"),
        ("REPLCONF ip-address a,b", "not a host name"),
        ("REPLCONF colour red", "Unrecognized REPLCONF option: colour"),
        ("REPLCONF rdb-filter-only keys", "Unsupported rdb-filter-only option: keys"),
        ("PSYNC ? x", "not an integer"),
        ("PSYNC ? -1 FAILOVER", "can't be sent to a master"),
        ("WAIT 1 -1", "timeout is negative"),
        ("WAITAOF 1 0 0", "appendonly is disabled"),
        ("FAILOVER", "requires connected replicas"),
        ("FAILOVER ABORT", "No failover in progress"),
        ("FAILOVER TIMEOUT 0", "greater than 0"),
        ("FAILOVER TO 127.0.0.1", "syntax error"),
    ] {
        let reply = node.run(line);
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{line}: {reply}");
    }
    for offset in [i64::MIN, 0, i64::MAX] {
        let reply = node.run(&format!("PSYNC {} {offset}", field(&node, "master_replid")));
        assert!(reply.starts_with("FULLRESYNC"), "{reply}");
    }
    follow(&node, node.port());
    assert!(node.run("PSYNC ? -1").starts_with("-NOMASTERLINK"));
}

#[test]
fn failover_loses_no_acknowledged_write() {
    let (mut primary, mut count) = (Node::start(""), 0);
    let mut follower = follower_of(&primary, "");
    for _ in 0..3 {
        let mut client = primary.client();
        let writer = std::thread::spawn(move || {
            (0..).map(|_| client.run("INCR n")).take_while(|reply| !reply.starts_with("-READONLY")).count()
        });
        wait_until("it writes", || primary.run("GET n").parse().is_ok_and(|now: usize| now > count + 20));
        primary.client().ok("FAILOVER");
        wait_until("its writes are refused", || writer.is_finished());
        count += writer.join().unwrap();
        std::mem::swap(&mut primary, &mut follower);
        assert_copy(&primary, &follower);
        assert_eq!([primary.run("GET n"), field(&primary, "role")], [count.to_string(), "master".into()]);
    }
    assert_eq!(syncs(&primary)[0] + syncs(&follower)[0], 1);
}

#[test]
fn a_failover_to_a_stuck_follower_times_out_is_aborted_or_is_forced() {
    let primary = Node::start("");
    let (follower, mut client) = (follower_of(&primary, ""), primary.client());
    let target = format!("FAILOVER TO 127.0.0.1 {}", follower.port());
    follower.freeze();
    client.ok("SET k 1");
    client.ok("FAILOVER TIMEOUT 20");
    client.ok("SET k 2");
    await_field(&primary, "master_failover_state", "no-failover");
    for (options, stage) in [("", "waiting-for-sync"), ("TIMEOUT 20 FORCE", "failover-in-progress")] {
        client.ok(&format!("{target} {options}"));
        await_field(&primary, "master_failover_state", stage);
        assert!(primary.run("REPLICAOF NO ONE").contains("while failing over"));
        client.ok("FAILOVER ABORT");
        client.ok("SET k 3");
    }
    follower.thaw();
    assert_copy(&primary, &follower);

    follower.freeze();
    client.ok("SET k 4");
    client.ok(&format!("{target} TIMEOUT 20 FORCE"));
    await_field(&primary, "master_failover_state", "failover-in-progress");
    follower.thaw();
    assert_copy(&follower, &primary);
}

#[test]
fn a_primary_that_cannot_log_in_to_its_successor_stays_primary() {
    let primary = Node::start("");
    let follower = follower_of(&primary, "");
    follower.client().ok("CONFIG SET requirepass secret");
    primary.client().ok("FAILOVER");
    await_log(&primary, "FAILOVER has not happened");
    primary.client().ok("SET k v");
}
