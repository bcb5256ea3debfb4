//! Random histories of several kinds, each with the promise that must survive it.

use std::panic::RefUnwindSafe;

use slotwise_cluster::Settings;

use crate::data::busy_slots;
use crate::network::Host;
use crate::sabotage::Sabotage;
use crate::script::{TIMEOUT, settings};
use crate::world::World;

pub type History = fn(&mut World);

pub fn play(history: History, seed: u64, sabotage: Option<Sabotage>) {
    play_with(settings(), history, seed, sabotage);
}

pub fn play_with(settings: Settings, history: History, seed: u64, sabotage: Option<Sabotage>) {
    let mut rng = fastrand::Rng::with_seed(!seed);
    let (shards, followers) = (rng.usize(3..=4), rng.usize(1..=2));
    // In half of the histories no follower is too old to stand, so that the other rules must hold by themselves.
    let settings = Settings { replica_validity_factor: if rng.bool() { 0 } else { 10 }, ..settings };
    let mut world = World::cluster(seed, shards, followers, |_| settings.clone());
    world.sabotage = sabotage;
    world.load_time = rng.u64(..300);
    world.sync_time = rng.u64(..500);
    world.base_time = rng.u64(..300);
    world.backlog = if rng.bool() { 10 } else { 1000 };
    history(&mut world);
}

pub fn play_many(history: History) {
    for_many_seeds(|seed| play(history, seed, None));
}

pub fn for_many_seeds(play: impl Fn(u64) + RefUnwindSafe) {
    crate::for_seeds(500, 10_000, play);
}

pub fn any_host(world: &mut World) -> Host {
    world.rng.usize(..world.machines.len())
}

fn move_any_slot(world: &mut World) -> Option<slotwise_protocol::Slot> {
    let slot = busy_slots().nth(world.rng.usize(..busy_slots().count()))?;
    let (source, target) = (*world.servers(slot).first()?, any_host(world));
    world.move_slot(slot, source, target).then_some(slot)
}

/// Restarts, failovers, slot moves and short outages of the network lose no write and never give a slot two servers.
pub fn planned_work(world: &mut World) {
    world.checks.reads = true;
    for _ in 0..4 {
        let elections = world.checks.winners.len();
        let is_outage = world.rng.usize(..4) == 0;
        if is_outage {
            let host = any_host(world);
            world.isolate(&[host]);
            world.work(TIMEOUT * 3 / 4);
            world.reconnect();
        }
        for _ in 0..if is_outage { 0 } else { world.rng.usize(1..=4) } {
            let host = any_host(world);
            match world.rng.usize(..4) {
                0 => world.terminate(host),
                2 => {
                    world.migrate_any_slot();
                    let head_start = world.rng.u64(..150);
                    world.work(head_start);
                }
                1 => _ = world.command(host, "FAILOVER"),
                _ => _ = move_any_slot(world),
            }
            let pause = world.rng.u64(..4);
            world.run(pause);
        }
        for _ in 0..60 {
            world.work(10);
            assert!(busy_slots().all(|slot| world.servers(slot).len() <= 1), "a slot has two servers");
        }
        assert!(!is_outage || world.checks.winners.len() == elections, "a short outage caused a failover");
        world.heal();
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

/// Nodes crash, and one of each shard may come back empty. What had been copied survives.
pub fn crashes(world: &mut World) {
    for _ in 0..3 {
        let copied = world.data();
        let head = |host: Host| world.lines(host)[&world.machines[host].id].primary.unwrap_or(world.machines[host].id);
        let mut intact: Vec<_> = (0..world.machines.len()).map(|host| Some(head(host))).collect();
        for _ in 0..world.rng.usize(1..=4) {
            let (host, silently) = (any_host(world), world.rng.bool());
            if let Some(shard) = intact[host] {
                intact.iter_mut().filter(|other| **other == Some(shard)).for_each(|other| *other = None);
                world.kill(host, silently);
                let kept = if world.rng.bool() { 0 } else { world.rng.u64(..=world.machines[host].log.end().0) };
                world.damage_files(host, kept);
                let downtime = if world.rng.bool() { world.rng.u64(..10) } else { world.rng.u64(..2 * TIMEOUT) };
                world.run(downtime);
                world.start(host);
            }
            let pause = world.rng.u64(..300);
            world.work(pause);
        }
        world.converge();
        world.expect_kept(&copied);
    }
}

/// Anything goes, short of losing a disk. Writes from the storm may be lost, as replication is asynchronous, but
/// what had been copied before it survives, and the cluster heals.
pub fn storm(world: &mut World) {
    let mut copied = world.data();
    world.crash_at_save = world.rng.f64() * 0.1;
    for _ in 0..world.rng.usize(5..25) {
        match world.rng.usize(..16) {
            0 => move_any_slot(world).into_iter().for_each(|moved| copied.retain(|(slot, _)| *slot != moved)),
            1 => {
                let host = any_host(world);
                _ = world.command(host, "FAILOVER FORCE");
            }
            2 | 3 => {
                world.migrate_any_slot().into_iter().for_each(|(moved, ..)| copied.retain(|(slot, _)| *slot != moved))
            }
            _ => strike(world),
        }
        work_a_while(world);
    }
    world.heal();
    world.converge();
    world.expect_kept(&copied);
}

/// One fault, or the end of some.
pub fn strike(world: &mut World) {
    let (host, other) = (any_host(world), any_host(world));
    match world.rng.usize(..16) {
        0 | 1 => world.kill(host, host < other),
        2 | 3 => (0..world.machines.len()).for_each(|host| world.start(host)),
        4 => world.set_frozen(host, host <= other),
        5 => world.isolate(&[host, other]),
        6 => _ = (host != other).then(|| world.network.cuts.insert((host, other))),
        7 => world.reconnect(),
        8 => (world.network.rejects, world.network.jitter) = (world.rng.bool(), world.rng.u64(1..400)),
        9 => {
            let ends = world.machines[host].process.iter().flat_map(|process| process.ends.values().copied());
            ends.collect::<Vec<_>>().into_iter().step_by(2).for_each(|end| world.reset(end));
        }
        10 => world.machines[host].skew += world.rng.u64(..3 * TIMEOUT),
        11 => _ = world.command(host, "FAILOVER"),
        12 => world.machines[host].link_speed = (host < other).then(|| world.rng.f64() * 0.3),
        13 => world.machines[host].disk.is_full = host < other,
        14 => world.machines[host].fails_next_write = true,
        _ => world.terminate(host),
    }
}

pub fn work_a_while(world: &mut World) {
    let pause = if world.rng.bool() { world.rng.u64(..50) } else { world.rng.u64(..TIMEOUT) };
    world.work(pause);
}

#[test]
fn planned_work_loses_nothing() {
    play_many(planned_work);
}

#[test]
fn crashes_never_wipe_a_good_copy() {
    play_many(crashes);
}

#[test]
fn the_cluster_heals_after_any_storm() {
    play_many(storm);
}
