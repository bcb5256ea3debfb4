//! Seeded histories. The spec changes, pods and volumes are lost, gossip is late, plans are stale and the operator
//! dies in mid-step. No key may lose its last copy, and once the trouble ends the cluster must settle.
//!
//! `HISTORIES=N` runs more of them, and `SEED=N` replays one.

use std::panic::catch_unwind;

use fastrand::Rng;

use super::model::{ALL_PHASES, Model};
use crate::observation::{Phase, Place, Shape};
use crate::plan::plan;
use crate::plan::world::World;

const HISTORIES: u64 = 60;
const PASSES: usize = 60;

#[test]
fn every_history_keeps_its_keys_and_settles() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("SEED").map_or(0..number("HISTORIES").unwrap_or(HISTORIES), |seed| seed..seed + 1);
    let failed: Vec<_> = seeds.filter(|&seed| catch_unwind(|| live(&mut Rng::with_seed(seed))).is_err()).collect();
    assert!(failed.is_empty(), "replay with SEED set to one of {failed:?}");
}

fn live(random: &mut Rng) {
    let Shape { shards, followers } = shape(random);
    let mut model = if random.u8(..5) == 0 { Model::new(shards, followers) } else { Model::settled(shards, followers) };
    for _ in 0..PASSES {
        let plan = plan(&model.observe());
        if random.u8(..5) == 0 {
            disturb(&mut model, random);
        }
        let survived = if random.u8(..4) == 0 { random.usize(..4) } else { usize::MAX };
        for step in plan.upkeep.iter().chain(&plan.steps).take(survived) {
            if model.perform(step, random.u8(1..=2 * ALL_PHASES)).is_none() {
                break;
            }
        }
        model.tick(|| random.u8(..4) != 0);
    }
    model.down.clear();
    (model.api.wishes.paused, model.api.wishes.hibernated) = (false, false);
    model.settle();
}

fn shape(random: &mut Rng) -> Shape {
    Shape { shards: random.u16(1..=4), followers: random.u16(0..=2) }
}

fn disturb(model: &mut Model, random: &mut Rng) {
    let places: Vec<Place> = model.api.pods.keys().copied().collect();
    let Some(&place) = random.choice(&places) else { return model.api.wishes.hibernated = false };
    match random.u8(..16) {
        0..=3 => model.api.shape = shape(random),
        4 | 5 => model.delete_pod(place),
        6 => places.into_iter().for_each(|place| model.delete_pod(place)),
        7 | 8 if may_fail_over(model) => {
            model.take_down(place, if random.bool() { Phase::Ended } else { Phase::Running })
        }
        9 | 10 if may_fail_over(model) && has_twin(model, place) => model.lose_volume(place),
        11 => model.api.pods.values_mut().for_each(|pod| pod.outdated = true),
        12 => model.recreate(),
        13 => model.api.wishes.hibernated = true,
        _ => model.down.clear(),
    }
}

/// The key-by-key protocol keeps a move on its two primaries only, so one of them must survive it.
fn may_fail_over(model: &Model) -> bool {
    model.nodes.0.values().all(|node| node.me.migrating.is_empty() && node.me.importing.is_empty())
}

/// Whether another volume that is to stay has all that this one has.
fn has_twin(model: &Model, place: Place) -> bool {
    let seen = model.observe();
    let world = World::new(&seen);
    let is_steady = model.down.is_empty() && world.retired_volumes().next().is_none() && seen.shape.followers > 0;
    is_steady && seen.shape.wants(place) && world.is_whole(place.shard)
}
