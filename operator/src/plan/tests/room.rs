//! Reshards and restores, by the bytes of the slots.

use slotwise_protocol::{Capabilities, Slot, SlotRange, SlotSet};

use super::model::{Model, at, view_of};
use super::scenarios::blocked;
use super::wishes::await_reason;
use crate::observation::{BackupShard, Origin, Shape};
use crate::plan::world::World;
use crate::plan::{Progress, Step, plan};
use crate::sizing::MIB;
use crate::usage::{Eviction, SlotBytes, VolumeUsage};

/// Pairs of a slot and its mebibytes. The model has a key in every 500th slot.
fn weights(slots: &[(u16, u64)]) -> SlotBytes {
    slots.iter().map(|&(slot, mebibytes)| (Slot::new(slot).unwrap(), mebibytes * MIB)).collect()
}

/// With a `maxmemory` of 100Mi.
fn weighing(shards: u16, followers: u16, slots: &[(u16, u64)]) -> Model {
    let mut model = Model::settled(shards, followers);
    model.weights = weights(slots);
    model.usage.maxmemory = Some(100 * MIB);
    model
}

fn has_moved(model: &Model) -> bool {
    model.taken.iter().any(|step| matches!(step, Step::MoveSlots { .. }))
}

fn owner(model: &Model, slot: u16) -> u16 {
    let seen = model.observe();
    World::new(&seen).members().find(|it| it.slots().contains(Slot::new(slot).unwrap())).unwrap().place.shard
}

#[test]
fn a_scale_in_is_refused_before_its_first_move_if_its_last_would_not_fit() {
    // The mean would be 70Mi, and the slot that fits nowhere is the last to move.
    let mut model = weighing(3, 0, &[(0, 40), (6000, 40), (11000, 60)]);
    model.api.shape.shards = 2;
    let cause = blocked(&mut model, "NotEnoughMemory");
    assert_eq!(
        cause.message,
        "With spec.replicas at 2, demo-1-0 would hold 100Mi, which is more than 90% of its maxmemory of 100Mi. Raise \
         spec.resources.limits.memory to 150Mi, or raise spec.replicas again"
    );
    assert!(!has_moved(&model));
    model.usage.maxmemory = Some(112 * MIB);
    model.settle();
}

#[test]
fn heavy_slots_go_where_there_is_room() {
    let mut model = weighing(3, 1, &[(0, 70), (6000, 10), (16000, 35), (15500, 35), (11000, 15)]);
    model.api.shape.shards = 2;
    model.settle();
    assert_eq!([16000, 15500, 11000].map(|slot| owner(&model, slot)), [1, 1, 0]);
}

#[test]
fn a_new_shard_is_not_sent_more_than_it_holds() {
    let mut model = weighing(2, 0, &[(8000, 80), (16000, 80)]);
    model.api.shape.shards = 3;
    model.settle();
    assert_eq!([8000, 16000].iter().filter(|&&slot| owner(&model, slot) == 2).count(), 1);
}

#[test]
fn a_full_cluster_can_add_a_shard_that_will_be_as_full() {
    let mut model = weighing(1, 0, &[]);
    model.api.shape.shards = 2;
    model.api.wishes.is_backing_up = true;
    await_reason(&mut model, "WaitingForBackup");
    let mut seen = model.observe();
    seen.wishes.is_backing_up = false;
    let source = &mut view_of(&mut seen, at(0, 0)).usage;
    source.slots = Some(weights(&[(16000, 97)]));
    source.data = 99 * MIB;
    let heavy = Slot::new(16000).unwrap();
    assert!(matches!(&plan(&seen).steps[..], [Step::MoveSlots { slots, .. }] if slots.contains(heavy)));
}

#[test]
fn the_volume_and_the_followers_of_a_target_count_too() {
    let mut model = weighing(2, 1, &[(0, 30), (16000, 30)]);
    model.usage.maxmemory = None;
    model.api.shape.shards = 1;
    let mut seen = model.observe();
    assert!(matches!(plan(&seen).steps[..], [Step::MoveSlots { .. }]));

    let small = VolumeUsage { size: 150 * MIB, most_data: Some(50 * MIB), ..VolumeUsage::default() };
    view_of(&mut seen, at(0, 1)).usage.volume = Some(small);
    let Progress::Blocked(cause) = plan(&seen).progress else { panic!("it is not refused") };
    assert_eq!(cause.reason, "NotEnoughDisk");
    assert!(cause.message.contains("demo-0-1 would hold 60Mi"), "{}", cause.message);
    assert!(cause.message.contains("spec.storage.size to 220Mi"), "{}", cause.message);

    // With `maxSize` the volume grows first.
    seen.wishes.max_volume_bytes = Some(1024 * MIB);
    let volume = seen.volumes.get_mut(&at(0, 1)).unwrap();
    volume.claimed = 150 * MIB;
    volume.granted = Some(150 * MIB);
    view_of(&mut seen, at(0, 1)).usage.limits.volume = 150 * MIB;
    assert!(matches!(plan(&seen).steps[..], [Step::GrowVolume { bytes, .. }] if bytes == 300 * MIB));
}

#[test]
fn the_volume_of_an_older_node_is_judged_by_its_claim_and_it_is_sent_no_new_setting() {
    let mut model = weighing(2, 0, &[(0, 30), (16000, 30)]);
    model.api.shape.shards = 1;
    let mut seen = model.observe();
    seen.volumes.values_mut().for_each(|volume| volume.granted = Some(150 * MIB));
    assert_eq!(plan(&seen).upkeep.iter().filter(|step| matches!(step, Step::Configure { .. })).count(), 2);
    assert_eq!(plan(&seen).steps, []);

    seen.views_mut().for_each(|view| view.report.capabilities = Capabilities::COPY_STATE);
    let plan = plan(&seen);
    assert_eq!(plan.upkeep, []);
    assert!(matches!(plan.progress, Progress::Blocked(cause) if cause.reason == "NotEnoughDisk"));
}

#[test]
fn only_a_cache_that_may_evict_any_key_makes_room_for_a_move() {
    let mut model = weighing(2, 0, &[(0, 100), (16000, 15), (15500, 15), (9000, 70)]);
    model.api.shape.shards = 1;
    model.usage.eviction = Eviction::AllPresent;
    blocked(&mut model, "NotEnoughMemory");

    model.usage.eviction = Eviction::Any;
    let steps = plan(&model.observe()).steps;
    let [Step::Evict { node, down_to }, Step::MoveSlots { slots, .. }] = &steps[..] else { panic!("{steps:?}") };
    assert_eq!((node.place, *down_to), (at(0, 0), 75 * MIB));
    assert_eq!(slots.to_string(), "15501-16383");

    // No eviction would make room for this one, so none begins.
    model.weights.extend(weights(&[(9000, 95)]));
    blocked(&mut model, "NotEnoughMemory");
}

/// A backup of two full shards after a reshard. The two slots with data are both in the first half.
fn restoring(shards: u16, maxmemory: u64) -> Model {
    let shard = |ranges: [&str; 2], slot| BackupShard {
        slots: ranges.into_iter().filter_map(SlotRange::parse).collect::<SlotSet>(),
        file_bytes: 20 * MIB,
        bytes: weights(&[(slot, 101)]),
        capacity: Some(100 * MIB),
    };
    let mut model = Model::new(1, Shape { shards, followers: 0 });
    model.api.backup = Some(vec![shard(["0-6999", "15192-16383"], 0), shard(["7000-8191", "8192-15191"], 7000)]);
    model.api.wishes.origin = Origin::Restore { has_begun: false };
    model.usage.maxmemory = Some(maxmemory);
    model
}

#[test]
fn a_full_backup_is_restored_into_the_same_spec_with_its_slots_as_they_were() {
    let mut model = restoring(2, 100 * MIB);
    await_reason(&mut model, "Restoring");
    assert_eq!([6999, 7000, 15191, 15192].map(|slot| owner(&model, slot)), [0, 1, 1, 0]);
    model.api.wishes.origin = Origin::Restore { has_begun: true };
    let mut seen = model.observe();
    seen.pods.values_mut().for_each(|pod| pod.memory_limit = Some(256 * MIB));
    seen.views_mut().for_each(|view| view.usage.limits.memory = 256 * MIB);
    let steps = plan(&seen).steps;
    let Some(Step::Restore { headroom, .. }) = steps.first() else { panic!("{steps:?}") };
    assert_eq!(Vec::from_iter(headroom.iter().map(|(_, bytes)| bytes / MIB)), [224, 224]);
}

#[test]
fn a_volume_must_hold_the_backups_files_and_not_what_they_expand_to() {
    let mut model = restoring(2, 100 * MIB);
    let holding = |mebibytes| VolumeUsage { size: 64 * MIB, most_data: Some(mebibytes * MIB), ..Default::default() };
    model.usage.volume = Some(holding(15));
    blocked(&mut model, "NotEnoughDisk");
    model.usage.volume = Some(holding(20));
    await_reason(&mut model, "Restoring");
}

#[test]
fn a_new_shard_is_expected_to_compress_the_data_as_its_source_does() {
    let mut model = weighing(1, 0, &[(0, 90), (16000, 90)]);
    model.usage.maxmemory = None;
    model.api.shape.shards = 2;
    model.api.wishes.is_backing_up = true;
    await_reason(&mut model, "WaitingForBackup");
    let mut seen = model.observe();
    seen.wishes.is_backing_up = false;
    for (place, mebibytes) in [(at(0, 0), 200), (at(1, 0), 50)] {
        let volume = VolumeUsage { size: 120 * MIB, most_data: Some(mebibytes * MIB), ..VolumeUsage::default() };
        view_of(&mut seen, place).usage.volume = Some(volume);
    }
    let heavy = Slot::new(16000).unwrap();
    assert!(matches!(&plan(&seen).steps[..], [Step::MoveSlots { slots, .. }] if slots.contains(heavy)));
}

#[test]
fn a_backup_that_would_not_fit_is_refused_before_anything_is_loaded() {
    for (shards, maxmemory, words) in [(2, 99, "would hold 100Mi"), (1, 200, "would hold 210Mi")] {
        let mut model = restoring(shards, maxmemory * MIB);
        let cause = blocked(&mut model, "NotEnoughMemory");
        assert!(cause.message.contains(words), "{}", cause.message);
        assert!(!model.taken.iter().any(|step| matches!(step, Step::Restore { .. })));
    }
}
