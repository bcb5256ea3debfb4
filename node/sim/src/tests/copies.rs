//! Histories about what a copy really holds: slow links, slow and full disks, power cuts, and followers that are away.

use slotwise_cluster::{Millis, Settings};
use slotwise_protocol::{CopyState, Slot};

use super::histories::{any_host, play, play_with};
use super::in_sync::acking;
use crate::data::busy_slots;
use crate::network::Host;
use crate::process::Machine;
use crate::script::{TIMEOUT, settings};
use crate::world::World;

impl World {
    /// The primary of a shard and its followers.
    pub(super) fn any_shard(&mut self) -> (Host, Vec<Host>) {
        let host = any_host(self);
        let id = self.machines[host].running().unwrap().primary().unwrap_or(self.machines[host].id);
        let primary = self.machines.iter().position(|machine| machine.id == id).unwrap();
        (primary, self.followers(primary))
    }

    /// Clients write until this holds, or the time is up. Says whether it holds.
    fn work_until(&mut self, time: Millis, holds: impl Fn(&Self) -> bool) -> bool {
        let until = self.now + time;
        while !holds(self) && self.now < until {
            self.work(10);
        }
        holds(self)
    }

    fn evict(&mut self, host: Host) {
        self.terminate(host);
        assert!(self.work_until(30_000, |world| world.machines[host].process.is_none()), "{host} never stops");
    }

    fn has_in_sync_copy(&self, host: Host) -> bool {
        self.is_in_sync(host)
            && (self.machines[host].running().unwrap().primary().is_none() || self.awaited_by(host).is_some())
    }

    fn copy(&self, host: Host) -> CopyState {
        self.machines[host].running().unwrap().cluster.report().copy
    }
}

/// Two evictions in a row. The follower comes back to a slow link, a slow or full disk, or a write that it does not
/// know. The primary goes as soon as a PodDisruptionBudget allows, or without asking. No acknowledged write is lost.
pub fn evictions(world: &mut World) {
    world.checks.reads = true;
    let (primary, followers) = world.any_shard();
    let follower = followers[0];
    if world.rng.bool() {
        world.evict(follower);
        let downtime = world.rng.u64(..3000);
        world.work(downtime);
    }
    for &follower in &followers {
        match world.rng.usize(..6) {
            0 | 1 => world.machines[follower].link_speed = Some(world.rng.f64() * 0.2),
            2 => world.base_time = world.rng.u64(..8000),
            3 => world.machines[follower].disk.is_full = true,
            4 => world.machines[follower].fails_next_write = true,
            _ => world.fail_disk(follower),
        }
    }
    world.start(follower);
    let time = world.rng.u64(..8000);
    if world.rng.bool() {
        world.work(time);
    } else {
        world.work_until(time, |world| followers.iter().all(|follower| world.machines[*follower].is_ready()));
    }
    if world.rng.usize(..4) == 0 {
        _ = world.command(follower, "FAILOVER");
        world.work(200);
    }
    world.evict(primary);
    let downtime = world.rng.u64(..1000);
    world.work(downtime);
    world.base_time = 0;
    world.heal();
    world.converge();
    world.expect_kept(&world.checks.acknowledged);
}

/// A primary comes back with less than it had, while its followers are out of reach for a long time.
pub fn restart_while_followers_are_away(world: &mut World) {
    let copied = world.data();
    let (primary, followers) = world.any_shard();
    if world.rng.bool() {
        world.isolate(&followers);
    } else {
        followers.iter().for_each(|follower| world.set_frozen(*follower, true));
    }
    // It may have time to note that they are gone.
    let head_start = world.rng.u64(..12_000) * world.rng.u64(..2);
    world.work(head_start);
    world.lose_power(primary);
    let kept = world.rng.u64(..=world.machines[primary].log.end().0) * world.rng.u64(..2);
    world.damage_files(primary, kept);
    world.start(primary);
    let absence = world.rng.u64(..3 * TIMEOUT);
    world.work(absence);
    // A pod that is not Ready may be restarted, and that orderly stop proves nothing.
    if world.rng.usize(..3) == 0 {
        world.stop(primary);
        world.start(primary);
        world.work(2 * TIMEOUT);
    }
    world.heal();
    world.converge();
    world.expect_kept(&copied);
}

/// Under `write-ack replica`, a node stops in good order, starts, and loses power before or after its first sync.
pub fn power_cut_after_a_restart(world: &mut World) {
    world.load_time = 0;
    for _ in 0..2 {
        world.settle();
        let (primary, followers) = world.any_shard();
        let (host, other) = if world.rng.bool() { (primary, followers[0]) } else { (followers[0], primary) };
        world.stop(host);
        world.start(host);
        // Until its followers are back in the set, a primary is the only copy of what it acknowledges.
        world.run(10);
        world.run_until(|world| followers.iter().chain([&primary]).all(|follower| world.has_in_sync_copy(*follower)));
        let uptime = world.rng.u64(..1500);
        world.work(uptime);
        world.lose_power(host);
        if world.rng.bool() {
            world.kill(other, false);
        }
        world.start(host);
        let pause = world.rng.u64(..2 * TIMEOUT);
        world.work(pause);
        world.expect_nothing_lost();
    }
}

/// A slot leaves a shard whose followers hear of it late or never. The bus is slow, or they are cut off, and then the
/// primary may die. No reader gets nil, and no node keeps the keys.
pub fn missed_moves(world: &mut World) {
    world.checks.reads = true;
    let copied = world.data();
    let (primary, followers) = world.any_shard();
    let is_cut_off = world.rng.bool();
    if is_cut_off {
        world.isolate(&followers);
        world.work(TIMEOUT * 5 / 2);
    } else {
        world.network.jitter = world.rng.u64(1..300);
    }
    let (own, other): (Vec<_>, Vec<_>) = busy_slots().partition(|slot| world.machines[primary].accepts_writes(*slot));
    let slot = own[world.rng.usize(..own.len())];
    let target = world.servers(other[0])[0];
    world.ok(primary, &format!("MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", world.machines[target].id));
    world.work_until(10_000, |world| !world.machines[primary].log.has_permanent_key(slot));
    let pause = world.rng.u64(..300);
    world.work(pause);
    if is_cut_off {
        world.lose_power(primary);
        world.reconnect();
        world.work(3 * TIMEOUT);
    }
    world.heal();
    world.converge();
    world.expect_kept(&copied);
    world.expect_no_strays();
}

fn for_many_seeds(play: impl Fn(u64) + std::panic::RefUnwindSafe) {
    crate::for_seeds(300, 10_000, play);
}

#[test]
fn evictions_lose_nothing_however_slow_the_followers() {
    for_many_seeds(|seed| play_with(if seed % 4 == 0 { acking() } else { settings() }, evictions, seed, None));
}

#[test]
fn a_restarted_primary_wipes_no_follower_however_long_that_is_away() {
    let history = restart_while_followers_are_away;
    for_many_seeds(|seed| play_with(if seed % 4 == 0 { acking() } else { settings() }, history, seed, None));
}

#[test]
fn a_stop_mark_counts_only_for_the_process_that_made_it() {
    let settings = |seed| Settings { syncs_every_write: seed % 4 == 0, ..acking() };
    for_many_seeds(|seed| play_with(settings(seed), power_cut_after_a_restart, seed, None));
}

#[test]
fn followers_that_miss_a_move_neither_misread_nor_keep_its_keys() {
    for_many_seeds(|seed| play(missed_moves, seed, None));
}

/// Hosts 0, 1 and 2 are primaries, and 3, 4 and 5 their followers. Host 0 has slot 0.
fn three_pairs() -> (World, Slot) {
    (World::cluster(1, 3, 1, |_| settings()), Slot::default())
}

#[test]
fn a_follower_is_behind_once_it_lacks_a_write_for_five_seconds_and_is_then_not_elected() {
    let (mut world, slot) = three_pairs();
    world.machines[3].link_speed = Some(0.0);
    world.work(4000);
    assert_eq!(world.copy(3), CopyState::Complete);
    world.work(2000);
    assert_eq!(world.copy(3), CopyState::Behind);
    assert!(!world.machines[3].serves_copy_of(slot));
    world.kill(0, false);
    world.run(5 * TIMEOUT);
    assert!(world.checks.winners.is_empty());
    assert!(world.info(3).contains("too far behind"));
}

#[test]
fn writes_that_were_on_their_way_do_not_keep_a_follower_from_being_elected() {
    let mut world = World::cluster(1, 3, 1, |_| Settings { node_timeout: 15_000, ..settings() });
    world.machines[3].link_speed = Some(0.0);
    world.work(2000);
    world.lose_power(0);
    world.time_until_served(3, Slot::default());
}

#[test]
fn a_follower_that_missed_its_primarys_shutdown_gets_no_votes() {
    let (mut world, _) = three_pairs();
    world.isolate(&[3]);
    world.work(500);
    world.evict(0);
    // The voters remember through a restart.
    for voter in [1, 2] {
        world.stop(voter);
        world.start(voter);
    }
    world.reconnect();
    // What was on its way to the follower is lost.
    let ends: Vec<_> = world.machines[3].process.iter().flat_map(|process| process.ends.values().copied()).collect();
    ends.into_iter().for_each(|end| world.reset(end));
    world.run(5 * TIMEOUT);
    assert!(world.checks.winners.is_empty());
    world.heal();
    world.converge();
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn a_handover_that_has_failed_is_not_tried_again_for_a_while() {
    let (mut world, slot) = three_pairs();
    world.machines[3].link_speed = Some(0.0);
    world.work(200);
    world.ok(3, "FAILOVER");
    world.run(100);
    assert!(world.time_until_served(0, slot) > 5000);
    world.heal();
    world.converge();
    world.ok(3, "FAILOVER");
    for _ in 0..300 {
        world.run(100);
        assert_eq!(world.servers(slot), [0]);
    }
    world.ok(3, "FAILOVER");
    assert!(world.time_until_served(3, slot) < 150);
}

#[test]
fn a_primary_waits_for_no_follower_that_had_gone_before_its_files_end() {
    let (mut world, slot) = three_pairs();
    world.kill(3, false);
    world.work(3 * TIMEOUT);
    world.lose_power(0);
    world.start(0);
    assert!(world.time_until_served(0, slot) <= TIMEOUT + 100);
}

#[test]
fn a_new_primary_that_loses_power_yields_to_its_predecessor() {
    let (mut world, slot) = three_pairs();
    world.work(300);
    world.sync_time = 60_000;
    world.ok(3, "FAILOVER");
    world.run_until(|world| world.machines[0].running().unwrap().primary().is_some());
    world.stop(0);
    world.lose_power(3);
    world.damage_files(3, world.machines[0].log.end().0 - 1);
    world.sync_time = 0;
    world.heal();
    world.time_until_served(0, slot);
    world.converge();
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn a_primary_whose_disk_is_full_can_hand_over() {
    let (mut world, slot) = three_pairs();
    world.machines[0].disk.is_full = true;
    world.work(10_000);
    world.ok(3, "FAILOVER");
    world.time_until_served(3, slot);
    world.heal();
    world.converge();
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn a_cache_that_restarts_waits_until_its_absent_follower_is_forgotten() {
    let (mut world, slot) = three_pairs();
    world.machines[0].disk.is_absent = true;
    world.kill(3, false);
    world.kill(0, false);
    world.damage_files(0, 0);
    world.start(0);
    world.run(100 * TIMEOUT);
    assert!(world.servers(slot).is_empty());
    assert!(world.info(0).contains(&format!("cluster_awaiting_followers:{}", world.machines[3].id)));
    world.ok(0, &format!("FORGET {}", world.machines[3].id));
    assert!(world.time_until_served(0, slot) < 100);
}

#[test]
fn a_follower_that_was_given_up_does_not_win_by_its_offset() {
    let (mut world, slot) = three_pairs();
    world.work(3000);
    world.set_frozen(3, true);
    world.kill(0, false);
    world.damage_files(0, 0);
    world.start(0);
    world.ok(0, "FAILOVER FORCE");
    world.time_until_served(0, slot);
    world.checks.acknowledged.clear();
    world.write(0, slot, 1);
    world.stop(0);
    world.heal();
    world.converge();
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn a_volume_that_is_put_back_whole_wipes_no_follower() {
    for (shards, settings, is_follower_away) in [(1, settings(), false), (1, acking(), false), (3, acking(), true)] {
        let mut world = World::cluster(1, shards, 1, |_| settings.clone());
        world.work(500);
        world.stop(0);
        let Machine { nodes_conf, log, disk, .. } = &world.machines[0];
        let snapshot = (nodes_conf.clone(), log.clone(), disk.clone());
        world.start(0);
        world.work(1000);
        world.converge();
        // The witnesses know of a later in-sync set, so they too can tell.
        world.set_frozen(shards, is_follower_away);
        world.kill(0, true);
        let machine = &mut world.machines[0];
        (machine.nodes_conf, machine.log, machine.disk) = snapshot;
        world.start(0);
        world.run(3 * TIMEOUT);
        world.heal();
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn a_restarted_follower_with_more_data_beats_one_that_was_cut_off() {
    let mut world = World::cluster(1, 3, 2, |_| settings());
    world.network.cuts.extend([(0, 3), (3, 0)]);
    world.work(1000);
    world.run(100);
    world.stop(6);
    world.lose_power(0);
    world.start(6);
    world.time_until_served(6, Slot::default());
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn a_follower_that_was_behind_is_elected_once_it_has_all_that_its_primary_had() {
    let (mut world, slot) = three_pairs();
    world.machines[3].link_speed = Some(0.0);
    world.work(7000);
    world.run(200);
    world.set_frozen(3, true);
    world.run(1500);
    world.machines[3].link_speed = None;
    world.machines[3].process.as_mut().unwrap().frozen = false;
    while !world.machines[3].log.is_copy_of(&world.machines[0].log) {
        world.replicate(3);
    }
    world.kill(0, false);
    world.release();
    world.time_until_served(3, slot);
}
