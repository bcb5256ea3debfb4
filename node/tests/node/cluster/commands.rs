//! The `CLUSTER` subcommands, and nodes.conf.

use std::fs;

use slotwise_testkit::{Node, Program, wait_until};

use super::harness::*;

#[test]
fn one_node_answers_as_redis_does() {
    let [ours, redis] = [Program::Slotwise, Program::Redis].map(|program| start(program, ""));
    let script = "ADDSLOTS 16384; ADDSLOTS 1 1; ADDSLOTS 1 2; ADDSLOTS 2; ADDSLOTSRANGE 9 5; ADDSLOTSRANGE 5 9 10; \
        ADDSLOTSRANGE 5 9 8 12; ADDSLOTSRANGE 5 9; DELSLOTS 3; DELSLOTSRANGE 5 6; SETSLOT 3 MIGRATING nobody; \
        SETSLOT 1 MIGRATING nobody; SETSLOT 1 IMPORTING nobody; SETSLOT 1 NODE nobody; SETSLOT 1 STABLE; \
        SETSLOT 1 SIDEWAYS; SETSLOT x STABLE; KEYSLOT {a}b; COUNTKEYSINSLOT 16384; COUNTKEYSINSLOT x; COUNTKEYSINSLOT 1; \
        GETKEYSINSLOT 1 -1; GETKEYSINSLOT 1 5; FORGET nobody; FORGET ME; REPLICATE nobody; REPLICATE ME; REPLICAS ME; \
        SLAVES nobody; COUNT-FAILURE-REPORTS ME; FAILOVER; FAILOVER NOW; MEET nowhere 1; MEET 127.0.0.1 70000; \
        SET-CONFIG-EPOCH -1; SET-CONFIG-EPOCH 4; SET-CONFIG-EPOCH 5; BUMPEPOCH; SAVECONFIG; LINKS; FLUSHSLOTS; SLOTS; \
        RESET GENTLY; RESET HARD; BUMPEPOCH; NOSUCH; MYID x";
    for line in script.split("; ") {
        let answer = |node: &Node| node.run(&format!("CLUSTER {}", line.replace(" ME", &format!(" {}", id(node)))));
        assert_eq!(answer(&ours), answer(&redis), "CLUSTER {line}");
    }
    assert_eq!(Node::start("").run("CLUSTER INFO"), "-ERR This instance has cluster support disabled");
}

#[test]
fn slots_and_shards_describe_the_cluster() {
    let nodes = primaries(2, "");
    let server = |node: &Node| format!("[127.0.0.1, {}, {}, []]", node.port(), id(node));
    let slots = format!("[[0, 8191, {}], [8192, 16383, {}]]", server(&nodes[0]), server(&nodes[1]));
    wait_until("both know their own address", || nodes.iter().all(|node| node.run("CLUSTER SLOTS") == slots));
    let shard =
        format!("[slots, [8192, 16383], nodes, [[id, {}, port, {}, ip, 127.0.0.1,", id(&nodes[1]), nodes[1].port());
    assert!(nodes[0].run("CLUSTER SHARDS").contains(&shard));
    assert_eq!(nodes[0].run("CLUSTER LINKS").matches(&id(&nodes[1])).count(), 2);

    let key = key_in(7);
    let replies = nodes[0].client().pipeline([
        "MULTI".into(),
        format!("SET {key} 1"),
        "CLUSTER GETKEYSINSLOT 7 10".into(),
        "CLUSTER DELSLOTS 7".into(),
        "CLUSTER ADDSLOTS 7".into(),
        "EXEC".into(),
    ]);
    assert_eq!(replies[5], format!("[OK, [{key}], OK, OK]"));
}

#[test]
fn a_node_restarts_with_its_id_slots_and_open_moves() {
    let mut nodes = primaries(2, "");
    nodes[0].client().ok(&format!("CLUSTER SETSLOT 5 MIGRATING {}", id(&nodes[1])));
    let before = own_line(&nodes[0]);
    nodes[0].kill();
    nodes[0].launch();
    settle(&nodes);
    let after = own_line(&nodes[0]);
    assert_eq!((after.id, after.slots, after.migrating), (before.id, before.slots, before.migrating));
}

#[test]
fn redis_valkey_and_we_start_from_each_others_file() {
    let mut nodes = primaries(2, "");
    let before = own_line(&nodes[0]);
    for program in [Program::Valkey, Program::Slotwise, Program::Redis, Program::Slotwise] {
        nodes[0].client().ok("CLUSTER SAVECONFIG");
        nodes[0].kill();
        nodes[0].program = program;
        nodes[0].launch();
        settle(&nodes);
        let after = own_line(&nodes[0]);
        assert_eq!((after.id, &after.slots), (before.id, &before.slots));
    }
}

#[test]
fn a_damaged_or_busy_file_stops_the_start_and_is_kept() {
    let mut node = ours("");
    let path = node.dir().join("nodes.conf");
    let mut second = Node::prepare(Program::Slotwise, &format!("--cluster-enabled yes --dir {}", node.dir().display()));
    assert!(second.try_launch().is_err());
    assert!(second.log().contains("in use by another node"));

    node.kill();
    let damaged = fs::read_to_string(&path).unwrap().replace("connected", "connected 99999");
    fs::write(&path, &damaged).unwrap();
    assert!(node.try_launch().is_err());
    assert!(node.log().contains("nodes.conf is damaged: line 1: invalid slot \"99999\""), "{}", node.log());
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_change_that_cannot_be_saved_is_told_to_nobody_until_it_is() {
    let nodes = primaries(2, "");
    let (mut client, epoch) = (nodes[0].client(), own_line(&nodes[0]).config_epoch);
    let obstacle = nodes[0].dir().join("nodes.conf.tmp");
    wait_until("no save is under way", || fs::create_dir(&obstacle).is_ok());
    assert!(client.run("CLUSTER BUMPEPOCH").starts_with("-ERR error saving the cluster node config"));
    client.ok("SET b 1");
    assert!(client.run("CLUSTER DELSLOTS 1").ends_with("Nothing was changed"));
    let seen = || line_about(&nodes[1], &id(&nodes[0])).unwrap();
    assert_eq!(seen().config_epoch, epoch);

    fs::remove_dir(&obstacle).unwrap();
    wait_until("the peer knows the new epoch", || seen().config_epoch > epoch);
}

#[test]
fn a_slow_command_does_not_look_like_a_dead_node() {
    let nodes = primaries(3, "--cluster-node-timeout 3000");
    let sleeper = id(&nodes[0]);
    let mut client = nodes[0].client();
    client.send("DEBUG SLEEP 600");
    let first = line_about(&nodes[1], &sleeper).unwrap().pong_received;
    wait_until("it has answered pings for more than the node timeout", || {
        line_about(&nodes[1], &sleeper).unwrap().pong_received > first + 4000
    });
    expect_silence(&client);
}
