//! One primary in each shard, which its other pods follow.

use super::world::{Member, World};
use super::{Next, Step, growth};

pub fn assign(world: &World) -> Option<Next> {
    let mut steps = Vec::new();
    for shard in 0..world.seen.shape.shards {
        let Some(primary) = world.primary(shard) else {
            steps.extend(detach(world, shard));
            continue;
        };
        for member in world.shard(shard).filter(|member| world.seen.shape.wants(member.place)) {
            if member.place == primary.place || member.has_slots() || member.follows() == Some(primary.id()) {
                continue;
            }
            if may_hold_newer_data(world, member) || growth::must_grow_to_follow(world, member, primary) {
                continue;
            }
            if has_stray_keys(world, member) {
                return stray_keys(world, member);
            }
            if member.view.line(primary.id()).is_some_and(|line| line.flags.primary) {
                if member.is_primary() && member.view.has_keys {
                    steps.push(Step::DropKeys { node: member.target() });
                }
                steps.push(Step::Replicate { node: member.target(), primary: primary.target() });
            }
        }
    }
    Next::act("AssigningFollowers", "Giving each follower its primary", steps)
}

/// Following another primary would wipe this follower, and its present one has restarted, perhaps with less data.
fn may_hold_newer_data(world: &World, member: Member) -> bool {
    let followed = member.follows().and_then(|id| world.member(id));
    followed.is_some_and(|primary| primary.has_slots() && !primary.copy().is_complete())
}

/// Keys on a primary without slots are a copy of nothing, so they are not the operator's to discard.
pub fn has_stray_keys(world: &World, member: Member) -> bool {
    member.is_primary() && member.view.has_keys && !world.accepts_loss(member.id().as_str())
}

pub fn stray_keys(world: &World, member: Member) -> Option<Next> {
    if member.view.has_move_record {
        return Next::wait("MovingSlots", format!("{} is deleting the keys that have moved", world.name(member.place)));
    }
    let message = format!("{} has keys but no slots. To discard those keys", world.name(member.place));
    Next::ask(world, "StrayKeys", &message, member.id().as_str())
}

/// A drained shard's nodes may follow whoever took their last slot. If the shard is wanted again, one of them must
/// lead it. What that one drops is a copy of a primary that answers, and is complete.
fn detach(world: &World, shard: u16) -> Option<Step> {
    if world.silent_volumes().any(|(place, _)| place.shard == shard) {
        return None;
    }
    world.shard(shard).find_map(|member| {
        let primary =
            world.member(member.follows()?).filter(|primary| primary.is_primary() && primary.copy().is_complete())?;
        Some(Step::Detach { node: member.target(), primary: primary.target() })
    })
}
