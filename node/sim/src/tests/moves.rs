//! Atomic slot moves that race crashes and elections.

use slotwise_cluster::{Millis, Settings};
use slotwise_protocol::{Slot, SlotSet};

use super::histories::play_many;
use crate::data::busy_slots;
use crate::network::Host;
use crate::sabotage::Sabotage;
use crate::script::{TIMEOUT, settings};
use crate::world::World;

impl World {
    /// Orders one of the busy slots to another primary. Returns the slot, the source and the target if that is
    /// accepted.
    pub fn migrate_any_slot(&mut self) -> Option<(Slot, Host, Host)> {
        let [slot, other] = [(); 2].map(|()| busy_slots().nth(self.rng.usize(..busy_slots().count())).unwrap());
        let (source, target) = (*self.servers(slot).first()?, *self.servers(other).first()?);
        let order = format!("MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", self.machines[target].id);
        self.command(source, &order).ok().map(|_| (slot, source, target))
    }

    pub(super) fn followers(&self, primary: Host) -> Vec<Host> {
        let shard = |host: Host| self.machines[host].process.as_ref()?.primary();
        (0..self.machines.len()).filter(|host| shard(*host) == Some(self.machines[primary].id)).collect()
    }

    /// As `work`, for clients that count a write as acknowledged only if it is on this many followers, as with `WAIT`.
    fn work_with_copies(&mut self, time: Millis, copies: usize) {
        for _ in 0..time.div_ceil(2) {
            assert!(busy_slots().all(|slot| self.servers(slot).len() <= 1), "a slot has two servers");
            let slot = busy_slots().nth(self.rng.usize(..busy_slots().count())).unwrap();
            if let Some(&host) = self.servers(slot).first().filter(|_| self.rng.u8(..3) == 0) {
                let key = self.rng.u64(..);
                self.write_and_wait(host, slot, key, copies);
            }
            self.run(2);
        }
    }

    /// No node has a key of another shard's slot.
    #[track_caller]
    pub(super) fn expect_no_strays(&self) {
        for (host, machine) in self.machines.iter().enumerate() {
            let strays = machine.log.occupied().difference(&machine.running().unwrap().view.shard_slots());
            assert!(strays.is_empty(), "{host} has kept keys of {strays}");
        }
    }

    #[track_caller]
    pub(super) fn run_until(&mut self, holds: impl Fn(&Self) -> bool) {
        let start = self.now;
        while !holds(self) {
            assert!(self.now - start < 60_000, "it never happens");
            self.run(1);
        }
    }

    /// Changes the config epoch in the file of a node that is down.
    pub(super) fn set_saved_epoch(&mut self, host: Host, epoch: u64) {
        let file = &mut self.machines[host].nodes_conf;
        let own = file.lines().find(|line| line.contains("myself")).unwrap().to_owned();
        let mut words: Vec<_> = own.split(' ').map(String::from).collect();
        words[6] = epoch.to_string();
        *file = file.replace(&own, &words.join(" "));
    }

    fn has_recorded(&self, host: Host, stage: &str) -> bool {
        self.machines[host].nodes_conf.contains(&format!("slotwiseMove {stage},"))
    }
}

/// At any moment of a move, a node of either shard or of both crashes, perhaps losing the end of its log, or hands
/// over.
pub fn moves_under_crashes(world: &mut World) {
    world.checks.reads = true;
    let copies = world.followers(0).len();
    for _ in 0..4 {
        let moves: Vec<_> = (0..world.rng.usize(1..=3)).filter_map(|_| world.migrate_any_slot()).collect();
        let Some(&(_, source, target)) = moves.first() else { continue };
        let mut shards = [source, target].map(|primary| [vec![primary; 3], world.followers(primary)].concat());
        world.rng.shuffle(&mut shards);
        let (before, between) = (world.rng.u64(..160), world.rng.u64(..40));
        world.work_with_copies(before, copies);
        for shard in &shards[..world.rng.usize(1..=2)] {
            let (host, silently) = (shard[world.rng.usize(..shard.len())], world.rng.u8(..4) == 0);
            match world.rng.usize(..5) {
                0 => world.terminate(host),
                1 => _ = world.command(shard[3], "FAILOVER"),
                _ => world.kill(host, silently),
            }
            if world.machines[host].process.is_none() && host == shard[0] && world.rng.bool() {
                let kept = world.rng.u64(..=world.machines[host].log.end().0);
                world.damage_files(host, kept);
            }
            world.work_with_copies(between, copies);
        }
        let downtime = if world.rng.bool() { 0 } else { world.rng.u64(..400) };
        world.work_with_copies(downtime, copies);
        world.heal();
        world.work_with_copies(400, copies);
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
        world.expect_no_strays();
    }
}

#[test]
fn a_crash_at_any_moment_of_a_move_loses_nothing() {
    play_many(moves_under_crashes);
}

/// Hosts 0 to 4 are primaries and 5 to 9 their followers. Slot 0 is on its way from host 0 to host 1.
fn moving(seed: u64, sabotage: Option<Sabotage>) -> (World, Slot) {
    let mut world = World::cluster(seed, 5, 1, |_| settings());
    world.sabotage = sabotage;
    world.work_with_copies(600, 1);
    world.ok(0, &format!("MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", world.machines[1].id));
    (world, Slot::default())
}

/// The target takes the slot and accepts writes. Nobody else hears of that before the source has died, and its follower
/// has won a greater epoch with the old claim.
pub fn elect_a_follower_of_the_source_after_the_switch(sabotage: Option<Sabotage>) {
    let (mut world, slot) = moving(1, sabotage);
    world.run_until(|world| world.machines[1].accepts_writes(slot));
    world.isolate(&[1, 6]);
    world.kill(0, false);
    world.time_until_served(5, Slot::new(1).unwrap());
    let epoch = |host: Host| world.lines(host)[&world.machines[host].id].config_epoch;
    assert!(epoch(5) >= epoch(1) && world.lines(5)[&world.machines[5].id].slots.contains(slot));
    world.work_with_copies(600, 1);
    world.heal();
    world.converge();
    assert_eq!(world.servers(slot), [1]);
    world.expect_kept(&world.checks.acknowledged);
    world.expect_no_strays();
}

#[test]
fn a_source_that_cannot_learn_the_outcome_does_not_resume() {
    for (seed, has_decided) in (0..10).zip([true, false].into_iter().cycle()) {
        let (mut world, slot) = moving(seed, None);
        world.run_until(|world| world.has_recorded(1, "Committed"));
        if has_decided {
            world.run_until(|world| world.machines[1].accepts_writes(slot));
        }
        world.isolate(&[1, 6]);
        for _ in 0..40 {
            world.run(TIMEOUT);
            assert!(world.has_recorded(0, "Paused") && !world.machines[0].accepts_writes(slot));
        }
        assert!(world.machines[0].running().unwrap().view.transit().stuck.contains(slot));
        world.heal();
        world.converge();
        assert_eq!(world.servers(slot), [1]);
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn forgetting_the_targets_shard_ends_the_wait() {
    let (mut world, slot) = moving(1, None);
    world.run_until(|world| world.has_recorded(1, "Committed"));
    for host in [1, 6] {
        world.kill(host, false);
    }
    world.run(3 * TIMEOUT);
    for host in [1, 6] {
        assert!(world.has_recorded(0, "Paused"));
        world.ok(0, &format!("FORGET {}", world.machines[host].id));
    }
    assert!(!world.has_recorded(0, "Paused") && world.lines(0)[&world.machines[0].id].slots.contains(slot));
}

#[test]
fn a_target_without_slots_that_restarts_empty_after_deciding_yields_to_its_follower() {
    for seed in 0..20 {
        let mut world = World::cluster(seed, 3, 1, |_| settings());
        let [target, follower] = [(); 2].map(|()| world.add_machine(settings()));
        for host in [target, follower] {
            world.ok(0, &format!("MEET {} 6379", world.machines[host].ip));
        }
        world.converge();
        world.ok(follower, &format!("REPLICATE {}", world.machines[target].id));
        world.work_with_copies(600, 1);
        world.converge();
        world.ok(0, &format!("MIGRATESLOTS SLOTSRANGE 0 2000 NODE {}", world.machines[target].id));
        world.run_until(|world| world.has_recorded(if seed % 2 == 0 { target } else { follower }, "Committed"));
        world.kill(target, false);
        world.damage_files(target, 0);
        world.heal();
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
        world.expect_no_strays();
    }
}

#[test]
fn a_shard_that_gives_all_away_joins_the_target_if_it_may() {
    let mut world = World::cluster(1, 3, 1, |_| Settings { allow_replica_migration: true, ..settings() });
    world.ok(0, &format!("MIGRATESLOTS SLOTSRANGE 0 5460 NODE {}", world.machines[1].id));
    world.work(500);
    world.converge();
    let all: SlotSet = Slot::all().take(10922).collect();
    assert!([0, 1, 3, 4].iter().all(|host| world.machines[*host].running().unwrap().view.shard_slots() == all));
    world.expect_kept(&world.checks.acknowledged);
}

#[test]
fn moves_that_cross_start_no_race_for_epochs() {
    for seed in 0..200 {
        let (mut world, _) = moving(seed, None);
        let epochs = |world: &World| world.lines(0).values().map(|line| line.config_epoch.0).max().unwrap();
        let before = epochs(&world);
        world.ok(1, &format!("MIGRATESLOTS SLOTSRANGE 4096 4096 NODE {}", world.machines[0].id));
        world.work_with_copies(500, 1);
        assert!(epochs(&world) - before < 10 && !world.has_recorded(0, "Paused") && !world.has_recorded(1, "Paused"));
    }
}

#[test]
fn a_slot_cannot_move_key_by_key_while_its_move_is_wound_up() {
    let (mut world, slot) = moving(1, None);
    world.run_until(|world| world.has_recorded(0, "Released"));
    let back = format!("SETSLOT {slot} IMPORTING {}", world.machines[1].id);
    assert!(world.command(0, &back).is_err());
    world.converge();
    world.ok(0, &back);
}

#[test]
fn a_source_that_loses_the_slot_while_it_loads_still_yields_to_a_follower_that_is_ahead() {
    let (mut world, slot) = moving(1, None);
    world.run_until(|world| world.machines[1].accepts_writes(slot));
    world.write(0, Slot::new(1024).unwrap(), 7);
    // Only the stream moves on, so that the source has yet to hear of the switch.
    while !world.machines[5].log.is_copy_of(&world.machines[0].log) {
        world.replicate(5);
    }
    world.kill(0, true);
    world.damage_files(0, world.machines[0].log.end().0 - 1);
    world.load_time = 100;
    world.heal();
    world.converge();
    world.expect_kept(&world.checks.acknowledged);
    world.expect_no_strays();
}

#[test]
fn a_record_outlasts_deletions_that_a_restart_could_undo() {
    for seed in 0..20 {
        let (mut world, _) = moving(seed, None);
        world.run_until(|world| world.machines[1].log.occupied().contains(Slot::default()));
        world.ok(0, "CANCELSLOTMIGRATIONS");
        world.run_until(|world| !world.machines[1].nodes_conf.contains("slotwiseMove"));
        world.kill(1, true);
        world.damage_files(1, world.machines[1].log.end().0 - 1);
        world.heal();
        world.converge();
        world.expect_no_strays();
    }
}

/// The target claims the slot in the epoch that the source has just taken for an import, and the source dies.
#[test]
fn a_replaced_source_loses_a_tie_for_the_slot_that_it_has_given_away() {
    for seed in 0..10 {
        let (mut world, slot) = moving(seed, None);
        world.run_until(|world| world.machines[1].accepts_writes(slot));
        world.kill(0, false);
        let epoch = world.lines(1)[&world.machines[1].id].config_epoch;
        world.time_until_served(5, Slot::new(1).unwrap());
        world.work_with_copies(600, 1);
        world.set_saved_epoch(0, epoch.0);
        // It hears from its successor first, and is left with the one slot.
        world.isolate(&[0]);
        world.network.cuts.retain(|cut| ![(0, 5), (5, 0)].contains(cut));
        world.start(0);
        world.run(100);
        world.heal();
        world.converge();
        assert_eq!(world.servers(slot), [1]);
        world.expect_kept(&world.checks.acknowledged);
    }
}
