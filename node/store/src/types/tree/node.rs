//! The nodes of a tree, and how they split and join.

use std::sync::Arc;

use super::Keyed;
use crate::copies;

/// The most items in a leaf, or children in an inner node. Tests get deep trees from few items.
pub(super) const MAX_WIDTH: usize = if cfg!(test) { 8 } else { 96 };
/// Nodes grow by this many places, not by doubling, so that little of their memory lies unused.
pub(super) const STEP: usize = 8;
/// A search of a leaf first finds the right block of this many items.
const BLOCK: usize = if cfg!(test) { 3 } else { 8 };

#[derive(Clone, Debug)]
pub(super) enum Node<T: Keyed> {
    Leaf(Vec<T>),
    Inner(Vec<Child<T>>),
}

/// A node that is not empty, with what its parent must know of it.
#[derive(Clone, Debug)]
pub(super) struct Child<T: Keyed> {
    pub first: T,
    pub key: T::Key,
    pub len: usize,
    pub node: Arc<Node<T>>,
}

impl<T: Keyed> Child<T> {
    pub fn new(node: Node<T>) -> Self {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Inner(children) => children.iter().map(|child| child.len).sum(),
        };
        Self { first: node.first().clone(), key: node.first().key(), len, node: Arc::new(node) }
    }

    #[inline]
    fn node_mut(&mut self) -> &mut Node<T> {
        copies::make_mut(&mut self.node, Node::own_memory)
    }
}

pub(super) fn insert<T>(items: &mut Vec<T>, at: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(STEP - items.len() % STEP);
    }
    items.insert(at, item);
}

/// How many items pass the test. It loads keys in two rounds, where a binary search would wait for one after another.
#[inline]
pub(super) fn search<T: Keyed>(items: &[T], test: impl Fn(T::Key, &T) -> bool) -> usize {
    let passes = |item: &T| test(item.key(), item);
    let (blocks, _) = items.as_chunks::<BLOCK>();
    blocks.iter().for_each(|block| block[BLOCK - 1].prefetch_key());
    let start = BLOCK * blocks.partition_point(|block| passes(&block[BLOCK - 1]));
    let block = &items[start..items.len().min(start + BLOCK - 1)];
    block.iter().for_each(T::prefetch_key);
    start + block.partition_point(passes)
}

/// Both halves get memory of their own size: an allocator may not take back the end of a block.
fn halve<T>(items: &mut Vec<T>) -> Vec<T> {
    let upper = items.split_off(items.len() / 2);
    refit(items);
    upper
}

fn refit<T>(items: &mut Vec<T>) {
    let mut fitted = Vec::with_capacity(items.len().next_multiple_of(STEP));
    fitted.append(items);
    *items = fitted;
}

fn join<T>(lower: &mut Vec<T>, upper: Vec<T>) {
    lower.reserve_exact(upper.len());
    lower.extend(upper);
}

impl<T: Keyed> Node<T> {
    pub fn first(&self) -> &T {
        match self {
            Self::Leaf(items) => &items[0],
            Self::Inner(children) => &children[0].first,
        }
    }

    pub fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Inner(children) => children.len(),
        }
    }

    /// The bytes that a clone of this node allocates.
    pub fn own_memory(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Leaf(items) => size_of_val(&items[..]),
                Self::Inner(children) => size_of_val(&children[..]),
            }
    }

    pub fn is_overfull(&self) -> bool {
        self.width() > MAX_WIDTH
    }

    /// Gives up the upper half.
    pub fn split(&mut self) -> Self {
        match self {
            Self::Leaf(items) => Self::Leaf(halve(items)),
            Self::Inner(children) => Self::Inner(halve(children)),
        }
    }

    /// Changes one leaf, and tells by how many items it grew. This node is left for its parent to split or join.
    pub fn edit<S, R>(
        &mut self,
        state: &mut S,
        choose: impl Fn(&[Child<T>], &mut S) -> usize,
        change: impl FnOnce(&mut Vec<T>, &S) -> R,
    ) -> (R, isize) {
        match self {
            Self::Leaf(items) => {
                let before = items.len();
                let result = change(items, state);
                if items.capacity() > 2 * items.len() + STEP {
                    refit(items);
                }
                (result, items.len() as isize - before as isize)
            }
            Self::Inner(children) => {
                let at = choose(children, state);
                let (result, growth) = children[at].node_mut().edit(state, choose, change);
                children[at].len = children[at].len.strict_add_signed(growth);
                Self::repair(children, at);
                (result, growth)
            }
        }
    }

    fn repair(children: &mut Vec<Child<T>>, mut at: usize) {
        let child = &mut children[at];
        if child.len == 0 {
            children.remove(at);
            return;
        }
        if child.first != *child.node.first() {
            child.first = child.node.first().clone();
            child.key = child.first.key();
        }
        if child.node.width() < MAX_WIDTH / 4 && children.len() > 1 {
            at = at.saturating_sub(1);
            let upper = children.remove(at + 1);
            children[at].len += upper.len;
            match (children[at].node_mut(), copies::unwrap_or_clone(upper.node, Self::own_memory)) {
                (Self::Leaf(lower), Self::Leaf(upper)) => join(lower, upper),
                (Self::Inner(lower), Self::Inner(upper)) => join(lower, upper),
                _ => unreachable!("all leaves lie at one depth"),
            }
        }
        if children[at].node.is_overfull() {
            let upper = Child::new(children[at].node_mut().split());
            children[at].len -= upper.len;
            insert(children, at + 1, upper);
        }
    }
}
