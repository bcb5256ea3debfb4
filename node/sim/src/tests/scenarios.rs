//! Short histories, each about one rule. Times are simulated, with a network delay of 1 or 2 ms.

use slotwise_cluster::Settings;
use slotwise_cluster::message::{Body, Header, Message, Native, Publication};
use slotwise_protocol::Slot;

use crate::sabotage::Sabotage;
use crate::script::{TIMEOUT, settings};
use crate::world::World;

/// Hosts 0, 1 and 2 are primaries, and 3, 4 and 5 their followers.
fn three_pairs(seed: u64) -> World {
    World::cluster(seed, 3, 1, |_| settings())
}

/// A slot of host 0.
fn first_slot() -> Slot {
    Slot::default()
}

#[test]
fn a_killed_primary_is_replaced_at_once_whatever_the_timeout() {
    for seed in 0..20 {
        let mut world = World::cluster(seed, 3, 1, |_| Settings { node_timeout: 15_000, ..settings() });
        world.kill(0, false);
        assert!(world.time_until_served(3, first_slot()) < 150);
    }
}

#[test]
fn a_silent_primary_is_replaced_soon_after_the_timeout_and_follows_when_it_wakes() {
    for seed in 0..20 {
        let mut world = three_pairs(seed);
        world.run(seed * 53);
        world.set_frozen(0, true);
        assert!((TIMEOUT..TIMEOUT + 500).contains(&world.time_until_served(3, first_slot())));
        world.run(1000);
        world.set_frozen(0, false);
        assert_eq!(world.servers(first_slot()), [3]);
        world.converge();
    }
}

#[test]
fn a_follower_that_may_not_fail_over_refuses_a_primary_that_has_not_heard_so() {
    let mut world = three_pairs(1);
    world.network.cuts.insert((3, 0));
    world.drive(3, |cluster| cluster.configure(Settings { replica_no_failover: true, ..settings() }));
    world.terminate(0);
    world.run(10);
    world.reconnect();
    world.run(TIMEOUT);
    assert!(world.machines[0].process.is_none() && world.servers(first_slot()).is_empty());
    assert!(!world.lines(3)[&world.machines[3].id].flags.primary);
}

#[test]
fn a_primary_hands_over_before_it_exits() {
    for seed in 0..20 {
        let mut world = three_pairs(seed);
        world.work(100);
        world.terminate(0);
        assert!(world.time_until_served(3, first_slot()) < 150);
        assert!(world.machines[0].process.is_some(), "it stays to redirect its clients");
        world.run(1000);
        assert!(world.machines[0].process.is_none());
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn a_shard_without_slots_changes_roles_too() {
    let mut world = three_pairs(1);
    let [primary, follower] = [(); 2].map(|()| world.add_machine(settings()));
    [primary, follower].into_iter().for_each(|host| world.ok(host, "MEET 10.0.0.0 6379"));
    world.converge();
    world.ok(follower, &format!("REPLICATE {}", world.machines[primary].id));
    world.converge();
    world.ok(follower, "FAILOVER");
    world.run(500);
    assert_eq!(world.lines(0)[&world.machines[primary].id].primary, Some(world.machines[follower].id));
}

#[test]
fn writes_go_on_when_the_follower_that_asked_for_a_pause_shuts_down() {
    let mut world = three_pairs(1);
    world.ok(3, "FAILOVER");
    world.terminate(3);
    world.run(100);
    assert_eq!(world.servers(first_slot()), [0]);
}

#[test]
fn all_primaries_can_leave_together() {
    for seed in 0..50 {
        let mut world = three_pairs(seed);
        (0..3).for_each(|host| world.terminate(host));
        world.work(1000);
        assert!(world.machines[..3].iter().all(|machine| machine.process.is_none()));
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn three_of_seven_primaries_dying_together_wait_out_no_split_vote() {
    for seed in 0..50 {
        let mut world = World::cluster(seed, 7, 1, |_| settings());
        (0..3).for_each(|host| world.kill(host, false));
        world.run(750);
        assert_eq!(world.checks.winners.len(), 3, "seed {seed}");
    }
}

#[test]
fn the_follower_with_the_most_data_wins() {
    for seed in 0..20 {
        let mut world = World::cluster(seed, 3, 2, |_| settings());
        let (behind, ahead) = if seed % 2 == 0 { (3, 6) } else { (6, 3) };
        world.network.cuts.insert((0, behind));
        world.work(500);
        world.kill(0, false);
        world.reconnect();
        world.time_until_served(ahead, first_slot());
    }
}

#[test]
fn a_refusing_firewall_around_one_node_deposes_nobody() {
    let mut world = three_pairs(1);
    world.network.rejects = true;
    let ends: Vec<_> = world.machines[3].process.as_ref().unwrap().ends.values().copied().collect();
    ends.into_iter().for_each(|end| world.reset(end));
    world.network.cuts.insert((3, 0));
    world.run(5 * TIMEOUT);
    assert!(world.checks.winners.is_empty());
}

#[test]
fn a_cut_off_primary_stops_serving() {
    let mut world = three_pairs(1);
    world.isolate(&[0]);
    world.run(2 * TIMEOUT);
    assert_eq!(world.servers(first_slot()), [3]);
    world.reconnect();
    for _ in 0..500 {
        world.run(1);
        assert_eq!(world.servers(first_slot()), [3]);
    }
}

#[test]
fn a_primary_that_restarts_empty_yields_even_where_nobody_could_call_it_failed() {
    for shards in 1..=3 {
        let mut world = World::cluster(1, shards, 1, |_| settings());
        world.kill(0, true);
        world.damage_files(0, 0);
        world.start(0);
        world.time_until_served(shards, first_slot());
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn after_an_orderly_stop_a_primary_waits_only_the_node_timeout_for_an_absent_follower() {
    let mut world = three_pairs(1);
    [3, 0].into_iter().for_each(|host| world.stop(host));
    world.start(0);
    world.run(1000);
    assert!(world.info(0).contains("has not answered"));
    assert!(world.time_until_served(0, first_slot()) <= TIMEOUT);
}

/// Each node gets the message while the primary is too slow to refute it, and the follower cannot reach the primary at
/// all.
#[test]
fn a_fail_message_about_a_primary_that_serves_elects_nobody_at_any_delay() {
    for delay in [0, 400, 600, 5000] {
        let mut world = three_pairs(1);
        let header = world.drive(1, |cluster| cluster.keepalive().header).unwrap();
        let header = Header { native: header.native.map(|it| Native { keepalive: false, ..it }), ..header };
        let verdict = Message { header, body: Body::Fail(world.machines[0].id) };
        world.run(delay);
        world.network.cuts.extend([(0, 3), (3, 0)]);
        world.run(2 * TIMEOUT);
        world.set_frozen(0, true);
        for host in 2..6 {
            let ip = world.machines[1].ip.clone();
            world.drive(host, |cluster| {
                let link = cluster.accepted(ip, String::new());
                cluster.receive(link, &verdict);
            });
        }
        world.run(TIMEOUT / 2);
        assert!(world.checks.winners.is_empty());
    }
}

#[test]
fn a_follower_that_returns_alone_says_why_it_waits_and_obeys_an_order() {
    let mut world = three_pairs(1);
    [3, 0].into_iter().for_each(|host| world.kill(host, false));
    world.start(3);
    world.run(5 * TIMEOUT);
    assert!(world.info(3).contains("may be out of date"));
    world.ok(3, "FAILOVER FORCE");
    world.time_until_served(3, first_slot());
}

#[test]
fn takeover_needs_no_majority() {
    let mut world = three_pairs(1);
    (0..2).for_each(|host| world.kill(host, false));
    world.run(5 * TIMEOUT);
    assert!(world.checks.winners.is_empty());
    world.ok(3, "FAILOVER TAKEOVER");
    world.converge();
}

pub fn lose_the_primary_during_the_first_sync(sabotage: Option<Sabotage>) {
    let mut world = World::cluster(1, 3, 0, |_| Settings { replica_validity_factor: 0, ..settings() });
    (world.sabotage, world.sync_time) = (sabotage, 60_000);
    let follower = world.add_machine(Settings { replica_validity_factor: 0, ..settings() });
    world.ok(follower, "MEET 10.0.0.0 6379");
    world.converge();
    world.ok(follower, &format!("REPLICATE {}", world.machines[0].id));
    world.run(500);
    world.kill(0, false);
    world.run(5 * TIMEOUT);
    assert!(world.checks.winners.is_empty(), "the empty follower {follower} was promoted");
    assert!(world.info(follower).contains("holds no copy"));
}

/// Two followers ask in one epoch, and the voter restarts between their requests.
pub fn restart_between_two_requests(sabotage: Option<Sabotage>) {
    let mut world = three_pairs(1);
    world.sabotage = sabotage;
    let requests = [3, 4].map(|candidate| {
        let mut header = world.drive(candidate, |cluster| cluster.keepalive().header).unwrap();
        (header.current_epoch, header.planned, header.native) = (header.current_epoch.next(), true, None);
        (world.machines[candidate].ip.clone(), Message { header, body: Body::VoteRequest })
    });
    for (ip, request) in requests {
        world.drive(2, |voter| {
            let link = voter.accepted(ip, "10.0.0.2".into());
            voter.receive(link, &request);
        });
        world.kill(2, false);
        world.start(2);
    }
    assert_eq!(world.checks.votes.len(), 1);
}

/// The follower does not take over by itself, so it has all the time to ask its empty primary for a sync.
pub fn restart_empty_beside_a_follower_that_waits(sabotage: Option<Sabotage>) {
    let mut world = World::cluster(1, 3, 1, |_| Settings { replica_no_failover: true, ..settings() });
    world.sabotage = sabotage;
    let copied = world.data();
    world.kill(0, false);
    world.damage_files(0, 0);
    world.start(0);
    world.run(2 * TIMEOUT);
    world.ok(3, "FAILOVER TAKEOVER");
    world.converge();
    world.expect_kept(&copied);
}

/// The target's follower hears of a move on the bus, and gets none of its keys.
pub fn lose_a_target_whose_follower_lags(sabotage: Option<Sabotage>) {
    let mut world = World::cluster(1, 3, 1, |_| settings());
    world.sabotage = sabotage;
    let copied = world.data();
    world.machines[4].link_speed = Some(0.0);
    world.ok(0, &format!("MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", world.machines[1].id));
    world.run(500);
    world.kill(1, false);
    world.run(TIMEOUT);
    world.heal();
    world.converge();
    world.expect_kept(&copied);
}

/// A follower misses the move of a slot out of its shard, and then its primary dies.
pub fn stand_with_a_stale_claim(sabotage: Option<Sabotage>) {
    let mut world = World::cluster(1, 5, 1, |_| settings());
    world.sabotage = sabotage;
    // The target must take a new epoch for the slot, or no third node could tell the follower of it.
    _ = world.command(2, "BUMPEPOCH");
    world.converge();
    world.network.cuts.extend([(0, 5), (1, 5)]);
    assert!(world.move_slot(first_slot(), 0, 1));
    world.work(6 * TIMEOUT);
    world.kill(0, false);
    world.time_until_served(5, Slot::new(1).unwrap());
    world.reconnect();
    world.converge();
    world.expect_kept(&world.checks.acknowledged.iter().filter(|(slot, _)| *slot == first_slot()).copied().collect());
}

#[test]
fn a_follower_that_missed_its_primarys_last_epoch_still_wins() {
    let mut world = three_pairs(1);
    world.network.cuts.insert((0, 3));
    assert!(world.move_slot(Slot::new(8192).unwrap(), 1, 0) && world.move_slot(Slot::new(16383).unwrap(), 2, 0));
    world.run(20);
    world.kill(0, false);
    assert!(world.time_until_served(3, Slot::new(16383).unwrap()) < 2 * TIMEOUT);
}

#[test]
fn an_imported_slot_is_kept_though_its_old_owner_gains_an_epoch() {
    let mut world = three_pairs(1);
    let (source, target) = (world.machines[0].id, world.machines[1].id);
    world.isolate(&[0, 3]);
    world.ok(1, &format!("SETSLOT 0 IMPORTING {source}"));
    world.ok(1, &format!("SETSLOT 0 NODE {target}"));
    for _ in 0..3 {
        world.ok(3, "FAILOVER TAKEOVER");
        world.run(50);
        world.ok(0, "FAILOVER TAKEOVER");
        world.run(50);
    }
    world.reconnect();
    world.converge();
    assert_eq!(world.servers(first_slot()), [1]);
}

#[test]
fn a_cluster_finds_itself_again_by_hostname() {
    let mut world = World::cluster(1, 3, 1, |host| Settings { hostname: format!("node-{host}"), ..settings() });
    let moves: [fn(usize) -> String; 2] =
        [|host| format!("10.1.0.{host}"), |host| format!("10.1.0.{}", (host + 1) % 6)];
    for address in moves {
        (0..6).for_each(|host| world.kill(host, true));
        (0..6).for_each(|host| world.machines[host].ip = address(host));
        world.heal();
        world.converge();
        world.expect_kept(&world.checks.acknowledged);
    }
}

#[test]
fn a_stranger_on_a_dead_nodes_address_learns_nothing() {
    let mut world = three_pairs(1);
    let [stranger, friend] = [(); 2].map(|()| world.add_machine(settings()));
    world.ok(stranger, &format!("MEET {} 6379", world.machines[friend].ip));
    world.run(100);
    [0, stranger].into_iter().for_each(|host| world.kill(host, false));
    world.machines[stranger].ip = std::mem::take(&mut world.machines[0].ip);
    world.start(stranger);
    world.run(5 * TIMEOUT);
    assert_eq!([1, 3, stranger, friend].map(|host| world.lines(host).len()), [6, 6, 2, 2]);
}

#[test]
fn one_forget_reaches_every_node_and_outlasts_gossip() {
    let mut world = three_pairs(1);
    world.ok(1, &format!("FORGET {}", world.machines[3].id));
    world.run(30_000);
    assert_eq!([0, 1, 2, 4, 5].map(|host| world.lines(host).len()), [5; 5]);
}

#[test]
fn a_spare_follower_moves_to_an_orphaned_primary() {
    let mut world = World::cluster(1, 3, 2, |_| Settings { allow_replica_migration: true, ..settings() });
    [3, 6].into_iter().for_each(|host| world.kill(host, false));
    world.run(20_000);
    let (lines, orphan) = (world.lines(0), world.machines[0].id);
    assert_eq!(lines.values().filter(|line| line.primary == Some(orphan) && !line.flags.failed).count(), 1);
}

#[test]
fn a_shard_message_stays_in_its_shard() {
    let mut world = three_pairs(1);
    for (sharded, expected) in [(true, vec![0]), (false, vec![0, 1, 2, 4, 5])] {
        world.drive(3, |cluster| cluster.publish(Publication { channel: "c".into(), payload: "m".into(), sharded }));
        world.run(10);
        let mut hearers: Vec<_> = world.checks.delivered.drain(..).map(|(host, _)| host).collect();
        hearers.sort_unstable();
        assert_eq!(hearers, expected);
    }
}
