//! Files, full syncs, restores and slot moves hold a large value once, evict nothing, and fail if they do not fit.

use std::io::Write;

use slotwise_testkit::cluster::{form, id};
use slotwise_testkit::{MemoryCgroup, Node, Program, render, wait_until};

use super::rig::*;

/// Scripts that each make the key `k` about 40 MB large. `e` is an element of 4 kB.
const LARGE_VALUES: [&str; 6] = [
    "redis.call('HSET', 'k', i, e)",
    "redis.call('SADD', 'k', e)",
    "redis.call('ZADD', 'k', i, e)",
    "redis.call('RPUSH', 'k', e)",
    "redis.call('APPEND', 'k', e)",
    "redis.call('XADD', 'k', i .. '-1', 'f', e)",
];

fn make_large(node: &Node, add: &str) {
    let script = format!("for i = 1, 10000 do local e = i .. string.rep('x', 3990) {add} end");
    assert_eq!(render(&node.client().call(&["EVAL", &script, "1", "k"]).unwrap()), "nil");
}

fn saved(node: &Node) -> Vec<u8> {
    node.client().ok("SAVE");
    std::fs::read(node.dir().join("dump.rdb")).unwrap()
}

fn import(node: &Node, data: &[u8]) -> String {
    let mut client = node.client();
    client.ok(&format!("CLUSTER IMPORTRDB {}", data.len()));
    client.stream.write_all(data).unwrap();
    client.receive()
}

fn one_shard(options: &str) -> Option<Node> {
    form(vec![contained(&format!("--cluster-enabled yes {options}"))?], 1).pop()
}

#[test]
fn a_large_key_of_each_type_is_synced_beside_old_data_and_restored() {
    let debug = "--enable-debug-command yes";
    let primary = Node::start(&format!("{debug} --repl-diskless-sync-delay 0"));
    let (Some(follower), Some(restored)) = (contained(debug), one_shard(debug)) else { return };
    fill(&mut follower.client(), "old", 50);
    for add in LARGE_VALUES {
        primary.run("FLUSHALL");
        make_large(&primary, add);
        primary.run("PEXPIREAT k 5000000000000");
        if add.contains("XADD") {
            let groups = ["XGROUP CREATE k g 0", "XREADGROUP GROUP g c COUNT 3 STREAMS k >", "XDEL k 2-1"];
            primary.client().pipeline(groups.map(String::from));
        }
        let digest = primary.run("DEBUG DIGEST");

        follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        await_follower(&primary, &follower);
        assert_eq!(follower.run("DEBUG DIGEST"), digest, "{add}");
        follower.client().ok("REPLICAOF NO ONE");

        restored.run("FLUSHALL");
        assert_eq!(import(&restored, &saved(&primary)), "1", "{add}");
        assert_eq!(restored.run("DEBUG DIGEST"), digest, "{add}");
        assert_eq!(restored.run("XPENDING k g"), primary.run("XPENDING k g"), "{add}");
    }
    assert_unharmed(&follower);
    assert_unharmed(&restored);
}

#[test]
fn a_long_string_that_redis_has_compressed_loads() {
    let redis = Node::start_program(Program::Redis, "");
    let value: Vec<u8> = (0..3000).flat_map(|seed| noise(seed, 100).repeat(1 + seed as usize % 40)).collect();
    set(&mut redis.client(), "k", &value);
    let data = saved(&redis);
    assert!(data.len() < value.len() / 4);
    let Some(node) = one_shard("") else { return };
    assert_eq!(import(&node, &data), "1");
    let mut client = node.client();
    client.send("GET k");
    expect_bulk(&mut client, &value);
}

#[test]
fn a_follower_keeps_its_data_if_its_primarys_does_not_fit() {
    let Some(follower) = contained("") else { return };
    let keys = fill(&mut follower.client(), "old", 30);
    let primary = Node::start("--repl-diskless-sync-delay 0 --rdbcompression no");
    fill(&mut primary.client(), "new", 100);
    follower.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("it says why", || follower.log().contains("the data does not fit the memory limit of 100663296 bytes"));
    assert_eq!(follower.run("DBSIZE"), keys.to_string());
}

#[test]
fn a_node_whose_files_do_not_fit_says_so_and_leaves_them_whole() {
    for options in ["--appendonly yes --auto-aof-rewrite-percentage 0", "--save '3600 1' --rdbcompression no"] {
        let mut node = Node::start(options);
        let keys = fill(&mut node.client(), "k", 50);
        node.terminate();
        let Some(cgroup) = MemoryCgroup::create(48 << 20) else { return };
        node.cgroup = Some(cgroup);
        assert_eq!(node.try_launch().unwrap_err().code(), Some(1));
        assert!(node.log().lines().last().unwrap().contains("the data does not fit the memory limit"));
        node.cgroup.as_ref().unwrap().set_limit(LIMIT);
        node.launch();
        assert_eq!(node.run("DBSIZE"), keys.to_string());
    }
}

#[test]
fn the_backup_of_a_full_node_restores_into_an_equal_one_and_a_larger_one_fails() {
    for policy in ["allkeys-lru", "noeviction"] {
        let options = format!("--maxmemory 16mb --maxmemory-policy {policy}");
        let (Some(full), Some(fresh)) = (one_shard(&options), one_shard(&options)) else { return };
        let value = "v".repeat(1000);
        for step in 0..20 {
            full.client().pipeline((0..1000).map(|key| format!("SET k{step}:{key} {value}")));
        }
        let data = saved(&full);
        assert_eq!(import(&fresh, &data), full.run("DBSIZE"));
        assert_eq!((fresh.run("DBSIZE"), number(&fresh, "evicted_keys")), (full.run("DBSIZE"), 0));

        fresh.client().pipeline(["FLUSHALL", "CONFIG SET maxmemory 12mb"].map(String::from));
        assert!(import(&fresh, &data).contains("Ran out of memory (OOM) during a restore"));
    }
}

#[test]
fn a_move_that_does_not_fit_evicts_nothing() {
    let options = "--cluster-enabled yes --maxmemory 24mb --maxmemory-policy allkeys-lru";
    let nodes = form(vec![Node::start(options), Node::start(options)], 2);
    let keys = [fill(&mut nodes[0].client(), "{b}", 15), fill(&mut nodes[1].client(), "{a}", 15)];
    nodes[1].client().ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 15495 15495 NODE {}", id(&nodes[0])));
    wait_until("the move has failed", || nodes[1].run("CLUSTER GETSLOTMIGRATIONS").contains("Ran out of memory"));
    wait_until("its keys are gone", || nodes[0].run("CLUSTER COUNTKEYSINSLOT 15495") == "0");
    for (node, keys) in nodes.iter().zip(keys) {
        assert_eq!((node.run("DBSIZE"), number(node, "evicted_keys")), (keys.to_string(), 0));
    }
}

#[test]
fn a_large_write_that_either_end_of_a_move_cannot_hold_fails_the_move_and_no_node() {
    // The source has room for the value once. A target that is as full has no room for it.
    for (fills, key, megabytes) in [([4, 0], "{b}large", 48), ([0, 52], "{f}large", 34)] {
        let start = || contained("--cluster-enabled yes");
        let (Some(source), Some(target)) = (start(), start()) else { return };
        let nodes = form(vec![source, target], 2);
        let mut client = nodes[0].client();
        let keys = fill(&mut client, "{f}", 6) + fill(&mut client, "{b}", fills[0]);
        fill(&mut nodes[1].client(), "{a}", fills[1]);
        nodes[1].client().ok("CLIENT PAUSE 600000 WRITE");
        client.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3168 3168 NODE {}", id(&nodes[1])));
        wait_until("the snapshot has begun", || number(&nodes[0], "repl_backlog_active") == 1);
        set(&mut client, key, &noise(0, megabytes * MB));
        nodes[1].client().ok("CLIENT UNPAUSE");
        let migrations = || nodes[0].run("CLUSTER GETSLOTMIGRATIONS");
        wait_until("the move has failed", || migrations().contains("OOM a write during the move needs"));
        assert_eq!(nodes[0].run("DBSIZE"), (keys + 1).to_string());
        nodes.iter().for_each(|node| assert_eq!(node.cgroup.as_ref().unwrap().kills(), 0));
    }
}

#[test]
fn what_a_node_has_accepted_loads_again_and_reaches_its_follower_under_the_same_limit() {
    let options = "--appendonly yes --auto-aof-rewrite-percentage 0 --repl-diskless-sync-delay 0";
    let Some(mut primary) = contained(options) else { return };
    let Some(follower) = contained(&format!("{options} --replicaof 127.0.0.1 {}", primary.port())) else { return };
    let mut client = primary.client();
    let keys = fill(&mut client, "k", 25);
    await_follower(&primary, &follower);
    for seed in 0..2 {
        set(&mut client, "large", &noise(seed, 22 * MB));
        await_follower(&primary, &follower);
    }
    client.ok("MULTI");
    (0..14).for_each(|key| drop(client.call(&[b"SET", key.to_string().as_bytes(), &noise(key, MB)]).unwrap()));
    assert!(client.run("EXEC").starts_with("[OK, OK"));
    let overwrite =
        "local v = string.rep('x', 10000) for i = 1, 10000 do redis.call('SET', 'v', v) redis.call('INCR', 'n') end";
    assert!(render(&client.call(&["EVAL", overwrite, "0"]).unwrap()).starts_with("-OOM the next write"));
    let count = client.run("GET n");
    await_follower(&primary, &follower);

    primary.terminate();
    primary.launch();
    for node in [&primary, &follower] {
        assert_eq!((node.run("DBSIZE"), node.run("GET n")), ((keys + 17).to_string(), count.clone()));
        assert_eq!(node.cgroup.as_ref().unwrap().kills(), 0);
    }
}

#[test]
fn a_long_transaction_with_no_end_is_cut_off_whole() {
    let mut node = Node::start("--appendonly yes");
    let (mut client, value) = (node.client(), "v".repeat(100_000));
    for tag in ["first", "second"] {
        let sets = (0..20).map(|key| format!("SET {tag}{key} {value}"));
        client.pipeline(["MULTI".into()].into_iter().chain(sets).chain(["EXEC".into()]));
    }
    node.kill();
    let path = node.dir().join("appendonlydir/appendonly.aof.1.incr.aof");
    let file = std::fs::File::options().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() - 300_000).unwrap();
    node.launch();
    assert_eq!([node.run("DBSIZE"), node.run("EXISTS first19 second0")], ["20", "1"]);
}
