//! Volumes that fill, and grow by themselves.

use super::model::{Model, at, view_of};
use crate::observation::Observation;
use crate::plan::{Progress, Step, plan};
use crate::sizing::MIB;
use crate::usage::{Eviction, VolumeState, VolumeUsage};

/// One shard with volumes of 900Mi, which hold 300Mi of data.
fn holding(mebibytes: u64, max_size: Option<u64>) -> Observation {
    let mut seen = Model::settled(1, 1).observe();
    seen.wishes.volume_bytes = 900 * MIB;
    seen.wishes.max_volume_bytes = max_size.map(|mebibytes| mebibytes * MIB);
    set_claims(&mut seen, 900, 900);
    for view in seen.views_mut() {
        view.usage.data = mebibytes * MIB;
        view.usage.limits.volume = 900 * MIB;
        view.usage.volume = Some(VolumeUsage { size: 900 * MIB, most_data: Some(300 * MIB), state: VolumeState::Ok });
    }
    seen
}

fn set_claims(seen: &mut Observation, claimed: u64, granted: u64) {
    for volume in seen.volumes.values_mut() {
        volume.claimed = claimed * MIB;
        volume.granted = Some(granted * MIB);
    }
}

fn set_state(seen: &mut Observation, state: VolumeState) {
    view_of(seen, at(0, 0)).usage.volume.as_mut().unwrap().state = state;
}

/// The mebibytes that claims are raised to.
fn growth(seen: &Observation) -> Vec<u64> {
    let size = |step: &Step| if let Step::GrowVolume { bytes, .. } = step { Some(bytes / MIB) } else { None };
    plan(seen).upkeep.iter().filter_map(size).collect()
}

#[test]
fn volumes_double_in_good_time_and_once_and_never_pass_max_size() {
    assert_eq!(plan(&holding(200, Some(9000))).progress, Progress::Settled);
    assert_eq!(growth(&holding(220, Some(1000))), [1000, 1000]);
    assert_eq!(plan(&holding(220, None)).progress, Progress::Settled);

    let mut seen = holding(220, Some(9000));
    assert_eq!(growth(&seen), [1800, 1800]);
    set_state(&mut seen, VolumeState::NearlyFull);
    set_claims(&mut seen, 1800, 900);
    assert_eq!(growth(&seen), [0; 0]);
    assert!(matches!(plan(&seen).progress, Progress::Working(cause) if cause.reason == "GrowingVolumes"));
    // The nodes have yet to notice.
    set_claims(&mut seen, 1800, 1800);
    assert_eq!(growth(&seen), [0; 0]);
}

#[test]
fn a_volume_that_holds_all_of_maxmemory_grows_only_if_its_files_fill_it() {
    let mut seen = holding(280, Some(9000));
    seen.views_mut().for_each(|view| view.usage.maxmemory = Some(280 * MIB));
    assert_eq!(growth(&seen), [0; 0]);
    set_state(&mut seen, VolumeState::NearlyFull);
    assert_eq!(growth(&seen), [1800, 1800]);
}

#[test]
fn a_later_follower_gets_a_volume_as_large_as_the_others_before_it_syncs() {
    let mut seen = holding(200, Some(9000));
    let follower = view_of(&mut seen, at(0, 1));
    follower.myself.flags.follower = false;
    follower.myself.primary = None;
    follower.report.primary = None;
    follower.has_keys = false;
    follower.usage.data = 0;
    assert!(matches!(plan(&seen).steps[..], [Step::Replicate { .. }]));

    seen.volumes.get_mut(&at(0, 1)).unwrap().claimed = 100 * MIB;
    seen.volumes.get_mut(&at(0, 1)).unwrap().granted = Some(100 * MIB);
    seen.wishes.volume_bytes = 100 * MIB;
    assert_eq!(growth(&seen), [900]);
    assert_eq!(plan(&seen).steps, []);
    assert!(matches!(plan(&seen).progress, Progress::Working(cause) if cause.reason == "GrowingVolumes"));
}

#[test]
fn with_no_memory_limit_the_volume_is_reported_with_its_cure() {
    assert_eq!(plan(&holding(260, None)).warning, None);
    let mut seen = holding(280, None);
    let warning = plan(&seen).warning.unwrap();
    assert_eq!(warning.reason, "VolumeNearlyFull");
    assert!(warning.message.contains("Raise spec.storage.size"), "{}", warning.message);
    assert!(plan(&holding(280, Some(900))).warning.unwrap().message.contains("Raise spec.storage.maxSize"));
    set_state(&mut seen, VolumeState::NearlyFull);
    seen.views_mut().for_each(|view| view.usage.eviction = Eviction::Any);
    assert_eq!(plan(&seen).warning, None);
    set_state(&mut seen, VolumeState::Full);
    assert_eq!(plan(&seen).damage.unwrap().reason, "VolumeFull");
}

#[test]
fn a_caches_empty_dir_is_bounded_below_its_ephemeral_storage_limit() {
    let mut seen = Model::settled(1, 0).observe();
    seen.wishes.is_cache = true;
    seen.pods.get_mut(&at(0, 0)).unwrap().ephemeral_limit = Some(1024 * MIB);
    let upkeep = plan(&seen).upkeep;
    let [Step::Configure { settings, .. }] = &upkeep[..] else { panic!("{upkeep:?}") };
    assert_eq!(settings["volume-size"], (960 * MIB).to_string());
}
