//! The first assignment of slots, which happens once in a cluster's life.

use slotwise_protocol::SlotSet;

use super::world::{Member, World};
use super::{Next, Step, slots, volumes};

/// A node takes no write until all slots have owners, and the volumes are marked as soon as they do. So where there
/// is no mark and no key, slots without an owner are new ones, even if an earlier pass assigned some of the others.
pub fn assign_slots(world: &World) -> Option<Next> {
    let unowned = world.unserved();
    if world.cluster_id().is_some() || unowned.is_empty() {
        return None;
    }
    if let Some(leftovers) = volumes::delete_retired(world) {
        return Some(leftovers);
    }
    let mut expected = world.seen.shape.places().chain(world.live_volumes().map(|(place, _)| place));
    if let Some(absent) = expected.find(|&place| world.at(place).is_none()) {
        return Next::wait("WaitingForPods", world.absence(absent));
    }
    let is_used = |member: &Member| {
        member.view.has_keys || member.view.peers.iter().any(|line| !line.slots.intersection(&unowned).is_empty())
    };
    if let Some(used) = world.members().find(is_used) {
        let pod = world.name(used.place);
        return Next::block(
            "UnknownData",
            format!("{pod} was part of a cluster, of which {} slots are missing", unowned.len()),
        );
    }
    let Some(shares) = slots::shares(world) else {
        return Next::block("UnknownData", "A new shard has only followers");
    };
    let mut rest = unowned.iter();
    let steps = shares.into_iter().filter_map(|(primary, share)| {
        let slots: SlotSet = rest.by_ref().take(share.saturating_sub(primary.slots().len())).collect();
        (!slots.is_empty()).then(|| Step::AddSlots { node: primary.target(), slots: Box::new(slots) })
    });
    Next::act("Bootstrapping", "Assigning the slots", steps.collect())
}
