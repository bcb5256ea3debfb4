//! Function libraries follow the slots.

use slotwise_testkit::{Client, Port, accept};

use super::atomicity::{hold, send_paused, stream};
use super::*;

/// The command that loads a library with one function of the same name, which returns the version.
fn loading(name: &str, version: u32) -> String {
    format!(
        "FUNCTION LOAD REPLACE \"#!lua name={name}\\nredis.register_function('{name}', function() return {version} end)\""
    )
}

fn load(node: &Node, name: &str, version: u32) {
    assert_eq!(node.run(&loading(name, version)), name);
}

fn versions<const N: usize>(node: &Node, names: [&str; N]) -> [String; N] {
    names.map(|name| node.run(&format!("FCALL {name} 0")).replace("-ERR Function not found", "none"))
}

/// The first node has every slot, and the others are primaries with none.
fn before_scale_out(nodes: Vec<Node>) -> Vec<Node> {
    deal_slots(&nodes, 1);
    nodes[1..].iter().for_each(|node| meet(&nodes[0], node));
    settle(&nodes);
    nodes
}

#[test]
fn a_new_shard_and_its_follower_get_the_libraries_as_they_are_at_the_switch() {
    let nodes = before_scale_out(vec![ours(""), ours(""), ours("")]);
    let [source, target, follower] = [&nodes[0], &nodes[1], &nodes[2]];
    follower.client().ok(&format!("CLUSTER REPLICATE {}", id(target)));
    settle(&nodes);
    for name in ["replaced", "deleted", "stale", "left_over"] {
        load(target, name, 1);
    }
    for (name, version) in [("replaced", 1), ("deleted", 1), ("stale", 2)] {
        load(source, name, version);
    }
    stream(source, target);
    load(source, "replaced", 2);
    load(source, "added", 1);
    source.client().ok("FUNCTION DELETE deleted");
    target.client().ok("CLIENT UNPAUSE");
    assert_eq!(outcome(source), "success");
    assert_eq!(
        versions(target, ["replaced", "added", "deleted", "stale", "left_over"]),
        ["2", "1", "none", "2", "none"]
    );
    assert_eq!(follower.run("FUNCTION LIST WITHCODE"), source.run("FUNCTION LIST WITHCODE"));
}

#[test]
fn a_drained_shards_libraries_are_added_to_those_of_the_target() {
    let nodes = primaries(2, STAY);
    let [source, target] = [&nodes[0], &nodes[1]];
    load(source, "only_source", 1);
    load(source, "both", 1);
    load(target, "both", 2);
    load(target, "only_target", 1);
    move_slots(source, target, "0 8191");
    assert_eq!(versions(target, ["only_source", "both", "only_target"]), ["1", "2", "1"]);
}

#[test]
fn a_change_that_has_reached_only_the_target_is_not_undone() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    for name in ["replaced", "deleted"] {
        load(source, name, 1);
        load(target, name, 1);
    }
    stream(source, target);
    let changes = ["MULTI", &loading("replaced", 2), "FUNCTION DELETE deleted", "EXEC"].map(String::from);
    // The frozen source cannot end the move before the changes are made.
    source.freeze();
    target.client().ok("CLIENT UNPAUSE");
    assert_eq!(target.client().pipeline(changes)[3], "[replaced, OK]");
    source.thaw();
    assert_eq!(outcome(source), "success");
    assert_eq!(versions(target, ["replaced", "deleted"]), ["2", "none"]);
}

#[test]
fn libraries_that_cannot_stand_side_by_side_fail_the_move() {
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    load(source, "shared", 1);
    assert_eq!(target.run(&loading("shared", 2).replace("name=shared", "name=other")), "other");
    order(source, target, "3300 3300");
    let expected =
        "failed The target refuses: The function libraries do not load there: ERR Function shared already exists";
    assert_eq!(outcome(source), expected);
    assert_eq!([versions(source, ["shared"]), versions(target, ["shared"])], [["1"], ["2"]]);
}

#[test]
fn a_change_of_libraries_waits_for_the_switch() {
    let nodes = primaries(2, "");
    hold(&nodes[0], &nodes[1]);
    let mut client = send_paused(&nodes[0], &loading("late", 1));
    set_deaf(&nodes[1], false);
    assert_eq!(client.receive(), "late");
}

#[test]
fn what_the_gateway_changes_during_the_switch_reaches_a_shard_that_had_no_slots() {
    let port = Port::reserve();
    let nodes = before_scale_out(vec![ours(""), ours(""), ours(&format!("--gateway-port {}", port.number))]);
    let [source, target] = [&nodes[0], &nodes[1]];
    load(source, "replaced", 1);
    load(source, "deleted", 1);
    source.client().ok("SET {b}flushed v");
    hold(source, target);
    let changes =
        [(loading("replaced", 2), "replaced"), ("FUNCTION DELETE deleted".into(), "OK"), ("FLUSHALL".into(), "OK")];
    let mut clients = Vec::new();
    for (at, (line, _)) in changes.iter().enumerate() {
        let mut client = Client::connect(port.number).unwrap();
        client.run(&format!("HELLO {}", 2 + at % 2));
        let id = client.run("CLIENT ID");
        client.send(line);
        wait_until("the gateway has sent it", || {
            !nodes[2].run(&format!("CLIENT LIST ID {id}")).contains("cmd=client|id")
        });
        clients.push(client);
    }
    set_deaf(target, false);
    for (client, (_, expected)) in clients.iter_mut().zip(changes) {
        assert_eq!(client.receive(), expected);
    }
    assert_eq!(outcome(source), "success");
    assert_eq!(versions(target, ["replaced", "deleted"]), ["2", "none"]);
    assert_eq!(target.run("DBSIZE"), "0");
}

#[test]
fn a_target_that_does_not_know_the_option_is_offered_the_move_without_libraries() {
    // The target announces the port of a listener that answers as version 0.1.0 does.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let nodes = primaries(2, "");
    let [source, target] = [&nodes[0], &nodes[1]];
    target.client().ok(&format!("CONFIG SET cluster-announce-port {port}"));
    wait_until("the source knows the port", || line_about(source, &id(target)).unwrap().port == port);
    load(source, "library", 1);
    order(source, target, "3300 3300");

    let mut link = Client::over(accept(&listener)).unwrap();
    let mut answer = |reply: &str| {
        let request = link.receive();
        std::io::Write::write_all(&mut link.stream, format!("{reply}\r\n").as_bytes()).unwrap();
        request
    };
    let first_offer = answer("-ERR wrong number of arguments for 'cluster|importslots' command");
    assert_eq!(first_offer, answer("+OK").replace(']', ", LIBRARIES]"));
    let last = (0..20).map(|_| answer("+OK")).find(|request| request != "[CHECKPOINT]");
    assert_eq!(last.as_deref(), Some("[END]"));
}
