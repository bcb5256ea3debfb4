//! Which groups of nodes may decide for the cluster. Any two such groups share a node.
//!
//! More than half of the voters always may, and fewer than half never. Exactly half may if it has most of the
//! tie-breakers. If it has exactly half of those too, it is tied with the rest, and only the casting vote parts them.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use crate::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Lost,
    Tied,
    Won,
}

impl Outcome {
    /// The outcome of one body's votes.
    pub fn of(votes: impl Iterator<Item = bool>) -> Self {
        match votes.map(|agrees| if agrees { 1 } else { -1 }).sum::<isize>().cmp(&0) {
            Ordering::Less => Self::Lost,
            Ordering::Equal => Self::Tied,
            Ordering::Greater => Self::Won,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Quorum {
    pub voters: BTreeSet<NodeId>,
    /// `None` under Redis's rule, by which half of the voters has lost.
    pub tie_breakers: Option<BTreeSet<NodeId>>,
}

impl Quorum {
    /// That of a cluster with these primaries, and with these followers if followers vote.
    pub fn of(primaries: BTreeSet<NodeId>, followers: Option<BTreeSet<NodeId>>, has_arbiter: bool) -> Self {
        match followers {
            Some(mut voters) if primaries.len() == 1 => {
                let leaves_ties_to_arbiter = voters.len() == 1 && has_arbiter;
                voters.extend(&primaries);
                Self { voters, tie_breakers: Some(if leaves_ties_to_arbiter { BTreeSet::new() } else { primaries }) }
            }
            followers => Self { voters: primaries, tie_breakers: followers },
        }
    }

    pub fn is_empty(&self) -> bool {
        self.voters.is_empty()
    }

    pub fn counts_followers(&self) -> bool {
        self.tie_breakers.is_some()
    }

    pub fn nodes(&self) -> impl Iterator<Item = &NodeId> {
        self.voters.iter().chain(self.tie_breakers.iter().flatten())
    }

    pub fn tally(&self, agrees: impl Fn(NodeId) -> bool) -> Outcome {
        let count = |ids: &BTreeSet<NodeId>| Outcome::of(ids.iter().map(|id| agrees(*id)));
        match count(&self.voters) {
            Outcome::Tied => self.tie_breakers.as_ref().map_or(Outcome::Lost, count),
            outcome => outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_wins_only_if_the_rest_has_lost() {
        let ids: Vec<_> = (0..8).map(|number| NodeId::from_entropy([number; 20])).collect();
        for (voters, tie_breakers) in [(0..2, 0..0), (0..2, 0..1), (0..3, 0..1), (0..2, 2..5), (0..4, 4..8)] {
            let [voters, tie_breakers] = [voters, tie_breakers].map(|range| ids[range].iter().copied().collect());
            let quorum = Quorum { voters, tie_breakers: Some(tie_breakers) };
            for group in 0..=u8::MAX {
                let tally = |group: u8| quorum.tally(|id| group >> ids.binary_search(&id).unwrap() & 1 == 1);
                let mut outcomes = [tally(group), tally(!group)];
                outcomes.sort();
                assert!(matches!(outcomes, [Outcome::Lost, Outcome::Won] | [Outcome::Tied, Outcome::Tied]));
            }
        }
    }
}
