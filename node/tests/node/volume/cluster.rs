//! One node's volume is no trouble to the rest of its cluster.

use std::io::Write;

use slotwise_testkit::cluster::{await_primary, cluster_info, form, id};

use super::full::{fill, restart_with_no_room};
use super::*;
use crate::cluster::moves::{order, outcome};

/// The slot of the keys, which the first of two shards has.
const SLOT: &str = "3300 3300";

fn options() -> String {
    format!("{AOF} --cluster-enabled yes --cluster-allow-replica-migration no")
}

#[test]
fn nodes_conf_is_saved_on_a_full_volume() {
    for file_system in [FileSystem::Tmpfs, FileSystem::Ext4] {
        let Some(node) = start_on(file_system, 24 * MB, &options()) else { continue };
        let mut nodes = form(vec![node, Node::start(&options())], 2);
        set(&nodes[0], 0..KEYS_A_MB);
        fill(&nodes[0]);
        for _ in 0..20 {
            volume(&nodes[0]).fill();
            nodes[0].client().ok("CLUSTER SAVECONFIG");
        }
        nodes[0].kill();
        volume(&nodes[0]).fill();
        nodes[0].launch();
        wait_until("it serves", || nodes[0].run("DEL {b}0") == "1");
        wait_until("the other shard serves", || nodes[1].run("SET a 1") == "OK");
    }
}

#[test]
fn a_shard_whose_volumes_have_no_room_and_no_reserve_heals_by_a_failover() {
    let Some(primary) = start_on(FileSystem::Tmpfs, 16 * MB, &options()) else { return };
    let mut nodes = form(vec![primary, start_on(FileSystem::Tmpfs, 16 * MB, &options()).unwrap()], 1);
    for _ in 0..4 {
        set(&nodes[0], 0..KEYS_A_MB);
    }
    await_caught_up(&nodes[1], &nodes[0]);
    let first_id = id(&nodes[0]);
    nodes[1].kill();
    nodes.iter_mut().for_each(restart_with_no_room);
    assert_eq!(id(&nodes[0]), first_id);
    wait_until("it serves reads", || nodes[0].run("EXISTS {b}0") == "1");

    wait_until("the follower has room", || info(&nodes[1], "volume_state") != "full");
    await_caught_up(&nodes[1], &nodes[0]);
    wait_until("the follower takes over", || nodes[1].run("CLUSTER FAILOVER") == "OK");
    await_primary(&nodes[1]);
    await_writes(&nodes[1]);
    wait_until("the first has room", || info(&nodes[0], "volume_state") != "full");
    await_caught_up(&nodes[0], &nodes[1]);
    assert_eq!(keys(&nodes[0]), KEYS_A_MB + 1);
}

#[test]
fn a_restore_that_does_not_fit_fails_before_the_volume_is_full() {
    let Some(node) = start_on(FileSystem::Tmpfs, 8 * MB, &options()) else { return };
    let nodes = form(vec![node], 1);
    let source = Node::start("--rdbcompression no");
    set(&source, 0..9 * KEYS_A_MB);
    source.client().ok("SAVE");
    let file = std::fs::read(source.dir().join("dump.rdb")).unwrap();
    let mut client = nodes[0].client();
    client.ok(&format!("CLUSTER IMPORTRDB {}", file.len()));
    client.stream.write_all(&file).unwrap();
    let reply = client.receive();
    assert!(reply.starts_with("-ERR") && reply.contains("more than the volume can rewrite"), "{reply}");
    nodes[0].client().ok("FLUSHALL");
    await_writes(&nodes[0]);
    assert!(!nodes[0].log().contains("No space left"));
}

#[test]
fn a_move_that_does_not_fit_the_target_fails_before_its_volume_is_full() {
    let Some(target) = start_on(FileSystem::Tmpfs, 8 * MB, &options()) else { return };
    let nodes = form(vec![Node::start(&options()), target], 2);
    let [source, target] = &nodes[..] else { unreachable!() };
    target.client().ok("SET a 1");
    set(source, 0..9 * KEYS_A_MB);
    order(source, target, SLOT);
    let outcome = outcome(source);
    assert!(outcome.starts_with("failed") && outcome.contains("volume"), "{outcome}");

    wait_until("the target takes writes", || target.run("SET a 2") == "OK");
    wait_until("the target has dropped what arrived", || keys(target) == 1);
    assert_eq!(keys(source), 9 * KEYS_A_MB);
    assert_eq!(cluster_info(source, "cluster_state"), "ok");
    assert!(!target.log().contains("No space left"));
}
