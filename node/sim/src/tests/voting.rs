//! Followers' votes and the casting vote: small clusters survive the loss of a zone, and no split makes two primaries.

use slotwise_cluster::{Millis, Settings};
use slotwise_protocol::{NodeLine, Slot};

use super::broken_rules::complaint;
use super::histories::{any_host, planned_work, strike, work_a_while};
use super::in_sync::acking;
use crate::arbiter::Arbiter;
use crate::data::busy_slots;
use crate::for_seeds;
use crate::network::Host;
use crate::sabotage::Sabotage;
use crate::script::{TIMEOUT, settings};
use crate::world::World;

/// Shards, and followers of each.
type Size = (usize, usize);

const SEEDS: u64 = 200;
const SOAK_SEEDS: u64 = 34_000;

const SMALL_SIZES: [Size; 8] = [(1, 1), (1, 1), (1, 2), (1, 3), (2, 1), (2, 1), (2, 2), (4, 1)];

fn cluster(seed: u64, (shards, followers): Size, settings: Settings) -> World {
    let mut world = World::cluster(seed, shards, followers, |_| settings.clone());
    if settings.has_arbiter {
        world.arbiter = Arbiter::new(100);
    }
    world.checks.one_history = true;
    world.rest();
    world
}

fn arbitrated(settings: Settings) -> Settings {
    Settings { has_arbiter: true, ..settings }
}

/// A small cluster, which in most histories has an arbiter.
fn any_cluster(seed: u64, settings: Settings) -> World {
    let mut rng = fastrand::Rng::with_seed(!seed);
    let size = SMALL_SIZES[rng.usize(..SMALL_SIZES.len())];
    let mut world = cluster(seed, size, Settings { has_arbiter: rng.usize(..4) > 0, ..settings });
    (world.load_time, world.sync_time, world.base_time) = (rng.u64(..300), rng.u64(..500), rng.u64(..300));
    world.network.has_sidecars = rng.bool();
    world.arbiter.delay = if rng.bool() { 100 } else { rng.u64(..2 * TIMEOUT) };
    world
}

impl World {
    /// Waits until every copy is in sync, and the casting vote is back with the arbiter.
    fn rest(&mut self) {
        if self.machines[0].settings.replica_acks {
            self.settle()
        } else {
            self.converge()
        }
        self.await_that(60_000, "the casting vote is handed back", |world| world.arbiter.record.is_none());
        self.work(TIMEOUT);
    }

    #[track_caller]
    fn await_that(&mut self, limit: Millis, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + limit;
        while !holds(self) {
            assert!(self.now < deadline, "it takes too long until {what}");
            self.work(10);
        }
    }

    /// Waits until nodes other than the `lost` have acknowledged a write to every slot.
    #[track_caller]
    fn await_service(&mut self, limit: Millis, lost: &[Host]) {
        let (deadline, mut unserved) = (self.now + limit, Vec::from_iter(busy_slots().map(|slot| (slot, Vec::new()))));
        while !unserved.is_empty() {
            assert!(self.now < deadline, "slot {} is not served in time without {lost:?}", unserved[0].0);
            for (slot, keys) in &mut unserved {
                for host in self.servers(*slot).into_iter().filter(|host| !lost.contains(host)) {
                    keys.push(self.rng.u64(..));
                    self.write(host, *slot, keys[keys.len() - 1]);
                }
            }
            self.work(50);
            unserved.retain(|(slot, keys)| !keys.iter().any(|key| self.checks.acknowledged.contains(&(*slot, *key))));
        }
    }

    fn has_slots(&self, host: Host) -> bool {
        !self.lines(host)[&self.machines[host].id].slots.is_empty()
    }

    fn order_all_slots(&mut self, source: Host, target: Host) -> Result<String, String> {
        let slots = &self.lines(source)[&self.machines[source].id].slots;
        let ranges: String = slots.ranges().map(|range| format!("{} {} ", range.first, range.last)).collect();
        self.command(source, &format!("MIGRATESLOTS SLOTSRANGE {ranges}NODE {}", self.machines[target].id))
    }

    /// Moves all slots of a primary to host 0.
    fn drain(&mut self, source: Host) {
        self.order_all_slots(source, 0).unwrap();
        self.await_that(10_000, "the shard is drained", |world| !world.has_slots(source));
    }

    fn lose(&mut self, zone: &[Host], how: Loss) {
        self.arbiter.unreachable = zone.to_vec();
        match how {
            Loss::Stopped => zone.iter().for_each(|host| self.lose_power(*host)),
            Loss::Killed => zone.iter().for_each(|host| self.kill(*host, true)),
            Loss::Frozen => zone.iter().for_each(|host| self.set_frozen(*host, true)),
            Loss::CutOff => self.isolate(zone),
        }
    }

    #[track_caller]
    fn recover(&mut self) {
        (self.arbiter.unreachable, self.arbiter.is_down) = (Vec::new(), false);
        self.heal();
        self.converge();
        if self.machines[0].settings.replica_acks {
            self.expect_kept(&self.checks.acknowledged);
        }
        self.rest();
    }
}

#[derive(Clone, Copy)]
enum Loss {
    Stopped,
    /// The processes end unseen, and their files keep all that was written.
    Killed,
    Frozen,
    CutOff,
}

const LOSSES: [Loss; 3] = [Loss::Stopped, Loss::Frozen, Loss::CutOff];

fn first_slot() -> Slot {
    busy_slots().next().unwrap()
}

#[test]
fn a_lost_zone_that_leaves_a_quorum_needs_no_arbiter() {
    let cases: [(Size, &[Host]); 9] = [
        ((1, 2), &[0]),
        ((1, 2), &[1]),
        ((1, 3), &[1, 2]),
        ((2, 1), &[0]),
        ((2, 1), &[2, 3]),
        ((2, 2), &[0, 3]),
        ((3, 1), &[3, 4, 5]),
        ((4, 1), &[0, 1, 6]),
        ((6, 1), &[0, 1, 8, 9]),
    ];
    for (seed, (size, zone)) in (1..).zip(cases) {
        for (settings, how) in [settings(), acking()].iter().flat_map(|it| LOSSES.map(|how| (it.clone(), how))) {
            let mut world = cluster(seed, size, arbitrated(settings));
            world.arbiter.is_down = true;
            world.lose(zone, how);
            world.await_service(TIMEOUT + 1000, zone);
            world.recover();
        }
    }
}

#[test]
fn a_crash_is_mended_at_once_even_behind_a_sidecar() {
    for (size, has_sidecars) in [(1, 2), (2, 1), (3, 1)].into_iter().flat_map(|size| [(size, false), (size, true)]) {
        let mut world = cluster(1, size, acking());
        world.network.has_sidecars = has_sidecars;
        world.kill(0, false);
        world.await_service(200, &[0]);
        world.recover();
    }
}

#[test]
fn a_tie_waits_for_the_arbiter_and_the_old_primary_stops_before_its_successor_starts() {
    let cases: [(Size, &[Host]); 3] = [((1, 1), &[0]), ((2, 1), &[0, 3]), ((4, 1), &[0, 1, 6, 7])];
    for (seed, (size, zone)) in (1..30).zip(cases.into_iter().cycle()) {
        let settings = if size == (1, 1) || seed % 2 == 0 { acking() } else { settings() };
        let mut world = cluster(seed, size, arbitrated(settings));
        world.run(seed * 37);
        world.arbiter.is_down = seed > 20;
        world.lose(zone, Loss::CutOff);
        if seed % 5 == 0 {
            // The old primary still hears the others for as long as their links last.
            world.network.cuts.retain(|(from, _)| zone.contains(from));
        }
        if world.arbiter.is_down {
            world.work(4 * TIMEOUT);
            assert!(world.servers(first_slot()).is_empty());
            world.arbiter.is_down = false;
        }
        world.await_that(4 * TIMEOUT, "a follower takes over", |world| !world.checks.winners.is_empty());
        assert!(!world.machines[0].accepts_writes(first_slot()), "the old primary still takes writes");
        world.await_service(TIMEOUT, zone);
        world.recover();
    }
}

#[test]
fn a_primary_that_loses_its_only_follower_waits_for_the_arbiter_only_under_write_ack_replica() {
    let mut world = cluster(1, (1, 1), arbitrated(settings()));
    world.arbiter.is_down = true;
    world.lose(&[1], Loss::Stopped);
    for _ in 0..400 {
        world.work(10);
        assert_eq!(world.servers(first_slot()), [0]);
    }

    let mut world = cluster(1, (1, 1), arbitrated(acking()));
    world.arbiter.is_down = true;
    world.lose(&[1], Loss::Stopped);
    let acknowledged = world.checks.acknowledged.len();
    world.work(2 * TIMEOUT);
    assert!(world.checks.acknowledged.len() == acknowledged && world.info(0).contains("cluster_tied:1"));
    world.arbiter.is_down = false;
    world.await_service(1500, &[1]);
    world.recover();
}

#[test]
fn followers_that_shut_down_give_up_their_votes() {
    for (settings, followers) in [(acking(), 1), (acking(), 2), (settings(), 2)] {
        let mut world = cluster(1, (1, followers), arbitrated(settings));
        world.arbiter.is_down = true;
        (1..=followers).for_each(|host| world.terminate(host));
        world.work(3 * TIMEOUT);
        world.await_service(100, &[]);
        world.stop(0);
        world.start(0);
        world.await_service(2 * TIMEOUT, &[]);
        world.recover();
    }
}

#[test]
fn a_follower_that_restarts_in_good_order_during_an_outage_keeps_the_vote_that_ends_it() {
    let cases: [(Size, bool, &[Host], Host); 4] =
        [((1, 1), true, &[0], 1), ((2, 1), true, &[0, 3], 2), ((1, 2), false, &[0], 1), ((1, 3), false, &[1, 2], 3)];
    for (size, has_arbiter, lost, restarted) in cases {
        let mut world = cluster(1, size, Settings { has_arbiter, ..acking() });
        world.arbiter.is_down = true;
        world.lose(lost, Loss::CutOff);
        world.work(200);
        world.terminate(restarted);
        world.await_that(20_000, "it has exited", |world| world.machines[restarted].process.is_none());
        world.start(restarted);
        world.arbiter.is_down = false;
        world.await_service(10 * TIMEOUT, lost);
        world.recover();
    }
}

#[test]
fn a_follower_that_gives_its_handover_up_does_not_end_the_pause_that_another_counts_on() {
    for seed in 1..60 {
        let mut world = cluster(seed, (1, 3), settings());
        world.ok(1, "FAILOVER");
        world.run(seed % 6);
        _ = world.command(3, "FAILOVER");
        world.run(2);
        world.terminate(3);
        for _ in 0..50 {
            world.run(1);
            assert!(world.servers(first_slot()).len() <= 1, "a slot has two servers");
        }
    }
}

#[test]
fn a_follower_that_returns_during_a_split_gives_no_second_half_a_quorum() {
    let cases: [(Size, Host, &[Host], bool); 3] =
        [((1, 2), 2, &[0], false), ((2, 2), 4, &[0, 2, 3], true), ((2, 1), 2, &[0, 3], true)];
    for (size, returning, half, has_arbiter) in cases {
        let mut world = cluster(1, size, Settings { has_arbiter, ..settings() });
        world.terminate(returning);
        world.work(TIMEOUT);
        world.isolate(half);
        world.start(returning);
        world.work(2 * TIMEOUT);
        for _ in 0..600 {
            world.work(10);
            assert!(busy_slots().all(|slot| world.servers(slot).len() <= 1), "a slot of {size:?} has two servers");
        }
        world.recover();
    }
}

/// The follower takes over and is lost in turn. Then the old primary is back, and tied just as the follower was.
fn lose_one_half_and_then_the_other(sabotage: Option<Sabotage>) {
    let mut world = cluster(1, (1, 1), arbitrated(acking()));
    world.sabotage = sabotage;
    world.lose(&[0], Loss::CutOff);
    world.await_service(4 * TIMEOUT, &[0]);
    world.lose(&[1], Loss::Frozen);
    world.work(5 * TIMEOUT);
    assert!(world.servers(first_slot()).is_empty());
    world.recover();
}

#[test]
fn the_casting_vote_stays_with_its_half_until_the_other_has_caught_up() {
    lose_one_half_and_then_the_other(None);
    let text = complaint(|| lose_one_half_and_then_the_other(Some(Sabotage::ForgetLoans)));
    assert!(text.is_some_and(|text| text.contains("two nodes hold the casting vote")));
}

#[test]
fn a_primary_that_returns_to_a_drained_shard_follows_its_successor() {
    for settings in [settings(), acking()] {
        let mut world = cluster(1, (2, 1), settings);
        let (old, successor) = (1, 3);
        world.lose(&[old], Loss::Frozen);
        world.await_service(TIMEOUT + 1000, &[old]);
        world.drain(successor);
        world.recover();
        assert_eq!(world.followers(successor), [old]);
    }
}

#[test]
fn a_target_that_crashed_after_its_commit_yields_the_slot_that_has_since_moved_back() {
    let mut world = cluster(1, (3, 1), acking());
    let (old, successor) = (2, 5);
    world.drain(old);
    world.rest();
    world.ok(0, &format!("MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", world.machines[old].id));
    for _ in 0..1000 {
        if world.has_slots(old) {
            break;
        }
        world.run(1);
    }
    world.run(2);
    assert!(world.machines[old].nodes_conf.contains("Committed"));
    world.kill(old, false);
    world.await_service(2 * TIMEOUT, &[old]);
    world.work(TIMEOUT);
    world.drain(successor);
    world.recover();
    assert_eq!(world.followers(successor), [old]);
}

#[test]
fn a_node_that_restarts_does_not_give_a_moved_slot_back_to_its_source() {
    let mut world = cluster(1, (5, 0), Settings { require_full_coverage: false, ..settings() });
    let (source, target, bystander) = (0, 1, 2);
    world.kill(bystander, false);
    world.ok(source, &format!("MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", world.machines[target].id));
    world.work(TIMEOUT);
    assert_eq!(world.servers(first_slot()), [target]);
    let copied = world.data();
    // The bystander hears the source's new epoch, and nothing of the slot's new owner.
    world.kill(target, false);
    assert!(world.command(source, "BUMPEPOCH").unwrap().starts_with("BUMPED"));
    world.start(bystander);
    world.run(2 * TIMEOUT);
    (0..5).filter(|host| *host != target).for_each(|host| world.kill(host, false));
    world.start(bystander);
    world.start(target);
    world.run(TIMEOUT);
    world.recover();
    assert_eq!(world.servers(first_slot()), [target]);
    world.expect_kept(&copied);
}

#[test]
fn a_follower_that_hears_of_a_new_slot_before_an_older_pong_does_not_serve_it_yet() {
    let mut world = any_cluster(15_791, settings());
    world.arbiter.is_down = true;
    planned_work(&mut world);
}

#[test]
fn a_restarted_target_that_hands_over_while_its_only_slot_is_arriving_ends_as_a_follower() {
    storm(&mut any_cluster(24_752, acking()));
}

#[test]
fn one_node_that_does_not_take_part_keeps_all_to_the_rule_of_redis() {
    let mut world = cluster(1, (1, 2), settings());
    world.set_voting(2, false);
    world.work(TIMEOUT);
    world.lose(&[0], Loss::Frozen);
    world.work(4 * TIMEOUT);
    assert!(world.checks.winners.is_empty());
    world.recover();
    world.set_voting(2, true);
    world.work(TIMEOUT);
    world.lose(&[0], Loss::Frozen);
    world.await_service(TIMEOUT + 1000, &[0]);
}

#[test]
fn an_order_does_without_the_votes_of_silent_followers() {
    for (settings, survivor, order) in [acking(), settings()]
        .into_iter()
        .flat_map(|settings| [(settings.clone(), 0, "FAILOVER FORCE"), (settings, 2, "FAILOVER TAKEOVER")])
    {
        let mut world = cluster(1, (1, 2), settings);
        let lost: Vec<_> = (0..3).filter(|host| *host != survivor).collect();
        world.lose(&lost, Loss::Stopped);
        world.work(2 * TIMEOUT);
        assert!(world.servers(first_slot()).is_empty());
        world.ok(survivor, order);
        world.await_service(500, &lost);
        world.recover();
    }
}

impl World {
    /// With the setting off, a node is to the others what one of version 0.1.0 is.
    fn set_voting(&mut self, host: Host, replica_voting: bool) {
        self.note(|| format!("{host} has cluster-replica-voting: {replica_voting}"));
        self.machines[host].settings.replica_voting = replica_voting;
        let settings = self.machines[host].settings.clone();
        self.drive(host, |cluster| cluster.configure(settings));
    }

    /// Adds a follower of some primary, or an empty primary that slots can move to.
    fn grow(&mut self) {
        let known = any_host(self);
        let host = self.add_machine(self.machines[known].settings.clone());
        self.work(self.load_time + 10);
        _ = self.command(host, &format!("MEET {} 6379", self.machines[known].ip));
        self.work(50);
        let primary = any_host(self);
        if self.rng.usize(..3) > 0 {
            _ = self.command(host, &format!("REPLICATE {}", self.machines[primary].id));
        }
    }

    /// Orders a slot to a primary that has none, which makes one more shard.
    fn scale_out(&mut self) {
        let slot = busy_slots().nth(self.rng.usize(..busy_slots().count())).unwrap();
        let Some(&source) = self.servers(slot).first() else { return };
        let is_empty_primary = |line: &NodeLine| line.primary.is_none() && line.slots.is_empty();
        let Some(target) = self.lines(source).into_values().find(is_empty_primary) else { return };
        _ = self.command(source, &format!("MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", target.id));
    }

    /// Orders all slots of one primary to another, which makes one shard fewer.
    fn scale_in(&mut self) {
        let [slot, other] = [(); 2].map(|()| busy_slots().nth(self.rng.usize(..busy_slots().count())).unwrap());
        let (Some(&source), Some(&target)) = (self.servers(slot).first(), self.servers(other).first()) else { return };
        _ = self.order_all_slots(source, target);
    }
}

/// Every fault, with splits into halves, operators that see only some nodes, changes of size, and nodes that do not
/// take part.
fn storm(world: &mut World) {
    for _ in 0..2 {
        let founders = world.machines.len();
        world.crash_at_save = world.rng.f64() * 0.03;
        for _ in 0..world.rng.usize(5..16) {
            let host = any_host(world);
            let half: Vec<_> = (0..world.machines.len()).filter(|_| world.rng.bool()).collect();
            match world.rng.usize(..19) {
                0..=2 => {
                    world.reconnect();
                    let how = [Loss::Killed, Loss::Frozen, Loss::CutOff][world.rng.usize(..3)];
                    world.lose(&half, how);
                    let time = world.rng.u64(..4 * TIMEOUT);
                    world.work(time);
                }
                3 => world.arbiter.unreachable = half,
                4 => {
                    world.reconnect();
                    (0..world.machines.len()).for_each(|host| world.set_frozen(host, false));
                    (0..world.machines.len()).for_each(|host| world.start(host));
                }
                5 => world.set_voting(host, half.contains(&0) || half.is_empty()),
                6 if world.machines.len() < 8 => world.grow(),
                7 | 8 => _ = world.migrate_any_slot(),
                9 | 10 => world.scale_out(),
                11 => world.scale_in(),
                _ => strike(world),
            }
            work_a_while(world);
        }
        world.crash_at_save = 0.0;
        world.heal();
        for host in founders..world.machines.len() {
            // A MEET does nothing while the node loads, or while an earlier one is about to time out.
            for _ in 0..100 {
                if !world.lines(host).contains_key(&world.machines[0].id)
                    || !world.lines(0).contains_key(&world.machines[host].id)
                {
                    _ = world.command(host, &format!("MEET {} 6379", world.machines[0].ip));
                    world.work(100);
                }
            }
        }
        (0..world.machines.len()).for_each(|host| world.set_voting(host, true));
        world.recover();
    }
}

#[test]
fn no_split_of_a_small_cluster_loses_an_acknowledged_write() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| storm(&mut any_cluster(seed, acking())));
}

#[test]
fn a_small_cluster_heals_after_any_split() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| storm(&mut any_cluster(seed, settings())));
}

#[test]
fn planned_work_on_a_small_cluster_loses_nothing_and_needs_no_arbiter() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| {
        let mut world = any_cluster(seed, if seed % 2 == 0 { acking() } else { settings() });
        world.arbiter.is_down = true;
        planned_work(&mut world);
    });
}
