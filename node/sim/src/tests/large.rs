//! Large clusters. The largest has 1,000 nodes in a soak, and otherwise 100.
//!
//! That one starts from files, since every step of forming rewrites each node's. And it is judged by routing tables,
//! since comparing a million lines of `CLUSTER NODES` would take longer than the history.

use std::fmt::Write;

use slotwise_cluster::{Millis, Route, Settings};
use slotwise_protocol::Slot;

use crate::data::busy_slots;
use crate::network::Host;
use crate::script::settings;
use crate::seeds::is_soak;
use crate::world::{START, World};

/// Links open over this long at the start, so that their first heartbeats are not all in memory at once.
const OPENING: Millis = 1000;
const CONVERGENCE: Millis = 10_000;

fn first_slot(shard: usize, shards: usize) -> usize {
    shard * Slot::COUNT / shards
}

/// Host `n` is the primary of shard `n`, and `shards + n` its follower.
fn from_files(seed: u64, shards: usize) -> World {
    let mut world = World::new(seed);
    for _ in 0..2 * shards {
        let host = world.add_machine(Settings { node_timeout: 15_000, ..settings() });
        world.kill(host, false);
    }
    for owner in 0..2 * shards {
        let mut file = String::new();
        for (host, machine) in world.machines.iter().enumerate() {
            let (shard, myself) = (host % shards, if host == owner { "myself," } else { "" });
            let (head, epoch) = (world.machines[shard].id, shard + 1);
            write!(file, "{} {}:6379@16379,,shard-id={head} {myself}", machine.id, machine.ip).unwrap();
            let (first, end) = (first_slot(shard, shards), first_slot(shard + 1, shards));
            if host == shard {
                writeln!(file, "master - 0 0 {epoch} connected {first}-{}", end - 1).unwrap();
            } else {
                writeln!(file, "slave {head} 0 0 0 connected").unwrap();
            }
        }
        world.machines[owner].nodes_conf = file + &format!("vars currentEpoch {shards} lastVoteEpoch 0\n");
    }
    let jitter = std::mem::replace(&mut world.network.jitter, OPENING);
    (0..2 * shards).for_each(|host| world.start(host));
    world.network.jitter = jitter;
    world
}

/// Whether every node is up and has its primary's log, each shard has one server, and all route to it.
fn agrees(world: &World, shards: usize) -> bool {
    let is_sound = |host: Host| {
        let Some(process) = world.machines[host].running() else { return false };
        let mate = &world.machines[(host + shards) % (2 * shards)];
        let copied = world.machines[host].is_ready() && world.machines[host].log.is_copy_of(&mate.log);
        process.view.is_up() && (process.primary().is_none() || copied)
    };
    let is_agreed = |slot: Slot| {
        let [server] = world.servers(slot)[..] else { return false };
        let owner = world.machines[server].id;
        world.machines.iter().all(|machine| match machine.running().unwrap().view.route(slot) {
            Route::Primary(endpoint) | Route::Other(endpoint) => endpoint.id == owner,
            route => route == Route::Mine && machine.id == owner,
        })
    };
    let samples = (0..shards).filter_map(|shard| Slot::new(first_slot(shard, shards)));
    (0..2 * shards).all(is_sound) && samples.chain(busy_slots()).all(is_agreed)
}

#[track_caller]
fn converge(world: &mut World, shards: usize) {
    let deadline = world.now + CONVERGENCE;
    while !agrees(world, shards) {
        assert!(world.now < deadline, "no convergence");
        world.run(100);
    }
}

#[test]
fn a_very_large_cluster_survives_crashes_handovers_and_a_slot_move() {
    let seed = std::env::var("SLOTWISE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let shards = if is_soak() { 500 } else { 50 };
    let mut world = from_files(seed, shards);
    converge(&mut world, shards);
    // A node saves as it starts, and not again for each peer that confirms what its file says.
    assert!(world.checks.saves <= 5 * 2 * shards, "{} saves", world.checks.saves);
    world.work(500);
    converge(&mut world, shards);
    let copied = world.data();
    assert!(copied.len() >= 50);

    let mut busy: Vec<_> = busy_slots().map(|slot| (slot, world.servers(slot)[0])).collect();
    world.rng.shuffle(&mut busy);
    let (crashed, rest) = busy.split_at(5);
    crashed.iter().for_each(|(_, primary)| world.kill(*primary, false));
    for (slot, primary) in crashed {
        assert!(world.time_until_served(primary + shards, *slot) < 1000);
        world.damage_files(*primary, 0);
        world.start(*primary);
    }
    converge(&mut world, shards);

    world.terminate(rest[0].1);
    world.ok(rest[1].1 + shards, "FAILOVER");
    world.work(300);
    world.heal();
    converge(&mut world, shards);
    let (slot, source) = rest[2];
    let target = world.servers(Slot::new(1023).unwrap())[0];
    assert!(world.move_slot(slot, source, target));
    converge(&mut world, shards);

    assert_eq!(world.checks.winners.len(), crashed.len() + 2);
    world.expect_kept(&copied);
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn a_large_cluster_forms_quickly_and_fails_over() {
    let shards = if is_soak() { 50 } else { 24 };
    let mut world = World::cluster(1, shards, 1, |_| Settings { node_timeout: 5000, ..settings() });
    assert!(world.now - START < 3000, "it took {} ms", world.now - START);
    world.kill(0, false);
    assert!(world.time_until_served(shards, Slot::default()) < 150);
}

#[test]
fn an_idle_bus_is_light_and_still_tells_of_a_node_that_joined_unseen() {
    const SECONDS: usize = 10;
    /// Ethernet, IP and TCP, and half of a bare acknowledgement.
    const HEADERS: usize = 99;
    let settings = || Settings { node_timeout: 5000, ..settings() };
    let mut world = World::cluster(1, 24, 1, |_| settings());
    world.run(5000);
    (world.checks.bytes, world.checks.messages) = (Some(0), 0);
    world.run(SECONDS as Millis * 1000);
    let rate = (world.checks.bytes.take().unwrap() + world.checks.messages * HEADERS) / SECONDS / 48;
    println!("a node sends {rate} bytes a second");
    assert!(rate < 20_000);

    world.kill(47, false);
    let newcomer = world.add_machine(settings());
    world.ok(newcomer, "MEET 10.0.0.0 6379");
    world.run(11_000);
    world.start(47);
    world.run(1000);
    assert_eq!(world.lines(47).len(), 49);
}
