//! A B-tree that counts, so an item can be found by its order or by its rank.
//!
//! The caller supplies the order, as a test that holds for the items before some place and fails for the rest. A clone
//! shares every node until it is written.

mod node;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::slice;
use std::sync::Arc;

use self::node::{Child, MAX_WIDTH, Node, STEP};
use crate::footprint::{self, footprint};
use crate::relocation::{CHUNKS_PER_STEP, Mover, relocate_vec};

/// An item that is cheap to clone. Inner nodes hold each child's first item with its key beside it, so a test that is
/// settled by the key need not follow a pointer.
pub(crate) trait Keyed: Clone + PartialEq {
    type Key: Copy + std::fmt::Debug;

    fn key(&self) -> Self::Key;

    /// Starts to load what `key` will read.
    fn prefetch_key(&self) {}
}

#[derive(Clone, Debug)]
pub(crate) struct Tree<T: Keyed> {
    root: Node<T>,
    len: usize,
}

impl<T: Keyed> Default for Tree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), len: 0 }
    }
}

/// The first item that fails the test lies in this child, or is the first of the next.
fn child_before<T: Keyed>(children: &[Child<T>], before: impl Fn(T::Key, &T) -> bool) -> usize {
    children[1..].partition_point(|child| before(child.key, &child.first))
}

/// The child that holds a rank, which is made relative to it.
fn child_at<T: Keyed>(children: &[Child<T>], rank: &mut usize) -> usize {
    let mut at = 0;
    while *rank >= children[at].len {
        *rank -= children[at].len;
        at += 1;
    }
    at
}

impl<T: Keyed> Tree<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes of the nodes, without what the items point to. A tree of several leaves counts as an average one,
    /// whose leaves are three fifths full and have an eighth more room than they use.
    #[inline]
    pub fn memory(&self) -> usize {
        if self.len <= MAX_WIDTH {
            return footprint(self.len.next_multiple_of(STEP) * size_of::<T>());
        }
        let leaves = self.len / (MAX_WIDTH * 3 / 5);
        self.len * size_of::<T>() * 9 / 8 + leaves * (footprint::of_arc::<Node<T>>() + size_of::<Child<T>>())
    }

    /// About the most bytes in the nodes from the root to one leaf.
    pub fn path_memory(&self) -> usize {
        let inner_levels = self.len.max(1).ilog(MAX_WIDTH / 2) as usize;
        MAX_WIDTH * (size_of::<T>() + inner_levels * size_of::<Child<T>>())
    }

    /// Offers some leaves to the mover, from the one with this rank on, and returns the rank at which to go on. It
    /// passes over the nodes that a clone shares.
    pub fn relocate(&mut self, mut rank: usize, mover: &mut impl Mover) -> Option<usize> {
        for _ in 0..CHUNKS_PER_STEP {
            if rank >= self.len {
                return None;
            }
            let (mut node, mut within, mut len) = (Some(&mut self.root), rank, self.len);
            while let Some(reached) = node.take() {
                match reached {
                    Node::Leaf(items) => relocate_vec(items, mover),
                    Node::Inner(children) => {
                        let at = child_at(children, &mut within);
                        len = children[at].len;
                        node = Arc::get_mut(&mut children[at].node);
                    }
                }
            }
            rank += len - within;
        }
        Some(rank)
    }

    /// How many items pass the test.
    pub fn rank(&self, before: impl Fn(T::Key, &T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + node::search(items, before),
                Node::Inner(children) => {
                    let at = child_before(children, &before);
                    rank += children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &children[at].node;
                }
            }
        }
    }

    /// The leaf that holds a rank, and the place in it.
    fn leaf(&self, mut rank: usize) -> (&[T], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Inner(children) => node = &children[child_at(children, &mut rank)].node,
            }
        }
    }

    pub fn get(&self, rank: usize) -> Option<&T> {
        self.range(rank..self.len).next()
    }

    /// The items with these ranks, as far as there are any.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, T> {
        let end = ranks.end.min(self.len);
        Iter { tree: self, unvisited: ranks.start.min(end)..end, front: [].iter(), back: [].iter() }
    }

    /// Adds an item after those that pass the test.
    pub fn insert(&mut self, item: T, before: impl Fn(T::Key, &T) -> bool) {
        self.edit(
            &mut (),
            |children, ()| child_before(children, &before),
            |items, ()| {
                let at = node::search(items, &before);
                node::insert(items, at, item);
            },
        );
    }

    /// Removes the last item that passes the test, which `wanted` must know by sight.
    pub fn remove(&mut self, up_to: impl Fn(T::Key, &T) -> bool, wanted: impl Fn(&T) -> bool) -> Option<T> {
        self.edit(
            &mut (),
            |children, ()| child_before(children, &up_to),
            |items, ()| items.iter().position(wanted).map(|at| items.remove(at)),
        )
    }

    /// Removes the items with these ranks, and hands them over in order.
    pub fn drain(&mut self, ranks: Range<usize>, mut take: impl FnMut(T)) {
        let mut left = ranks.end.min(self.len).saturating_sub(ranks.start);
        while left > 0 {
            let mut rank = ranks.start;
            left -= self.edit(&mut rank, child_at, |items, &at| {
                let count = left.min(items.len() - at);
                items.drain(at..at + count).for_each(&mut take);
                count
            });
        }
    }

    /// Changes the leaf that `choose` leads to, and then restores the shape of the tree.
    fn edit<S, R>(
        &mut self,
        state: &mut S,
        choose: impl Fn(&[Child<T>], &mut S) -> usize,
        change: impl FnOnce(&mut Vec<T>, &S) -> R,
    ) -> R {
        let (result, growth) = self.root.edit(state, choose, change);
        self.len = self.len.strict_add_signed(growth);
        if self.root.is_overfull() {
            let upper = Child::new(self.root.split());
            let lower = Child::new(std::mem::replace(&mut self.root, Node::Leaf(Vec::new())));
            self.root = Node::Inner(vec![lower, upper]);
        }
        while let Node::Inner(children) = &mut self.root
            && children.len() <= 1
        {
            self.root = children.pop().map_or(Node::Leaf(Vec::new()), |child| Arc::unwrap_or_clone(child.node));
        }
        result
    }
}

/// Walks leaf by leaf, from either end.
#[derive(Clone)]
pub(crate) struct Iter<'t, T: Keyed> {
    tree: &'t Tree<T>,
    /// The ranks between `front` and `back`.
    unvisited: Range<usize>,
    front: slice::Iter<'t, T>,
    back: slice::Iter<'t, T>,
}

impl<'t, T: Keyed> Iterator for Iter<'t, T> {
    type Item = &'t T;

    #[inline]
    fn next(&mut self) -> Option<&'t T> {
        if self.front.len() == 0 && !self.unvisited.is_empty() {
            let (items, at) = self.tree.leaf(self.unvisited.start);
            self.front = items[at..items.len().min(at + self.unvisited.len())].iter();
            self.unvisited.start += self.front.len();
        }
        self.front.next().or_else(|| self.back.next())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.unvisited.len() + self.back.len();
        (len, Some(len))
    }
}

impl<T: Keyed> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.unvisited.is_empty() {
            let (items, at) = self.tree.leaf(self.unvisited.end - 1);
            self.back = items[(at + 1).saturating_sub(self.unvisited.len())..=at].iter();
            self.unvisited.end -= self.back.len();
        }
        self.back.next_back().or_else(|| self.front.next_back())
    }
}

impl<T: Keyed> ExactSizeIterator for Iter<'_, T> {}
