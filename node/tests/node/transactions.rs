//! `MULTI`, `EXEC` and `WATCH`.

use slotwise_testkit::{Client, Node, wait_until};

fn transact(client: &mut Client, lines: &[&str]) -> String {
    let lines = ["MULTI"].iter().chain(lines).chain(&["EXEC"]);
    client.pipeline(lines.map(|line| line.to_string())).pop().unwrap()
}

#[test]
fn a_failed_command_does_not_stop_the_rest_but_a_refused_one_stops_all() {
    let node = Node::start("");
    let mut client = node.client();
    let reply = transact(&mut client, &["SET a x", "INCR a", "SELECT 1", "SET b y"]);
    assert_eq!(reply, "[OK, -ERR value is not an integer or out of range, OK, OK]");
    let reply = transact(&mut client, &["SET b z", "GET"]);
    assert_eq!(reply, "-EXECABORT Transaction discarded because of previous errors.");
    assert_eq!(client.run("GET b"), "y");
}

#[test]
fn any_change_to_a_watched_key_stops_the_transaction() {
    let node = Node::start("");
    let (mut client, mut other) = (node.client(), node.client());
    for (change, reply) in [("SET k 1", "nil"), ("FLUSHALL", "nil"), ("SWAPDB 0 1", "nil"), ("SET other 1", "[PONG]")] {
        client.ok("SET k 1");
        client.ok("WATCH k absent");
        other.ok(change);
        assert_eq!(transact(&mut client, &["PING"]), reply, "{change}");
    }
}

#[test]
fn a_watched_key_that_expires_stops_the_transaction() {
    let node = Node::start("");
    let mut client = node.client();
    wait_until("the key is watched while it lives", || {
        client.pipeline(["UNWATCH", "SET k v PX 200", "WATCH k", "EXISTS k"].map(String::from))[3] == "1"
    });
    wait_until("the key has expired", || node.run("DBSIZE") == "0");
    assert_eq!(transact(&mut client, &["PING"]), "nil");
}
