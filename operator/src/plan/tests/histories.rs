//! Seeded histories. The spec changes and is reverted, pods and volumes are lost, other pods get the addresses of
//! dead ones, plans are stale, the operator misses changes and dies in mid-step. No key may lose its last copy, and
//! once the trouble ends the cluster must settle. The status must be true whenever it is written.

use std::panic::catch_unwind;

use fastrand::Rng;
use slotwise_protocol::SlotSet;
use slotwise_sim::{TIMEOUT, for_seeds};

use super::model::{Model, REQUIRED, WRONG_MARK};
use super::nodes::ALL_PHASES;
use crate::observation::{Phase, Place, Shape};
use crate::plan::world::{Member, World};
use crate::plan::{Progress, plan};

const SEEDS: u64 = 40;
const SOAK_SEEDS: u64 = 3400;
const PASSES: usize = 50;

#[test]
fn planned_changes_lose_no_acknowledged_write_and_degrade_nothing() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| {
        live(seed, change, |model| {
            model.settings.replica_acks = seed % 2 == 0;
            model.keeps_writes = true;
            model.has_only_planned_work = true;
        });
    });
}

#[test]
fn faults_lose_no_key_that_had_been_copied() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| live(seed, change_or_break, |_| {}));
}

#[test]
fn under_write_ack_replica_faults_lose_no_acknowledged_write() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| {
        live(seed, change_or_break, |model| (model.settings.replica_acks, model.keeps_writes) = (true, true));
    });
}

#[test]
fn slips_with_kubectl_lose_no_acknowledged_write() {
    for_seeds(SEEDS, SOAK_SEEDS, |seed| {
        live(seed, slip, |model| {
            model.settings.replica_acks = seed % 2 == 0;
            model.keeps_writes = true;
        });
    });
}

#[test]
fn the_histories_fail_if_the_observer_trusts_whoever_answers_at_an_address() {
    let play = |seed| catch_unwind(|| live(seed, change_or_break, |model| model.trusts_addresses = true)).err();
    let mut failures = (1..=SEEDS).filter_map(play);
    assert!(failures.any(|failure| failure.downcast_ref::<String>().is_some_and(|text| text == WRONG_MARK)));
}

fn live(seed: u64, disturb: fn(&mut Model, &mut Rng), prepare: impl FnOnce(&mut Model)) {
    let random = &mut Rng::with_seed(!seed);
    let mut model = Model::new(seed, shape(random));
    (model.nodes.world.load_time, model.nodes.world.sync_time) = (random.u64(..300), random.u64(..500));
    // As with pods of version 0.1.0.
    model.settings.replica_voting = !seed.is_multiple_of(4);
    prepare(&mut model);
    if random.u8(..5) != 0 {
        model.fill();
    }
    let mut former = model.api.shape;
    for _ in 0..PASSES {
        let ((_, plan), shape) = (model.plan(), model.api.shape);
        match random.u8(..30) {
            0 => model.api.shape = former,
            1..=5 => disturb(&mut model, random),
            6..=8 => pass_time(&mut model, random),
            _ => {}
        }
        if model.api.shape != shape {
            former = shape;
            model.nodes.world.note(|| format!("USER {:?}", model.api.shape));
        }
        let survived = if random.u8(..4) == 0 { random.usize(..4) } else { usize::MAX };
        for step in plan.upkeep.iter().chain(&plan.steps).take(survived) {
            if model.perform(step, random.u8(1..=3 * ALL_PHASES)).is_none() {
                break;
            }
        }
        pass_time(&mut model, random);
    }
    model.mend();
    (model.api.wishes.paused, model.api.wishes.hibernated) = (false, false);
    // As the status advises.
    if model.api.volumes.values().any(|volume| volume.deleting) {
        model.api.shape.followers = model.api.shape.followers.max(1);
    }
    model.settle();
}

fn pass_time(model: &mut Model, random: &mut Rng) {
    let time = if random.u8(..10) == 0 { random.u64(..2 * TIMEOUT) } else { random.u64(..200) };
    model.tick(time, || random.u8(..4) != 0);
}

fn shape(random: &mut Rng) -> Shape {
    Shape { shards: random.u16(1..=4), followers: random.u16(0..=2) }
}

fn any_pod(model: &Model, random: &mut Rng) -> Option<Place> {
    random.choice(model.api.pods.keys()).copied()
}

/// What people and Kubernetes do on purpose.
fn change(model: &mut Model, random: &mut Rng) {
    let Some(place) = any_pod(model, random) else { return model.api.wishes.hibernated = false };
    let kind = random.u8(..12);
    model.nodes.world.note(|| format!("USER change {kind} at {place:?}"));
    match kind {
        0..=3 => model.api.shape = shape(random),
        4 => model.api.pods.values_mut().for_each(|pod| pod.outdated = true),
        5 => model.api.wishes.hibernated ^= true,
        6 => model.recreate(),
        7 => model.api.pods.keys().copied().collect::<Vec<_>>().into_iter().for_each(|place| model.delete_pod(place)),
        8 => model.api.unwritten.extend(random.choice(REQUIRED)),
        _ => model.delete_pod(place),
    }
}

/// Objects are deleted, orphaned, edited and stripped of their labels, while the spec changes. Nobody but the operator
/// stops a pod whose PVC is deleted, so any loss is the operator's.
fn slip(model: &mut Model, random: &mut Rng) {
    let Some(place) = any_pod(model, random) else { return model.api.wishes.hibernated = false };
    let kind = random.u8(..14);
    model.nodes.world.note(|| format!("USER slip {kind} at {place:?}"));
    let has_deleted_volumes = model.api.volumes.values().any(|volume| volume.deleting);
    match kind {
        0 | 1 => model.api.shape = shape(random),
        2 => model.api.pods.values_mut().for_each(|pod| pod.outdated = true),
        3 => model.api.wishes.hibernated ^= true,
        4 => model.api.unwritten.extend(random.choice(REQUIRED)),
        5 => _ = model.api.pods.entry(place).and_modify(|pod| pod.lacks_labels = true),
        6 => _ = model.api.volumes.entry(place).and_modify(|volume| volume.lacks_labels = true),
        7 => _ = model.api.workloads.remove(&place.shard),
        8 => _ = model.api.workloads.entry(place.shard).and_modify(|workload| workload.current = false),
        9 if !has_deleted_volumes => model.delete_workload(place.shard),
        // No operator can save a volume that is deleted after the decision to stop its pod.
        _ if plan(&model.observe()).progress == Progress::Settled && model.last_progress == Some(Progress::Settled) => {
            let places: Vec<_> = model.api.volumes.keys().copied().filter(|_| kind > 11 || random.bool()).collect();
            places.into_iter().for_each(|place| model.delete_volume(place));
        }
        _ => {}
    }
}

fn change_or_break(model: &mut Model, random: &mut Rng) {
    let Some(place) = any_pod(model, random).filter(|_| random.bool()) else { return change(model, random) };
    let kind = random.u8(..14);
    model.nodes.world.note(|| format!("USER fault {kind} at {place:?}"));
    match kind {
        0 => model.crash(place),
        1 => model.destroy_pod(place),
        2 => model.take_down(place, Phase::Ended),
        3 => model.take_down(place, Phase::Running),
        4 if model.disks.contains_key(&place) => {
            model.nodes.cut_off.push(model.disks[&place]);
            model.cut_off_from_peers(place);
        }
        5..=7 if has_twin(model, place) => model.lose_volume(place),
        8 if !model.keeps_writes => leave_a_slot_half_moved(model, random),
        9 | 10 => reuse_address(model, place, random),
        _ => model.mend(),
    }
}

/// The pod's Kubernetes Node dies, and its address goes to a pod of another cluster, or to another pod of this one.
fn reuse_address(model: &mut Model, place: Place, random: &mut Rng) {
    model.lose_host(place);
    match random.u8(..4) {
        0 => model.start_neighbour(place, "other", "shop"),
        1 => model.start_neighbour(place, "demo", "staging"),
        _ => {
            if let Some(other) = any_pod(model, random) {
                model.delete_pod(other);
            }
        }
    }
}

/// As `redis-cli` would, if it were interrupted. That protocol keeps a move on its two primaries only, so the operator
/// is given the time to finish it before anything else goes wrong.
fn leave_a_slot_half_moved(model: &mut Model, random: &mut Rng) {
    let seen = model.observe();
    if plan(&seen).progress != Progress::Settled || seen.shape.shards < 2 {
        return;
    }
    let world = World::new(&seen);
    let [from, to] = [0, 1].map(|shard| world.primary(shard).unwrap());
    let slot = model.keys.iter().map(|(slot, _)| *slot).find(|slot| from.slots().contains(*slot));
    let slots: SlotSet = slot.into_iter().collect();
    model.nodes.move_key_by_key(&from.target(), &to.target(), &slots, random.u8(1..ALL_PHASES));
    model.settle();
}

/// Whether another volume that is to stay has all that this one must keep.
fn has_twin(model: &Model, place: Place) -> bool {
    let seen = model.observe();
    let world = World::new(&seen);
    let is_steady = model.down.is_empty() && world.retired_volumes().next().is_none() && seen.shape.followers > 0;
    // A copy with no keys that restarts looks like one that never synced, which is promoted only on a person's word.
    let is_in_sync = |member: Member| member.view.has_keys && member.view.roster.as_ref().is_none_or(|it| it.in_sync);
    is_steady
        && seen.shape.wants(place)
        && world.whole_shard(place.shard).is_some()
        && world.shard(place.shard).all(is_in_sync)
}
