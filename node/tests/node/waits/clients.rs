//! Clients that hang up, are killed or lose their rights.

use std::io::Read;
use std::net::Shutdown;

use super::*;
use crate::gateway::Gateways;

#[test]
fn a_paused_command_is_dropped_with_its_client_whatever_is_pipelined_behind_it() {
    let node = Node::start("");
    let mut admin = node.client();
    admin.run("RPUSH jobs job");
    admin.ok("CLIENT PAUSE 600000 WRITE");
    let padding = format!("ECHO {}", "x".repeat(1000));
    for line in ["BLPOP jobs 0", "LPOP jobs"] {
        // The most is more than the node's socket takes, so that the end of the connection cannot arrive unread.
        for pipelined in [0, 40, 1000] {
            let mut client = node.client();
            let id = client.run("CLIENT ID");
            send_all(&mut client, [line].into_iter().chain(std::iter::repeat_n(padding.as_str(), pipelined)));
            hang_up(client);
            await_closed(&mut admin, &id);
        }
    }
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(admin.run("LLEN jobs"), "1");
}

#[test]
fn a_paused_client_that_stays_gets_its_whole_pipeline_run() {
    let node = Node::start("--client-query-buffer-limit 1mb");
    let [mut admin, mut client] = [node.client(), node.client()];
    let id = client.run("CLIENT ID");
    admin.ok("CLIENT PAUSE 600000 WRITE");
    let line = format!("RPUSH list {}", "x".repeat(1000));
    let writer = std::thread::spawn(move || client.pipeline(std::iter::repeat_n(line, 3000)));
    wait_until("the node has read ahead", || {
        let listing = admin.run(&format!("CLIENT LIST ID {id}"));
        let unread = listing.split(' ').find_map(|field| field.strip_prefix("qbuf=")).unwrap();
        unread.parse::<usize>().unwrap() >= 256 << 10
    });
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(writer.join().unwrap().last().unwrap(), "3000");
}

#[test]
fn a_client_that_only_stops_sending_is_answered_after_a_wait_for_a_lock() {
    let node = Node::start(THREADS);
    let [mut client, mut observer] = [node.client(), node.client()];
    let stall = Stall::of_script(&node);
    start_waiting(&mut client, &mut observer, &["SET {a}k v", "GET {a}k"]);
    client.stream.shutdown(Shutdown::Write).unwrap();
    stall.release();
    let mut replies = String::new();
    client.stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n+OK\r\n$1\r\nv\r\n");
}

#[test]
fn a_blocking_pop_takes_nothing_for_a_client_that_left_while_it_waited_for_a_lock() {
    let node = Node::start(THREADS);
    let [mut client, mut observer] = [node.client(), node.client()];
    let id = client.run("CLIENT ID");
    observer.run("RPUSH {a}jobs job");
    let stall = Stall::of_script(&node);
    start_waiting(&mut client, &mut observer, &["BLPOP {a}jobs 0"]);
    hang_up(client);
    stall.release();
    await_closed(&mut observer, &id);
    assert_eq!(observer.run("LLEN {a}jobs"), "1");
}

#[test]
fn a_write_that_waits_for_a_lock_is_stopped_by_a_kill_new_rules_or_a_lower_maxmemory() {
    for (change, expected) in [
        ("CLIENT KILL USER app", None),
        ("ACL DELUSER app", None),
        ("ACL SETUSER app -set", Some("-NOPERM")),
        ("CONFIG SET maxmemory 1", Some("-OOM")),
    ] {
        let node = Node::start(THREADS);
        let [mut client, mut admin] = [node.client(), node.client()];
        admin.ok("ACL SETUSER app on nopass ~* +@all");
        client.ok("AUTH app any");
        let stall = Stall::of_script(&node);
        start_waiting(&mut client, &mut admin, &["SET {a}k v"]);
        assert!(!admin.run(change).starts_with('-'), "{change}");
        stall.release();
        let reply = client.read().and_then(|_| client.read()).ok().map(|reply| slotwise_testkit::render(&reply));
        assert_eq!(reply.as_deref().and_then(|reply| reply.split(' ').next()), expected, "{change}");
        assert_eq!(admin.run("EXISTS {a}k"), "0", "{change}");
    }
}

#[test]
fn a_blocked_client_that_was_just_killed_is_passed_over() {
    let node = Node::start("--threads 1");
    let [mut killed, mut next, mut admin] = [(); 3].map(|()| node.client());
    let id = killed.run("CLIENT ID");
    killed.send("BLPOP jobs 0");
    await_blocked(&mut admin, 1);
    next.send("BLPOP jobs 0");
    await_blocked(&mut admin, 2);
    admin.pipeline([format!("CLIENT KILL ID {id}"), "RPUSH jobs first second".into()]);
    assert_eq!(next.receive(), "[jobs, first]");
}

#[test]
fn a_blocked_client_that_left_while_its_thread_was_busy_is_passed_over() {
    let node = Node::start("--threads 2");
    // The first and the third share a thread.
    let [mut popper, mut observer, mut waiting] = [(); 3].map(|()| node.client());
    popper.send("BLPOP {b}jobs 0");
    await_blocked(&mut observer, 1);
    let stall = Stall::of_part(&node);
    start_waiting(&mut waiting, &mut observer, &["GET {a}k"]);
    hang_up(popper);
    assert_eq!(observer.run("RPUSH {b}jobs job"), "1");
    stall.release();
    assert_eq!(observer.run("LLEN {b}jobs"), "1");
}

#[test]
fn a_client_that_waits_for_several_slots_is_served_only_after_a_pause_that_began_meanwhile() {
    let node = Node::start("");
    let [mut popper, mut admin] = [node.client(), node.client()];
    popper.send("BLPOP {a}jobs {b}jobs 0");
    await_blocked(&mut admin, 1);
    admin.pipeline(["MULTI", "RPUSH {a}jobs job", "CLIENT PAUSE 600000 WRITE", "EXEC"].map(String::from));
    assert_eq!(admin.run("LLEN {a}jobs"), "1");
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(popper.receive(), "[{a}jobs, job]");
}

#[test]
fn a_paused_blocking_pop_is_dropped_when_its_client_leaves_the_gateway() {
    let cluster = Gateways::start(2, 2, "");
    // The first node has the slot, so one link is to the gateway's own node, and the other is not.
    let mut admin = cluster.nodes[0].client();
    admin.run("RPUSH {b}jobs job");
    admin.ok("CLIENT PAUSE 600000 WRITE");
    for gateway in 0..2 {
        let mut client = cluster.client(gateway);
        client.send("BLPOP {b}jobs 0");
        let is_relayed =
            |line: &str| line.contains("cmd=blpop") && !line.contains(&format!(":{} ", cluster.ports[0].number));
        wait_until("the node has the command", || admin.run("CLIENT LIST").lines().any(is_relayed));
        hang_up(client);
        wait_until("the link is closed", || !admin.run("CLIENT LIST").contains("cmd=blpop"));
    }
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(admin.run("LLEN {b}jobs"), "1");
}

#[test]
fn the_gateway_stops_retrying_a_write_once_its_client_has_left() {
    // With a node timeout of an hour, only the hang-up can end the retries.
    let cluster = Gateways::start(1, 1, "");
    let mut admin = cluster.nodes[0].client();
    admin.ok("CONFIG SET cluster-node-timeout 3600000");
    admin.ok("CLUSTER DELSLOTS 3300");
    let mut client = cluster.client(0);
    client.send("SET {b}k late");
    client.stream.shutdown(Shutdown::Write).unwrap();
    assert!(client.receive().starts_with("-CLUSTERDOWN"));
}
