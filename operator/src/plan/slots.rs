//! Which slots go where.

use std::cmp::Reverse;

use slotwise_protocol::{NodeId, Slot, SlotSet};

use super::reshard::{Move, Reshard};
use super::world::{Member, World};
use super::{Consent, Next, Step, recovery, room};

/// The most slots in one step. Between steps the spec is read again and the status written.
pub const SLOTS_PER_MOVE: usize = 1024;

/// How many slots each wanted shard's primary should have. The remainder goes to those that have most already, which
/// moves the fewest.
pub fn shares<'a>(world: &World<'a>) -> Option<Vec<(Member<'a>, usize)>> {
    let primaries: Vec<_> = (0..world.seen.shape.shards).map(|shard| world.primary(shard)).collect::<Option<_>>()?;
    let (share, remainder) = (Slot::COUNT.checked_div(primaries.len())?, Slot::COUNT % primaries.len());
    let mut ranked = primaries.clone();
    ranked.sort_by_key(|primary| Reverse(primary.slots().len()));
    let has_extra = |primary: Member| ranked[..remainder].iter().any(|other| other.place == primary.place);
    Some(primaries.into_iter().map(|primary| (primary, share + usize::from(has_extra(primary)))).collect())
}

/// Whether the planner needs to know the bytes of each slot.
pub fn has_slots_to_move(world: &World) -> bool {
    Reshard::of(world).is_some() && world.seen.shape.places().all(|place| world.at(place).is_some())
}

/// Moves slots from a node above its share to one below it.
pub fn balance(world: &World) -> Option<Next> {
    let reshard = Reshard::of(world)?;
    if let Some(wait) = room::await_limits(world) {
        return Some(wait);
    }
    let Move { from, to, steps } = match reshard.next_move() {
        Ok(next_move) => next_move,
        Err(obstacle) => return obstacle,
    };
    if world.seen.wishes.is_backing_up {
        return Next::wait("WaitingForBackup", "Slots move on once the backup is taken");
    }
    let message = format!("{} slots are left to move", reshard.slots_left());
    await_epoch(world, from, to).or_else(|| Next::act("MovingSlots", message, steps))
}

/// The target claims a slot with an epoch above all that it knows. The claim would lose if the source's were higher
/// than the target thinks, or were about to rise because it collides with another.
pub fn await_epoch(world: &World, from: Member, to: Member) -> Option<Next> {
    let epoch = from.view.myself.config_epoch;
    let collides = |m: Member| m.is_primary() && m.place != from.place && m.view.myself.config_epoch == epoch;
    if to.view.line(from.id()).is_some_and(|line| line.config_epoch == epoch) && !world.members().any(collides) {
        return None;
    }
    Next::wait("WaitingForAgreement", format!("The epoch of {} is not settled", world.name(from.place)))
}

/// An atomic move goes on without the operator that ordered it, and may yet give slots to a node that has none.
pub fn await_moves(world: &World) -> Option<Next> {
    if let Some(work) = &world.seen.long_work {
        return Next::wait(work.reason, &work.message);
    }
    let node = world.members().find(|member| member.is_primary() && member.view.is_moving)?;
    Next::wait("MovingSlots", format!("{} is moving slots", world.name(node.place)))
}

/// Finishes moves that were cut short, whoever began them. Always forwards: the target may have the only copy of
/// some keys. Either end may have failed over since, and a successor does not know of the move.
pub fn finish_open(world: &World) -> Option<Next> {
    let has_open_slots =
        |member: Member| !member.view.myself.migrating.is_empty() || !member.view.myself.importing.is_empty();
    if world.seen.long_work.is_some() && world.members().any(has_open_slots) {
        return await_moves(world);
    }
    let step = match world.members().find_map(|owner| finish_export(world, owner)) {
        Some(Ok(step)) => step,
        Some(Err(next)) => return Some(next),
        None => {
            world.members().find_map(|node| finish_import(world, node)).or_else(|| world.members().find_map(close))?
        }
    };
    Next::act("MovingSlots", "Finishing an interrupted move", vec![step])
}

fn finish_export(world: &World, owner: Member) -> Option<Result<Step, Next>> {
    let open = owner.view.myself.migrating.iter().filter(|(slot, _)| owner.slots().contains(**slot));
    let (slot, &target) = open.clone().next()?;
    let slots = open.filter(|(_, id)| **id == target).map(|(&slot, _)| slot).collect();
    match successor(world, owner, target) {
        Some(to) if to.place == owner.place => Some(Ok(close_slots(owner, slots))),
        Some(to) => Some(Ok(move_slots(owner, to, slots))),
        None => match (world.home(target), recovery::best_follower(world, target)) {
            (Some(place), _) => Next::wait("WaitingForPods", world.absence(place)).map(Err),
            // Nobody is elected for a primary without slots, though its follower has the keys that were moved.
            (None, Some(follower)) => Some(Ok(follower.succeed(target, Consent::Nobody))),
            (None, None) if world.accepts_loss(target.as_str()) => Some(Ok(close_slots(owner, slots))),
            (None, None) => {
                let message = format!("Slot {slot} was being moved to a node that is gone. To do without what it took");
                Next::ask(world, "OpenSlot", &message, target.as_str()).map(Err)
            }
        },
    }
}

/// The primary that now holds what the node `id` held.
fn successor<'a>(world: &World<'a>, asking: Member, id: NodeId) -> Option<Member<'a>> {
    match (world.member(id), world.home(id)) {
        (Some(member), _) if member.is_primary() => Some(member),
        (Some(member), _) => world.member(member.follows()?).filter(|primary| primary.is_primary()),
        // Without slots there is no election, so a primary without any has not taken over from it.
        (None, Some(home)) => world.primary(home.shard).filter(|primary| primary.has_slots()),
        (None, None) => {
            let place = world.announced_place(asking.view.line(id)?)?;
            world.primary(place.shard).filter(|primary| primary.has_slots() || primary.view.has_keys)
        }
    }
}

fn finish_import(world: &World, node: Member) -> Option<Step> {
    let importing: SlotSet = node.view.myself.importing.keys().copied().collect();
    if importing.is_empty() || !node.is_primary() {
        return None;
    }
    world.members().filter(|owner| owner.place != node.place).find_map(|owner| {
        let slots = importing.intersection(owner.slots());
        (!slots.is_empty()).then(|| move_slots(owner, node, slots))
    })
}

/// What is still open by now has reached its target: only the last word to one end was lost.
fn close(node: Member) -> Option<Step> {
    let myself = &node.view.myself;
    let slots: SlotSet = myself.migrating.keys().chain(myself.importing.keys()).copied().collect();
    (node.is_primary() && !slots.is_empty()).then(|| close_slots(node, slots))
}

pub fn move_slots(from: Member, to: Member, slots: SlotSet) -> Step {
    Step::MoveSlots { from: from.target(), to: to.target(), slots: Box::new(slots) }
}

fn close_slots(node: Member, slots: SlotSet) -> Step {
    Step::CloseSlots { node: node.target(), slots: Box::new(slots) }
}
