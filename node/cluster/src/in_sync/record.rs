//! The in-sync set and what is said of it, with the one text form that nodes.conf and the bus share.

use std::collections::BTreeSet;
use std::fmt;

use slotwise_protocol::NodeId;

use crate::membership::MAX_NODES;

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
    pub witnesses: BTreeSet<NodeId>,
    /// The witnesses before this change, if it replaces them.
    pub former: BTreeSet<NodeId>,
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
        self.copies().chain(&self.witnesses).chain(&self.former)
    }

    pub fn is_settled(&self) -> bool {
        self.leaving.is_empty() && self.former.is_empty()
    }

    /// Whether this holds of most witnesses, and of most former ones.
    pub fn has_quorum(&self, agrees: impl Fn(NodeId) -> bool) -> bool {
        let most = |ids: &BTreeSet<NodeId>| ids.iter().filter(|id| agrees(**id)).count() > ids.len() / 2;
        most(&self.witnesses) && (self.former.is_empty() || most(&self.former))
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
            && Some(set.age()) > before.1
        {
            self.set = Some(set.clone());
        }
        self.promised = self.promised.max(other.promised);
        self.age() != before
    }

    /// Reads `promise`, or `promise/term/version/members/leaving/witnesses/former`.
    pub fn parse(text: &str) -> Option<Self> {
        let term = |text: &str| {
            let (number, author) = text.split_once('@')?;
            Some(Term { number: number.parse().ok()?, author: author.parse().ok()? })
        };
        let ids = |text: &str| -> Option<BTreeSet<NodeId>> {
            let ids = text.split_terminator(',').enumerate();
            ids.map(|(index, id)| id.parse().ok().filter(|_| index < MAX_NODES)).collect()
        };
        let (promised, set) = match text.splitn(8, '/').collect::<Vec<_>>()[..] {
            [promised] => (term(promised)?, None),
            [promised, its_term, version, members, leaving, witnesses, former] => {
                let (members, leaving, witnesses, former) =
                    (ids(members)?, ids(leaving)?, ids(witnesses)?, ids(former)?);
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
        let lists = [&set.members, &set.leaving, &set.witnesses, &set.former];
        lists.into_iter().try_for_each(|ids| write!(f, "/{}", list(ids)))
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
    fn the_text_reads_back_and_damage_is_refused() {
        let text = register(5, 3, 1).to_string();
        assert_eq!(Register::parse(&text), Some(register(5, 3, 1)));
        for damaged in [&text[..text.len() - 1], &text.replace("3@", "6@"), &text.replace(",b", ","), ""] {
            assert_eq!(Register::parse(damaged), None, "{damaged}");
        }
    }
}
