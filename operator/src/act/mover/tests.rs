//! The mover against real nodes. Each has a loopback address of its own, since the operator knows only one port.

use std::net::Ipv4Addr;

use slotwise_protocol::{Slot, SlotRange};
use slotwise_testkit::{Client, Node, Program, wait_until};

use super::*;
use crate::connection::{Password, Passwords};
use crate::observation::Place;
use crate::observe::node::read_view;
use crate::ports::CLIENT_PORT;

const KEYS: usize = 200;

struct Shard {
    _process: Node,
    client: Client,
    target: Target,
}

fn start(program: Program) -> Shard {
    let ip = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
    let address = format!("--bind {ip} --port {CLIENT_PORT} --bind-source-addr {ip} --cluster-announce-ip {ip}");
    let options = "--cluster-enabled yes --cluster-node-timeout 30000 --requirepass secret --masterauth secret";
    let process = Node::start_program(program, &format!("{address} {options} --cluster-allow-replica-migration no"));
    let mut client = Client::over(std::net::TcpStream::connect((ip, CLIENT_PORT)).unwrap()).unwrap();
    client.ok("AUTH secret");
    let id = client.run("CLUSTER MYID").parse().unwrap();
    Shard { _process: process, client, target: Target { place: Place { shard: 0, ordinal: 0 }, id, ip: ip.into() } }
}

/// A source with every slot and some keys in slot 3300, and an empty target.
fn pair(target: Program) -> (Shard, Shard) {
    let (mut source, mut target) = (start(Program::Slotwise), start(target));
    source.client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
    source.client.ok("CLUSTER SET-CONFIG-EPOCH 1");
    source.client.ok(&format!("CLUSTER MEET {} {CLIENT_PORT}", target.target.ip));
    wait_until("the source knows the target", || {
        source.client.run("CLUSTER NODES").contains(target.target.id.as_str())
    });
    for shard in [&mut source, &mut target] {
        wait_until("the cluster is up", || shard.client.run("CLUSTER INFO").contains("cluster_state:ok"));
    }
    (0..KEYS).for_each(|number| source.client.ok(&format!("SET {{b}}{number} {number}")));
    (source, target)
}

fn passwords() -> Passwords {
    Passwords { current: Password::new(b"secret").unwrap(), former: Vec::new(), tls: None }
}

async fn run(source: &Shard, target: &Shard) -> Result<()> {
    let slots = [SlotRange::parse("3299-3301").unwrap(), SlotRange::parse("9").unwrap()].into_iter().collect();
    move_slots(&Nodes { passwords: &passwords() }, &source.target, &target.target, &slots).await
}

#[track_caller]
fn expect_moved(source: &mut Shard, target: &mut Shard, atomic_attempts: usize) {
    assert_eq!([source.client.run("DBSIZE"), target.client.run("DBSIZE")], ["0".into(), KEYS.to_string()]);
    assert_eq!(target.client.run("GET {b}7"), "7");
    assert!(source.client.run("GET {b}7").starts_with(&format!("-MOVED {}", Slot::of_key(b"b"))));
    assert_eq!(source.client.run("CLUSTER GETSLOTMIGRATIONS").matches("EXPORT").count(), atomic_attempts);
}

#[tokio::test]
async fn a_new_shard_gets_the_function_libraries_with_its_first_slots() {
    let (mut source, mut target) = pair(Program::Slotwise);
    let body = "redis.register_function('read', function(keys) return redis.call('get', keys[1]) end)";
    assert_eq!(source.client.run(&format!("FUNCTION LOAD \"#!lua name=mine\\n{body}\"")), "mine");
    run(&source, &target).await.unwrap();
    assert_eq!(target.client.run("FCALL read 1 {b}7"), "7");
}

#[tokio::test]
async fn a_move_outlives_its_operator_and_repeating_the_step_does_no_harm() {
    let (mut source, mut target) = pair(Program::Slotwise);
    let is_moving = async |ip| {
        read_view((ip, CLIENT_PORT).into(), &passwords(), [("port".into(), "1".into())].into()).await.unwrap().is_moving
    };
    // The target takes nothing until the first operator is gone.
    target.client.ok("CLIENT PAUSE 600000 WRITE");
    tokio::select! {
        outcome = run(&source, &target) => panic!("it ended: {outcome:?}"),
        () = async { while !is_moving(target.target.ip).await {} } => {}
    }
    assert!(is_moving(source.target.ip).await);
    target.client.ok("CLIENT UNPAUSE");
    for _ in 0..2 {
        run(&source, &target).await.unwrap();
    }
    wait_until("the source knows", || source.client.run("DBSIZE") == "0");
    expect_moved(&mut source, &mut target, 1);
    assert!(!is_moving(source.target.ip).await);
}

#[tokio::test]
async fn a_refused_move_gives_the_reason_and_can_be_tried_again() {
    let (mut source, mut target) = pair(Program::Slotwise);
    target.client.ok("CONFIG SET maxmemory 1");
    let reason = run(&source, &target).await.unwrap_err().to_string();
    assert!(reason.contains("Ran out of memory"), "{reason}");
    assert_eq!(source.client.run("DBSIZE"), KEYS.to_string());
    target.client.ok("CONFIG SET maxmemory 0");
    run(&source, &target).await.unwrap();
    expect_moved(&mut source, &mut target, 2);
}

#[tokio::test]
async fn a_half_moved_slot_is_finished_key_by_key() {
    let (mut source, mut target) = pair(Program::Slotwise);
    target.client.ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", source.target.id));
    source.client.ok(&format!("CLUSTER SETSLOT 3300 MIGRATING {}", target.target.id));
    source.client.ok(&format!("MIGRATE {} {CLIENT_PORT} {{b}}7 0 30000 AUTH secret", target.target.ip));
    run(&source, &target).await.unwrap();
    expect_moved(&mut source, &mut target, 0);
}

#[tokio::test]
async fn a_redis_target_gets_its_slots_key_by_key() {
    let (mut source, mut target) = pair(Program::Redis);
    run(&source, &target).await.unwrap();
    expect_moved(&mut source, &mut target, 0);
}

fn load(shard: &mut Shard, name: &str, version: u32) {
    let code = format!("#!lua name={name}\\nredis.register_function('{name}', function() return {version} end)");
    assert_eq!(shard.client.run(&format!("FUNCTION LOAD REPLACE \"{code}\"")), name);
}

fn versions<const N: usize>(shard: &mut Shard, names: [&str; N]) -> [String; N] {
    names.map(|name| shard.client.run(&format!("FCALL {name} 0")).replace("-ERR Function not found", "none"))
}

#[tokio::test]
async fn a_target_that_cannot_take_libraries_from_its_source_gets_them_from_the_operator() {
    let (mut source, mut target) = pair(Program::Redis);
    load(&mut source, "current", 2);
    load(&mut target, "current", 1);
    load(&mut target, "left_over", 1);
    run(&source, &target).await.unwrap();
    assert_eq!(versions(&mut target, ["current", "left_over"]), ["2", "none"]);

    // Now the target has slots, so its libraries are its own.
    load(&mut source, "only_source", 1);
    load(&mut target, "only_target", 1);
    let more = [SlotRange::parse("10").unwrap()].into_iter().collect();
    move_slots(&Nodes { passwords: &passwords() }, &source.target, &target.target, &more).await.unwrap();
    assert_eq!(versions(&mut target, ["only_source", "only_target"]), ["1", "1"]);
}

#[tokio::test]
async fn the_operator_carries_the_changes_that_are_made_during_a_move() {
    let (mut source, mut target) = pair(Program::Slotwise);
    for name in ["replaced", "deleted", "deleted_on_target"] {
        load(&mut source, name, 1);
    }
    let (from, to) = (source.target, target.target);
    let moving = async {
        load(&mut source, "replaced", 2);
        load(&mut source, "added", 1);
        source.client.ok("FUNCTION DELETE deleted");
        target.client.ok("FUNCTION DELETE deleted_on_target");
        Ok(())
    };
    libraries::carry(&Nodes { passwords: &passwords() }, &from, &to, moving).await.unwrap();
    assert_eq!(
        versions(&mut target, ["replaced", "added", "deleted", "deleted_on_target"]),
        ["2", "1", "none", "none"]
    );
}
