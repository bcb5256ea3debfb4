//! Keeps the primaries spread over zones, and over the Kubernetes Nodes of each: losing the place that has most of them
//! would leave too few to elect their successors.

use std::collections::{BTreeSet, VecDeque};

use super::survival::{self, Domain, Fate};
use super::world::{Member, World};
use super::{Consent, Next};
use crate::observation::Place;

/// A handover that could be made now.
#[derive(Clone, Copy)]
struct Shift<'a> {
    primary: Member<'a>,
    follower: Member<'a>,
}

/// The zone or the Kubernetes Node of a pod.
type Level<'a> = fn(&World<'a>, Member) -> Option<Domain<'a>>;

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

/// Evens out the zones, then the Kubernetes Nodes as far as that keeps the zones even, and then does what makes more
/// losses heal and keeps both even. Nothing undoes what comes before it, so this ends.
pub fn spread_primaries(world: &World) -> Option<Next> {
    let shift = |follower| {
        let primary = world.members().find(|&primary| primary.has_slots() && Member::is_copy_of(follower, primary))?;
        preferred(world, follower.place.shard).is_none().then_some(Shift { primary, follower })
    };
    let mut shifts: Vec<Shift> = world.members().filter_map(shift).collect();
    let by_zone = even_out(world, &shifts, Domain::zone_of);
    shifts.retain(|shift| keeps_even(world, *shift, Domain::zone_of));
    // A chain could make several shifts out of one zone, so those between zones are judged one at a time.
    let stays_in_zone = |shift: &Shift| ends(world, *shift, Domain::zone_of).is_some_and(|(from, to)| from == to);
    let (within, between): (Vec<Shift>, Vec<Shift>) = shifts.iter().copied().partition(stays_in_zone);
    let Shift { primary, follower } = by_zone
        .or_else(|| even_out(world, &within, Domain::host_of))
        .or_else(|| between.iter().find_map(|shift| even_out(world, &[*shift], Domain::host_of)))
        .or_else(|| heal_more(world, shifts.into_iter().filter(|shift| keeps_even(world, *shift, Domain::host_of))))?;
    let message = format!("Moving a primary from {} to {}", world.name(primary.place), world.name(follower.place));
    Next::act("SpreadingPrimaries", message, vec![follower.succeed(primary.id(), Consent::Primary)])
}

fn ends<'a>(world: &World<'a>, shift: Shift, level: Level<'a>) -> Option<(Domain<'a>, Domain<'a>)> {
    level(world, shift.primary).zip(level(world, shift.follower))
}

fn load<'a>(world: &World<'a>, domain: Domain<'a>, level: Level<'a>) -> usize {
    world.members().filter(|&member| member.has_slots() && level(world, member) == Some(domain)).count()
}

fn keeps_even<'a>(world: &World<'a>, shift: Shift, level: Level<'a>) -> bool {
    ends(world, shift, level).is_some_and(|(from, to)| from == to || load(world, to, level) < load(world, from, level))
}

/// Looks for the shortest chain of shifts from one domain to another that has at least two primaries fewer, and takes
/// its last link. That shortens the chain, and a chain of one evens the spread.
fn even_out<'a>(world: &World<'a>, shifts: &[Shift<'a>], level: Level<'a>) -> Option<Shift<'a>> {
    let links: Vec<_> = shifts.iter().filter_map(|&shift| Some((ends(world, shift, level)?, shift))).collect();
    let load = |domain| load(world, domain, level);
    let mut visited: BTreeSet<_> = links.iter().map(|&((from, _), _)| (from, from)).collect();
    let mut chains: VecDeque<_> = visited.iter().copied().collect();
    while let Some((start, end)) = chains.pop_front() {
        for &((_, to), shift) in links.iter().filter(|((from, _), _)| *from == end) {
            if load(to) + 2 <= load(start) {
                return Some(shift);
            }
            if load(to) < load(start) && visited.insert((start, to)) {
                chains.push_back((start, to));
            }
        }
    }
    None
}

/// The shift after which fewer losses need a person, or else fewer need the operator.
fn heal_more<'a>(world: &World<'a>, mut shifts: impl Iterator<Item = Shift<'a>>) -> Option<Shift<'a>> {
    let risks = |primaries: &BTreeSet<_>| {
        let fates = survival::fates(world, primaries);
        [Fate::NoQuorum, Fate::NeedsOperator].map(|risk| fates.iter().filter(|(_, fate)| *fate == risk).count())
    };
    let primaries = survival::primaries(world);
    let now = Some(risks(&primaries))
        .filter(|risks| *risks != [0, 0] && world.members().all(|it| it.view.report.voting.counts_followers))?;
    shifts.find(|Shift { primary, follower }| {
        risks(&primaries.iter().copied().filter(|id| *id != primary.id()).chain([follower.id()]).collect()) < now
    })
}
