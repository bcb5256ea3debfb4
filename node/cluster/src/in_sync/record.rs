//! The in-sync set and what is said of it, with the one text form that nodes.conf and the bus share.

use std::collections::BTreeSet;
use std::fmt;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::Quorum;

use crate::membership::MAX_NODES;

/// An empty list is different: it leaves a tie to the casting vote.
const NO_TIE_BREAKERS: &str = "-";

/// A Paxos ballot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub number: u64,
    pub author: NodeId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InSyncSet {
    pub term: Term,
    /// Counts its author's changes within the term.
    pub version: u64,
    /// The copies that have every acknowledged write, the author's among them.
    pub members: BTreeSet<NodeId>,
    /// Those that were members before this change, which may not have taken effect.
    pub leaving: BTreeSet<NodeId>,
    pub witnesses: Quorum,
    /// The witnesses before this change, if it replaces them. Otherwise it is empty.
    pub former: Quorum,
}

/// What one node knows of one shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Register {
    /// It accepts no in-sync set of an earlier term.
    pub promised: Term,
    pub set: Option<InSyncSet>,
}

/// How far a node's data goes in its shard's log, and whether it has kept all that it reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogPosition {
    pub intact: bool,
    pub term: u64,
    pub offset: u64,
}

/// The one message about in-sync sets. It is a proposal of the in-sync set, and then a request for the promise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub shard: NodeId,
    pub register: Register,
    /// `None` while the sender is loading.
    pub position: Option<LogPosition>,
    pub wants_answer: bool,
}

impl InSyncSet {
    /// Of two in-sync sets, the one with the greater age is the newer.
    pub fn age(&self) -> (Term, u64) {
        (self.term, self.version)
    }

    pub fn copies(&self) -> impl Iterator<Item = &NodeId> {
        self.members.iter().chain(&self.leaving)
    }

    pub fn named(&self) -> impl Iterator<Item = &NodeId> {
        self.copies().chain(self.witnesses.nodes()).chain(self.former.nodes())
    }

    pub fn is_settled(&self) -> bool {
        self.leaving.is_empty() && self.former.is_empty()
    }

    /// The witnesses, and any former ones. A change needs a quorum of each.
    pub fn quorums(&self) -> impl Iterator<Item = &Quorum> {
        std::iter::once(&self.witnesses).chain(Some(&self.former).filter(|former| !former.is_empty()))
    }
}

impl Register {
    /// It only ever grows.
    pub fn age(&self) -> (Term, Option<(Term, u64)>) {
        (self.promised, self.set.as_ref().map(InSyncSet::age))
    }

    /// Takes in another node's register, and says whether that is a change.
    pub fn merge(&mut self, other: &Self) -> bool {
        let before = self.age();
        if let Some(set) = &other.set
            && set.term >= self.promised
            // One of the same age may have come through version 0.1.0, and so have lost its tie-breakers.
            && (Some(set.age()) > before.1 || (Some(set.age()) == before.1 && set.quorums().any(Quorum::counts_followers)))
        {
            self.set = Some(set.clone());
        }
        self.promised = self.promised.max(other.promised);
        self.age() != before
    }

    /// What version 0.1.0 can read. A majority of the voters is a quorum with or without tie-breakers, so whoever has
    /// only this waits more often, and is never wrong.
    pub fn without_tie_breakers(&self) -> Self {
        let mut register = self.clone();
        register.set.iter_mut().for_each(|set| (set.witnesses.tie_breakers, set.former.tie_breakers) = (None, None));
        register
    }

    /// The last two fields of its text, if it has them.
    pub fn tie_breakers(&self) -> Option<String> {
        let set = self.set.as_ref().filter(|set| set.quorums().any(Quorum::counts_followers))?;
        let text = |quorum: &Quorum| quorum.tie_breakers.as_ref().map_or(NO_TIE_BREAKERS.into(), list);
        Some(format!("{}/{}", text(&set.witnesses), text(&set.former)))
    }

    /// Reads `promise`, or `promise/term/version/members/leaving/witnesses/former`. The tie-breakers of those last two
    /// may follow.
    pub fn parse(text: &str) -> Option<Self> {
        let term = |text: &str| {
            let (number, author) = text.split_once('@')?;
            Some(Term { number: number.parse().ok()?, author: author.parse().ok()? })
        };
        let ids = |text: &str| -> Option<BTreeSet<NodeId>> {
            let ids = text.split_terminator(',').enumerate();
            ids.map(|(index, id)| id.parse().ok().filter(|_| index < MAX_NODES)).collect()
        };
        let quorum = |voters: &str, tie_breakers: &str| {
            let tie_breakers = if tie_breakers == NO_TIE_BREAKERS { None } else { Some(ids(tie_breakers)?) };
            Some(Quorum { voters: ids(voters)?, tie_breakers })
        };
        let mut fields: Vec<_> = text.splitn(10, '/').collect();
        if fields.len() == 7 {
            fields.extend([NO_TIE_BREAKERS; 2]);
        }
        let (promised, set) = match fields[..] {
            [promised] => (term(promised)?, None),
            [promised, its_term, version, members, leaving, witnesses, former, tie_breakers, former_tie_breakers] => {
                let (witnesses, former) = (quorum(witnesses, tie_breakers)?, quorum(former, former_tie_breakers)?);
                let (members, leaving) = (ids(members)?, ids(leaving)?);
                let (its_term, version) = (term(its_term)?, version.parse().ok()?);
                (term(promised)?, Some(InSyncSet { term: its_term, version, members, leaving, witnesses, former }))
            }
            _ => return None,
        };
        set.as_ref().is_none_or(|set| set.term <= promised).then_some(Self { promised, set })
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.number, self.author)
    }
}

impl fmt::Display for Register {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.promised)?;
        let Some(set) = &self.set else { return Ok(()) };
        write!(f, "/{}/{}", set.term, set.version)?;
        let lists = [&set.members, &set.leaving, &set.witnesses.voters, &set.former.voters];
        lists.into_iter().try_for_each(|ids| write!(f, "/{}", list(ids)))?;
        self.tie_breakers().map_or(Ok(()), |text| write!(f, "/{text}"))
    }
}

pub fn list<'a>(ids: impl IntoIterator<Item = &'a NodeId>) -> String {
    ids.into_iter().map(NodeId::as_str).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn register(promised: u64, term: u64, version: u64) -> Register {
        let [a, b] = ["a", "b"].map(|digit| digit.repeat(40));
        Register::parse(&format!("{promised}@{a}/{term}@{a}/{version}/{a},{b}//{b}/")).unwrap()
    }

    #[test]
    fn a_promise_keeps_older_rosters_out() {
        let mut own = register(5, 3, 1);
        assert!(!own.merge(&register(4, 4, 9)));
        assert!(own.merge(&register(7, 5, 2)));
        assert_eq!(own, register(7, 5, 2));
        assert!(!own.merge(&register(5, 5, 3)));
    }

    #[test]
    fn tie_breakers_follow_the_text_that_the_released_version_reads() {
        let plain = register(5, 3, 1).to_string();
        for tie_breakers in ["/-".to_owned(), format!("{}/-", "c".repeat(40))] {
            let text = format!("{plain}/{tie_breakers}");
            let read = Register::parse(&text).unwrap();
            assert_eq!((read.to_string(), read.without_tie_breakers().to_string()), (text, plain.clone()));
        }
    }

    #[test]
    fn the_text_reads_back_and_damage_is_refused() {
        let text = register(5, 3, 1).to_string();
        assert_eq!(Register::parse(&text), Some(register(5, 3, 1)));
        for damaged in [&text[..text.len() - 1], &text.replace("3@", "6@"), &text.replace(",b", ","), ""] {
            assert_eq!(Register::parse(damaged), None, "{damaged}");
        }
    }
}
