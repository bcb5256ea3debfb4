//! Which loss of one Kubernetes Node or one zone the cluster would survive with no person, as its pods lie now.

use std::collections::BTreeSet;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::{Outcome, Quorum};

use super::world::{Member, World};
use crate::api::Cause;

/// What can fail as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Domain<'a> {
    Host(&'a str),
    Zone(&'a str),
}

impl<'a> Domain<'a> {
    pub fn host_of(world: &World<'a>, member: Member) -> Option<Self> {
        Some(Self::Host(world.seen.pods.get(&member.place)?.host.as_ref()?))
    }

    /// A Kubernetes Node with no zone label is a zone of its own.
    pub fn zone_of(world: &World<'a>, member: Member) -> Option<Self> {
        let host = world.seen.pods.get(&member.place)?.host.as_ref()?;
        Some(world.seen.hosts.get(host)?.zone.as_deref().map_or(Self::Host(host), Self::Zone))
    }

    fn holds(self, world: &World<'a>, member: Member) -> bool {
        [Self::host_of(world, member), Self::zone_of(world, member)].contains(&Some(self))
    }

    pub fn describe(self) -> String {
        match self {
            Self::Host(name) => format!("the Kubernetes Node {name}"),
            Self::Zone(name) => format!("the zone {name}"),
        }
    }
}

/// What follows a loss, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Heals,
    NeedsOperator,
    NoQuorum,
    LosesShard(u16),
}

/// The fate after each loss, if these nodes were the primaries. Kubernetes Nodes come before zones.
pub fn fates<'a>(world: &World<'a>, primaries: &BTreeSet<NodeId>) -> Vec<(Domain<'a>, Fate)> {
    let shards: BTreeSet<u16> =
        world.members().filter(|it| primaries.contains(&it.id())).map(|it| it.place.shard).collect();
    let copies = || world.members().filter(|member| shards.contains(&member.place.shard));
    let followers = copies().map(Member::id).filter(|id| !primaries.contains(id)).collect();
    let followers_vote = copies().all(|member| member.view.report.voting.counts_followers);
    let quorum = Quorum::of(primaries.clone(), followers_vote.then_some(followers), true);
    let fate = |domain: Domain<'a>| {
        let is_left = |member: Member| !domain.holds(world, member);
        let lost_shard = shards.iter().find(|&&shard| !world.shard(shard).any(is_left));
        match (lost_shard, quorum.tally(|id| world.member(id).is_some_and(is_left))) {
            (Some(&shard), _) => Fate::LosesShard(shard),
            (None, Outcome::Lost) => Fate::NoQuorum,
            (None, Outcome::Tied) => Fate::NeedsOperator,
            (None, Outcome::Won) => Fate::Heals,
        }
    };
    let domains = copies().flat_map(|member| [Domain::host_of(world, member), Domain::zone_of(world, member)]);
    BTreeSet::from_iter(domains.flatten()).into_iter().map(|domain| (domain, fate(domain))).collect()
}

pub fn primaries(world: &World) -> BTreeSet<NodeId> {
    world.members().filter(|member| member.has_slots()).map(Member::id).collect()
}

/// Whether it survives every such loss, and why or why not. `None` while a pod is missing or a slot is not served.
pub fn verdict(world: &World) -> Option<(bool, Cause)> {
    if !world.unserved().is_empty() || world.seen.shape.places().any(|place| world.at(place).is_none()) {
        return None;
    }
    let fates = fates(world, &primaries(world));
    let weakness = |&(domain, fate): &(Domain, Fate)| {
        let (reason, why) = match fate {
            Fate::Heals | Fate::NeedsOperator => return None,
            Fate::NoQuorum => ("TooManyVoters", "the other nodes would be too few to elect primaries".into()),
            Fate::LosesShard(shard) => ("AllCopiesTogether", format!("it has every copy of shard {shard}")),
        };
        Some((
            false,
            Cause::new(reason, format!("The cluster would not survive the loss of {}: {why}", domain.describe())),
        ))
    };
    let survives = "The cluster survives the loss of any one Kubernetes Node or zone";
    fates.iter().find_map(weakness).or_else(|| {
        Some(match fates.iter().find(|(_, fate)| *fate == Fate::NeedsOperator) {
            None => (true, Cause::new("HealsByItself", survives)),
            Some((domain, _)) => {
                let tie = format!(
                    "After the loss of {}, writes may wait until the operator has broken the tie",
                    domain.describe()
                );
                (true, Cause::new("HealsWithOperator", format!("{survives}. {tie}")))
            }
        })
    })
}
