//! `write-ack replica`: no acknowledged write is lost while one in-sync copy of its shard survives.

use std::collections::BTreeSet;

use slotwise_cluster::Settings;
use slotwise_protocol::Slot;

use super::broken_rules::{expect_found_with, expect_rule_matters};
use super::histories::{any_host, for_many_seeds, planned_work, play_with, strike, work_a_while};
use crate::data::busy_slots;
use crate::network::Host;
use crate::sabotage::Sabotage;
use crate::script::{TIMEOUT, settings};
use crate::world::World;

const LOST: &str = "writes were lost";

pub fn acking() -> Settings {
    Settings { replica_acks: true, ..settings() }
}

fn first_slot() -> Slot {
    Slot::all().next().unwrap()
}

impl World {
    fn acking(shards: usize, followers: usize, settings: Settings, sabotage: Option<Sabotage>) -> Self {
        let mut world = Self::cluster(1, shards, followers, |_| settings.clone());
        world.settle();
        world.sabotage = sabotage;
        world
    }

    /// Converges, and waits until every follower is in sync.
    pub(super) fn settle(&mut self) {
        self.converge();
        for _ in 0..200 {
            if (0..self.machines.len()).all(|host| self.is_in_sync(host)) {
                return self.work(200);
            }
            self.work(100);
        }
        panic!("a follower never joins the in-sync set");
    }

    pub(super) fn is_in_sync(&self, host: Host) -> bool {
        self.machines[host].running().is_some() && self.info(host).contains("cluster_in_sync:1")
    }

    /// The primary that goes on with nothing unless this follower has it.
    pub(super) fn awaited_by(&self, follower: Host) -> Option<Host> {
        let upstream = self.machines[follower].running()?.primary()?;
        let primary = self.machines.iter().position(|it| it.id == upstream && it.running().is_some())?;
        let info = self.info(primary);
        let in_sync = info.lines().find(|line| line.starts_with("cluster_in_sync_follower_ids"))?;
        in_sync.contains(self.machines[follower].id.as_str()).then_some(primary)
    }

    #[track_caller]
    fn expect_acknowledging(&mut self, slot: Slot, expected: bool) {
        let key = self.rng.u64(..);
        self.servers(slot).into_iter().for_each(|host| self.write(host, slot, key));
        self.run(TIMEOUT);
        assert_eq!(self.checks.acknowledged.contains(&(slot, key)), expected, "whether a write is acknowledged");
    }

    #[track_caller]
    pub(super) fn expect_nothing_lost(&mut self) {
        self.heal();
        self.converge();
        self.expect_kept(&self.checks.acknowledged);
        self.settle();
    }
}

/// Every fault, orders apart. In each round one copy of each shard may lose its data too, if it is not the last.
fn storm(world: &mut World) {
    for _ in 0..2 {
        world.settle();
        world.crash_at_save = world.rng.f64() * 0.05;
        let mut damaged = BTreeSet::new();
        for _ in 0..world.rng.usize(5..20) {
            let follower = any_host(world);
            match (world.rng.usize(..8), world.awaited_by(follower).filter(|_| world.is_in_sync(follower))) {
                (0 | 1, Some(primary)) if damaged.insert(shard_of(world, primary)) => {
                    let host = if world.rng.bool() { primary } else { follower };
                    world.lose_power(host);
                    let kept = world.rng.u64(..=2 * world.machines[host].log.end().0) * world.rng.u64(..2);
                    world.damage_files(host, kept);
                }
                (2, _) => _ = world.command(follower, "BUMPEPOCH"),
                (3, _) => _ = world.migrate_any_slot(),
                _ => strike(world),
            }
            work_a_while(world);
        }
        world.expect_nothing_lost();
    }
}

/// A slot that never moves.
fn shard_of(world: &World, primary: Host) -> Option<Slot> {
    world.lines(primary)[&world.machines[primary].id].slots.iter().find(|slot| busy_slots().all(|busy| busy != *slot))
}

#[test]
fn no_storm_loses_an_acknowledged_write() {
    for_many_seeds(|seed| play_with(acking(), storm, seed, None));
}

#[test]
fn planned_work_loses_nothing() {
    for_many_seeds(|seed| play_with(acking(), planned_work, seed, None));
}

#[test]
fn storms_notice_broken_rules() {
    for sabotage in [Sabotage::CommitAtOnce, Sabotage::TrustAnyFiles, Sabotage::HideWriteAck] {
        expect_found_with(acking(), sabotage, storm, LOST);
    }
}

/// Primary 0 goes on without follower 3. Then `meanwhile` happens, 0 dies, and 3 is back.
fn lose_the_primary_after_dropping(sabotage: Option<Sabotage>, meanwhile: fn(&mut World)) {
    let mut world = World::acking(3, 1, acking(), sabotage);
    world.set_frozen(3, true);
    world.expect_acknowledging(first_slot(), true);
    meanwhile(&mut world);
    world.kill(0, false);
    // What was on its way to the follower is lost.
    let ends: Vec<_> = world.machines[3].process.iter().flat_map(|process| process.ends.values().copied()).collect();
    ends.into_iter().for_each(|end| world.reset(end));
    world.set_frozen(3, false);
    world.work(5 * TIMEOUT);
    let waits = world.info(3).contains("CLUSTER FAILOVER FORCE");
    world.expect_nothing_lost();
    assert!(waits, "the follower does not say why it waits");
}

#[test]
fn a_follower_that_was_dropped_is_not_elected() {
    let scenario = |sabotage| lose_the_primary_after_dropping(sabotage, |_| {});
    expect_rule_matters(scenario, Sabotage::HideInSyncSets, LOST);
}

#[test]
fn voters_that_restart_remember_who_was_dropped() {
    let restart_voters = |sabotage| {
        lose_the_primary_after_dropping(sabotage, |world| {
            world.set_frozen(0, true);
            for voter in [1, 2] {
                world.kill(voter, true);
                world.start(voter);
            }
        });
    };
    expect_rule_matters(restart_voters, Sabotage::ForgetInSyncSets, LOST);
}

#[test]
fn voters_that_are_all_replaced_pass_on_who_was_dropped() {
    let replace_voters = |sabotage| {
        lose_the_primary_after_dropping(sabotage, |world| {
            [1, 2].into_iter().for_each(|voter| world.terminate(voter));
            world.work(TIMEOUT);
            assert!(world.machines[1].process.is_none() && world.machines[2].process.is_none());
            [1, 2].into_iter().for_each(|voter| world.start(voter));
        });
    };
    expect_rule_matters(replace_voters, Sabotage::HideInSyncSets, LOST);
}

/// The follower reboots with less than it had acknowledged, and its primary dies before it notices.
fn lose_the_primary_as_the_follower_reboots(sabotage: Option<Sabotage>) {
    let mut world = World::acking(3, 1, Settings { replica_validity_factor: 0, ..acking() }, sabotage);
    world.expect_acknowledging(first_slot(), true);
    world.lose_power(3);
    world.damage_files(3, 1);
    world.kill(0, false);
    world.start(3);
    world.work(5 * TIMEOUT);
    world.expect_nothing_lost();
}

#[test]
fn a_copy_that_has_not_survived_waits_for_the_whole_set() {
    expect_rule_matters(lose_the_primary_as_the_follower_reboots, Sabotage::TrustAnyFiles, LOST);
}

#[test]
fn a_copy_that_syncs_every_write_survives_a_crash() {
    let mut world = World::acking(3, 1, Settings { syncs_every_write: true, ..acking() }, None);
    [3, 0].into_iter().for_each(|host| world.kill(host, false));
    world.start(3);
    world.time_until_served(3, first_slot());
    world.expect_acknowledging(first_slot(), true);
    world.expect_nothing_lost();
}

#[test]
fn a_primary_whose_disk_has_lost_synced_writes_yields_to_its_follower() {
    let mut world = World::acking(1, 1, Settings { syncs_every_write: true, ..acking() }, None);
    world.kill(0, false);
    world.damage_files(0, 1);
    world.expect_nothing_lost();
}

/// A firewall refuses the others' connections to a primary that lives on, and takes writes.
fn cut_the_primary_off(sabotage: Option<Sabotage>) {
    let mut world = World::acking(3, 1, acking(), sabotage);
    world.network.rejects = true;
    world.isolate(&[0]);
    world.work(3 * TIMEOUT);
    assert_eq!(world.servers(first_slot()), [3]);
    world.expect_nothing_lost();
}

#[test]
fn a_primary_that_is_cut_off_acknowledges_nothing() {
    expect_rule_matters(cut_the_primary_off, Sabotage::CommitAtOnce, LOST);
}

#[test]
fn a_replaced_primary_that_wins_its_slots_back_hands_them_over_again() {
    outbid_the_successor(|_| {});
}

#[test]
fn a_successor_that_is_outbid_while_it_loads_keeps_its_claim() {
    outbid_the_successor(|world| {
        world.kill(3, false);
        world.load_time = 500;
        world.start(3);
        world.load_time = 0;
    });
}

fn outbid_the_successor(meanwhile: fn(&mut World)) {
    let mut world = World::acking(3, 1, acking(), None);
    world.isolate(&[0]);
    world.work(3 * TIMEOUT);
    world.expect_acknowledging(first_slot(), true);
    // It gets an epoch above its successor's, as a slot move would give it.
    world.kill(0, true);
    world.set_saved_epoch(0, 99);
    meanwhile(&mut world);
    world.expect_nothing_lost();
    assert!(world.lines(3)[&world.machines[3].id].config_epoch.0 > 99);
}

#[test]
fn all_primaries_can_leave_at_once() {
    for shards in 1..=3 {
        let mut world = World::acking(shards, 1, acking(), None);
        (0..shards).for_each(|primary| world.terminate(primary));
        world.work(TIMEOUT);
        assert!((0..shards).all(|primary| world.machines[primary].process.is_none()));
        busy_slots().for_each(|slot| world.expect_acknowledging(slot, true));
        world.expect_nothing_lost();
    }
}

#[test]
fn where_followers_do_not_vote_the_arbiter_releases_a_silent_one() {
    for shards in 1..=2 {
        let mut world =
            World::acking(shards, 1, Settings { has_arbiter: true, replica_voting: false, ..acking() }, None);
        let (follower, id) = (shards, world.machines[shards].id);
        assert!(world.command(0, &format!("RELEASE {id}")).unwrap_err().contains("is not leaving"));
        world.kill(follower, false);
        world.expect_acknowledging(first_slot(), false);
        assert!(world.info(0).contains(&format!("cluster_awaiting_release_of:{id}")));
        world.ok(0, &format!("RELEASE {id}"));
        world.expect_acknowledging(first_slot(), true);
        world.expect_nothing_lost();

        // One that shuts down knows that it has left.
        world.terminate(follower);
        world.expect_acknowledging(first_slot(), true);
        world.expect_nothing_lost();
    }
}

#[test]
fn an_order_ends_each_wait() {
    let mut world = World::acking(3, 1, acking(), None);
    [3, 0].into_iter().for_each(|host| world.kill(host, false));
    for (host, other) in [(3, 0), (0, 3)] {
        world.start(host);
        world.run(5 * TIMEOUT);
        assert!(world.servers(first_slot()).is_empty() && world.info(host).contains("CLUSTER FAILOVER FORCE"));
        world.ok(host, "FAILOVER FORCE");
        world.run(TIMEOUT);
        world.expect_acknowledging(first_slot(), true);
        world.start(other);
        world.settle();
        if host == 3 {
            world.ok(0, "FAILOVER");
            world.run(TIMEOUT);
            world.settle();
            [3, 0].into_iter().for_each(|host| world.kill(host, false));
        }
    }
}

#[test]
fn a_replaced_primary_acknowledges_nothing_on_a_slot_that_its_successor_has_given_away() {
    for seed in 0..20 {
        let mut world = World::cluster(seed, 3, 1, |_| acking());
        world.settle();
        world.isolate(&[0]);
        world.work(3 * TIMEOUT);
        assert!(world.command(0, "BUMPEPOCH").unwrap_err().contains("may have been replaced"));
        world.ok(3, &format!("MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", world.machines[1].id));
        world.time_until_served(1, first_slot());
        // It hears from its successor first.
        world.network.cuts.retain(|cut| ![(0, 3), (3, 0)].contains(cut));
        world.release();
        world.work(TIMEOUT);
        world.heal();
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn a_replaced_primary_with_its_successors_epoch_does_not_win_back_a_slot_that_has_moved() {
    for seed in 0..20 {
        let mut world = World::cluster(seed, 3, 1, |_| acking());
        world.settle();
        world.command(1, "BUMPEPOCH").unwrap();
        world.work(TIMEOUT);
        // Nobody hears of this epoch, so the election uses it again.
        world.isolate(&[0]);
        world.command(0, "BUMPEPOCH").unwrap();
        let epoch_of = |world: &World, host: Host| world.lines(host)[&world.machines[host].id].config_epoch;
        let unheard = epoch_of(&world, 0);
        world.kill(0, false);
        world.work(3 * TIMEOUT);
        assert_eq!(epoch_of(&world, 3), unheard);
        world.ok(3, &format!("MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", world.machines[1].id));
        world.time_until_served(1, first_slot());
        world.work(TIMEOUT);
        // It hears from its successor first.
        world.network.cuts.retain(|cut| ![(0, 3), (3, 0)].contains(cut));
        world.start(0);
        world.work(TIMEOUT);
        world.heal();
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

/// The follower cannot apply a write, and succeeds its primary before it has synced again. It then crashes while it
/// writes a new base.
fn crash_before_the_base_is_written(sabotage: Option<Sabotage>) {
    let mut world = World::acking(3, 1, acking(), sabotage);
    (world.sync_time, world.base_time) = (TIMEOUT, 5 * TIMEOUT);
    world.machines[3].fails_next_write = true;
    world.write(0, first_slot(), 1);
    world.run(100);
    world.kill(0, false);
    world.start(0);
    world.time_until_served(3, first_slot());
    world.kill(0, false);
    world.work(TIMEOUT);
    world.kill(3, false);
    world.sabotage = None;
    world.expect_nothing_lost();
}

#[test]
fn a_lone_primary_acknowledges_nothing_while_its_aof_lacks_a_base() {
    expect_rule_matters(crash_before_the_base_is_written, Sabotage::HideMissingBase, LOST);
}

#[test]
fn a_primary_that_has_missed_a_takeover_does_not_outbid_it() {
    let mut world = World::acking(1, 1, Settings { has_arbiter: true, syncs_every_write: true, ..acking() }, None);
    world.kill(0, false);
    world.ok(1, "FAILOVER TAKEOVER");
    world.expect_acknowledging(first_slot(), true);
    world.isolate(&[0]);
    world.start(0);
    world.run(TIMEOUT);
    world.expect_nothing_lost();
}
