//! A large sorted set: a tree for the order, and a table to find a member by its name.

use std::ops::Range;

use super::member::Member;
use super::{Outcome, precedes};
use crate::footprint::footprint;
use crate::key::hash;
use crate::table::TableOf;
use crate::types::tree::{self, Keyed, Tree};

impl Keyed for Member {
    type Key = f64;

    #[inline]
    fn key(&self) -> f64 {
        self.score()
    }

    #[inline]
    fn prefetch_key(&self) {
        crate::table::Item::prefetch(self);
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Large {
    pub index: TableOf<Member>,
    order: Tree<Member>,
}

/// A test for what comes before this member. Names are read only where scores are equal.
fn before(member: &Member) -> impl Fn(f64, &Member) -> bool {
    let (name, score) = (member.name(), member.score());
    move |other_score, other| precedes(other_score, score, || other.name() < name)
}

fn link(order: &mut Tree<Member>, member: &Member) {
    order.insert(member.clone(), before(member));
}

fn unlink(order: &mut Tree<Member>, member: &Member) {
    let before = before(member);
    let removed = order.remove(|score, other| other == member || before(score, other), |other| other == member);
    removed.expect("the tree holds every member of the index");
}

impl Large {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn memory(&self) -> usize {
        footprint(size_of::<Self>()) + self.index.memory() + self.order.memory()
    }

    pub fn update(&mut self, name: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) -> Outcome {
        let hash = hash(name);
        let Some(member) = self.index.get_mut_hashed(name, hash) else {
            let Some(score) = decide(None) else { return Outcome::Unchanged };
            let member = Member::new(name, score);
            link(&mut self.order, &member);
            self.index.insert_absent(member, hash);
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
        true
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.order.drain(ranks, |member| drop(self.index.remove(member.name())));
    }

    pub fn rank(&self, name: &[u8]) -> Option<(usize, f64)> {
        self.index.get(name).map(|member| (self.order.rank(before(member)), member.score()))
    }

    pub fn count_while(&self, test: impl Fn(f64, &Member) -> bool) -> usize {
        self.order.rank(test)
    }

    pub fn range(&self, ranks: Range<usize>) -> tree::Iter<'_, Member> {
        self.order.range(ranks)
    }
}
