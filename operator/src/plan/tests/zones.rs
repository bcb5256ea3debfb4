//! The loss of a Kubernetes Node or a zone, and where primaries are put to survive it.

use std::collections::BTreeSet;

use super::model::{Model, at};
use super::nodes::ALL_PHASES;
use crate::observation::{Host, Phase, Place, Shape};
use crate::plan::world::World;
use crate::plan::{Progress, Step, plan, survival};

/// A host `b1` is in the zone `b`.
fn cluster(shards: u16, followers: u16, schedule: fn(Place) -> String) -> Model {
    let mut model = Model::new(1, Shape { shards, followers });
    (model.settings.replica_acks, model.keeps_writes, model.schedule) = (true, true, schedule);
    let host = |name: String| (name.clone(), Host { zone: Some(name[..1].into()), gone: false });
    model.api.hosts = model.api.shape.places().map(schedule).map(host).collect();
    model.fill();
    model
}

fn three_zones(place: Place) -> String {
    ["a", "b", "c"][usize::from(2 * place.shard + place.ordinal) % 3].into()
}

fn verdict(model: &Model) -> String {
    let (_, cause) = survival::verdict(&World::new(&model.observe())).unwrap();
    format!("{}: {}", cause.reason, cause.message)
}

fn lose_zone(model: &mut Model, zone: &str) {
    let lost: Vec<_> = model.api.shape.places().filter(|&place| (model.schedule)(place).starts_with(zone)).collect();
    lost.into_iter().for_each(|place| model.lose_host(place));
}

fn acknowledges_writes(model: &mut Model) -> bool {
    let world = &mut model.nodes.world;
    let writes: BTreeSet<_> = slotwise_sim::busy_slots().map(|slot| (slot, world.rng.u64(..))).collect();
    for &(slot, key) in &writes {
        world.servers(slot).into_iter().for_each(|host| world.write(host, slot, key));
    }
    world.run(200);
    writes.is_subset(&world.checks.acknowledged)
}

#[test]
fn every_size_survives_the_loss_of_each_zone_with_no_person() {
    for (shards, followers) in [(1, 1), (1, 2), (2, 1), (3, 1), (4, 1), (6, 1)] {
        let mut model = cluster(shards, followers, three_zones);
        assert!(verdict(&model).starts_with("Heals"), "{shards}×{followers}: {}", verdict(&model));
        for zone in ["a", "b", "c"] {
            lose_zone(&mut model, zone);
            let progress = model.rest();
            assert!(!matches!(progress, Progress::Blocked(_)), "{shards}×{followers} without {zone}: {progress:?}");
            assert!(acknowledges_writes(&mut model), "{shards}×{followers} without {zone}");
            model.mend();
            model.settle();
        }
        let has_lent = model.taken.iter().any(|step| matches!(step, Step::LendCastingVote { .. }));
        assert_eq!(has_lent, verdict(&model).starts_with("HealsWithOperator"), "{shards}×{followers}");
    }
}

#[test]
fn of_two_operators_that_choose_different_halves_only_one_lends_the_vote() {
    let mut model = cluster(2, 1, three_zones);
    let half = [model.primary(0), at(1, 1 - model.primary(1).ordinal)].map(|place| model.disks[&place]);
    model.nodes.world.isolate(&half);
    model.nodes.world.run(2 * slotwise_sim::TIMEOUT);
    let rest: Vec<_> = model.disks.values().copied().filter(|disk| !half.contains(disk)).collect();
    let loans = [half.to_vec(), rest].map(|unseen| {
        model.nodes.cut_off = unseen;
        plan(&model.observe()).upkeep.into_iter().find(|step| matches!(step, Step::LendCastingVote { .. })).unwrap()
    });
    model.nodes.cut_off.clear();
    assert_eq!(loans.map(|loan| model.perform(&loan, ALL_PHASES)), [Some(()), None]);
    model.mend();
    model.settle();
}

#[test]
fn with_no_record_no_tie_is_broken() {
    let mut model = cluster(1, 1, three_zones);
    model.api.casting_vote = None;
    model.lose_host(model.primary(0));
    assert!(matches!(model.rest(), Progress::Blocked(cause) if cause.reason == "FailoverUnsafe"));
}

#[test]
fn a_primary_whose_followers_are_both_silent_serves_only_on_the_users_word() {
    let mut model = cluster(1, 2, three_zones);
    let primary = model.primary(0);
    model.api.shape.places().filter(|place| *place != primary).for_each(|place| model.lose_host(place));
    let Progress::Blocked(cause) = model.rest() else { panic!("it is not blocked") };
    assert!(!acknowledges_writes(&mut model));
    model.api.wishes.accepted_losses = vec![cause.message.split_once("accept-loss=").unwrap().1.into()];
    model.rest();
    assert!(acknowledges_writes(&mut model));
}

#[test]
fn primaries_are_spread_over_the_hosts_of_one_zone() {
    let model = cluster(3, 1, |place| format!("a{}", if place.ordinal == 0 { 0 } else { place.shard + 1 }));
    let hosts: BTreeSet<_> = (0..3).map(|shard| (model.schedule)(model.primary(shard))).collect();
    assert_eq!(hosts.len(), 3);
    assert_eq!(
        verdict(&model),
        "AllCopiesTogether: The cluster would not survive the loss of the zone a: it has every copy of shard 0"
    );
}

#[test]
fn the_status_names_the_loss_that_leaves_too_few_voters() {
    let model = cluster(3, 1, |place| ["a", "b"][usize::from(place.ordinal)].into());
    assert!(
        verdict(&model).starts_with("TooManyVoters: The cluster would not survive the loss of the Kubernetes Node")
    );
}

#[test]
fn a_primary_leaves_the_zone_that_has_half_of_its_shard() {
    let model = cluster(1, 3, |place| ["a0", "a1", "b0", "c0"][usize::from(place.ordinal)].into());
    assert!(model.primary(0).ordinal >= 2 && verdict(&model).starts_with("HealsByItself"));
}

#[test]
fn a_new_pod_that_waits_elsewhere_does_not_hide_the_stopped_host_of_the_old() {
    let mut model = Model::settled(3, 1);
    let primaries = [0, 1].map(|shard| model.primary(shard));
    primaries.into_iter().for_each(|place| model.lose_host(place));
    assert!(matches!(model.rest(), Progress::Blocked(_)));
    model.api.hosts.insert("spare".into(), Host::default());
    for place in primaries {
        let pod = model.api.pods.get_mut(&place).unwrap();
        model.api.hosts.get_mut(&pod.host.replace("spare".into()).unwrap()).unwrap().gone = true;
        pod.phase = Phase::Waiting;
    }
    model.rest();
    assert!(acknowledges_writes(&mut model));
}
