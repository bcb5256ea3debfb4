//! A large sorted set: a tree for the order, and a table to find a member by its name.

use std::ops::Range;

use super::member::Member;
use super::{Outcome, precedes};
use crate::copies::CopyCost;
use crate::footprint::footprint;
use crate::key::hash;
use crate::relocation::{Mover, Progress};
use crate::table::{Item, TableOf};
use crate::types::tree::{self, Keyed, Tree};

impl Keyed for Member {
    type Key = f64;

    #[inline]
    fn key(&self) -> f64 {
        self.score()
    }

    #[inline]
    fn prefetch_key(&self) {
        Item::prefetch(self);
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

    /// A new score takes the member out of one leaf, and puts it into another.
    pub fn copy_cost(&self) -> CopyCost {
        let index = self.index.copy_cost();
        CopyCost { per_write: index.per_write + 2 * self.order.path_memory(), ..index }
    }

    /// Goes through the members by the table, and then through the leaves of the tree.
    pub fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        if let Progress::At(rank) = from {
            return self.order.relocate(rank, mover).map(Progress::At);
        }
        let next = self.index.relocate(from.cursor(), mover, |member, mover| {
            if mover.moves(member.block()) {
                let mut moved = Member::new(member.name(), member.score());
                moved.set_tag(member.tag());
                unlink(&mut self.order, member);
                link(&mut self.order, &moved);
                *member = moved;
            }
        });
        Some(next.map_or(Progress::At(0), Progress::InTable))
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
