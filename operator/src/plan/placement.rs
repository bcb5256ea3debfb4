//! Keeps the primaries spread over zones, or over hosts where there are none: losing the place that has most of them
//! would leave too few to elect their successors.

use std::collections::{BTreeSet, VecDeque};

use super::world::{Member, World};
use super::{Consent, Next, Step};
use crate::observation::Place;

/// A failover that would take a primary from one domain to another.
struct Shift<'a> {
    from: &'a str,
    to: &'a str,
    step: Step,
}

/// Gives a shard to the pod that a person has named, whenever that is in sync.
pub fn follow_preferences(world: &World) -> Option<Next> {
    let step = (0..world.seen.shape.shards).find_map(|shard| {
        let (wanted, primary) = (world.at(preferred(world, shard)?)?, world.primary(shard)?);
        wanted.is_copy_of(primary).then(|| wanted.succeed(primary.id(), Consent::Primary))
    })?;
    Next::act("HandingOver", "Moving a primary to the preferred pod", vec![step])
}

fn preferred(world: &World, shard: u16) -> Option<Place> {
    world.seen.wishes.preferred.iter().copied().find(|place| place.shard == shard && world.seen.shape.wants(*place))
}

/// Looks for the shortest chain of failovers from one domain to another that has at least two primaries fewer, and
/// takes its last link. That shortens the chain, and a chain of one evens the spread, so this ends.
pub fn spread_primaries(world: &World) -> Option<Next> {
    let primaries = || world.members().filter(|member| member.has_slots());
    let load = |name: &str| primaries().filter(|&primary| domain(world, primary) == Some(name)).count();
    let shift = |follower: Member| {
        let primary = primaries().find(|&primary| follower.is_copy_of(primary))?;
        let step = follower.succeed(primary.id(), Consent::Primary);
        Some(Shift { from: domain(world, primary)?, to: domain(world, follower)?, step })
    };
    let is_free = |member: &Member| preferred(world, member.place.shard).is_none();
    let shifts: Vec<Shift> = world.members().filter(is_free).filter_map(shift).collect();
    let mut visited: BTreeSet<_> = shifts.iter().map(|shift| (shift.from, shift.from)).collect();
    let mut chains: VecDeque<_> = visited.iter().copied().collect();
    while let Some((start, end)) = chains.pop_front() {
        for shift in shifts.iter().filter(|shift| shift.from == end) {
            if load(shift.to) + 2 <= load(start) {
                let message = format!("Moving a primary from {} to {}", shift.from, shift.to);
                return Next::act("SpreadingPrimaries", message, vec![shift.step.clone()]);
            }
            if load(shift.to) < load(start) && visited.insert((start, shift.to)) {
                chains.push_back((start, shift.to));
            }
        }
    }
    None
}

fn domain<'a>(world: &World<'a>, member: Member) -> Option<&'a str> {
    let host = world.seen.pods.get(&member.place)?.host.as_ref()?;
    Some(world.seen.hosts.get(host)?.zone.as_ref().unwrap_or(host))
}
