//! A large sorted set: a tree for the order, and a table to find a member by its name.

use std::ops::Range;

use super::member::Member;
use super::{Outcome, precedes};
use crate::key::hash;
use crate::table::TableOf;
use crate::types::tree::{self, Keyed, Tree};

/// What the table and the tree take for each member, on average.
const OVERHEAD: usize = 30;

/// A member in the tree. The score is repeated here so that a search reads members only where scores are equal.
#[derive(Clone, Debug)]
pub(super) struct Ranked {
    pub score: f64,
    pub member: Member,
}

impl Ranked {
    #[inline]
    fn is_before(&self, name: &[u8], score: f64) -> bool {
        precedes(self.score, score, || self.member.name() < name)
    }
}

impl PartialEq for Ranked {
    fn eq(&self, other: &Self) -> bool {
        self.member.is(&other.member)
    }
}

impl Keyed for Ranked {
    type Key = Self;

    fn key(&self) -> &Self {
        self
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Large {
    pub index: TableOf<Member>,
    order: Tree<Ranked>,
    member_bytes: usize,
}

fn link(order: &mut Tree<Ranked>, member: &Member) {
    let (name, score) = (member.name(), member.score());
    order.insert(Ranked { score, member: member.clone() }, |other| other.is_before(name, score));
}

fn unlink(order: &mut Tree<Ranked>, member: &Member) {
    let (name, score) = (member.name(), member.score());
    let up_to = |other: &Ranked| precedes(other.score, score, || other.member.name() <= name);
    order.remove(up_to, |found| found.member.is(member)).expect("the tree holds every member of the index");
}

impl Large {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.member_bytes + self.len() * OVERHEAD
    }

    pub fn update(&mut self, name: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) -> Outcome {
        let hash = hash(name);
        let Some(member) = self.index.get_mut_hashed(name, hash) else {
            let Some(score) = decide(None) else { return Outcome::Unchanged };
            let member = Member::new(name, score);
            link(&mut self.order, &member);
            self.index.insert_absent(member, hash);
            self.member_bytes += Member::memory(name);
            return Outcome::Added;
        };
        let Some(score) = decide(Some(member.score())).filter(|&score| score != member.score()) else {
            return Outcome::Unchanged;
        };
        unlink(&mut self.order, member);
        member.set_score(score);
        link(&mut self.order, member);
        Outcome::Updated
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(member) = self.index.remove(name) else { return false };
        unlink(&mut self.order, &member);
        self.member_bytes -= Member::memory(name);
        true
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.order.drain(ranks, |Ranked { member, .. }| {
            self.index.remove(member.name());
            self.member_bytes -= Member::memory(member.name());
        });
    }

    pub fn rank(&self, name: &[u8]) -> Option<(usize, f64)> {
        let score = self.index.get(name)?.score();
        Some((self.order.rank(|other| other.is_before(name, score)), score))
    }

    pub fn count_while(&self, test: impl Fn(&Ranked) -> bool) -> usize {
        self.order.rank(test)
    }

    pub fn range(&self, ranks: Range<usize>) -> tree::Iter<'_, Ranked> {
        self.order.range(ranks)
    }
}
