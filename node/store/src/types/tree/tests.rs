use super::node::MAX_WIDTH;
use super::*;

impl Keyed for u32 {
    type Key = u32;

    fn key(&self) -> u32 {
        *self
    }
}

/// Checks what each parent knows of its children, and returns the node's count and height.
fn check(node: &Node<u32>) -> (usize, usize) {
    assert!(node.width() <= MAX_WIDTH);
    let Node::Inner(children) = node else { return (node.width(), 0) };
    let (_, height) = check(&children[0].node);
    for child in children {
        assert_eq!((check(&child.node), &child.first), ((child.len, height), child.node.first()));
        assert_eq!(child.key, child.first);
    }
    (children.iter().map(|child| child.len).sum(), height + 1)
}

fn contents(tree: &Tree<u32>) -> Vec<u32> {
    assert_eq!(check(&tree.root).0, tree.len());
    tree.range(0..usize::MAX).copied().collect()
}

#[test]
fn it_behaves_like_a_sorted_list_and_clones_stay_as_they_were() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (mut tree, mut model) = (Tree::default(), Vec::new());
    for inserts_in_100 in [95, 60, 10, 90, 0] {
        let (clone, cloned_model) = (tree.clone(), model.clone());
        for _ in 0..3000 {
            let number = rng.u32(..5000);
            let rank = model.partition_point(|&item| item < number);
            assert_eq!(tree.rank(|key, _| key < number), rank);
            let present = model.get(rank) == Some(&number);
            if rng.u8(..100) < inserts_in_100 && !present {
                tree.insert(number, |key, _| key < number);
                model.insert(rank, number);
            } else if rng.u8(..10) == 0 {
                let (end, mut taken) = (rank + rng.usize(..20), Vec::new());
                tree.drain(rank..end, |item| taken.push(item));
                assert_eq!(taken, Vec::from_iter(model.drain(rank..end.min(model.len()))));
            } else {
                assert_eq!(
                    tree.remove(|key, _| key <= number, |&item| item == number),
                    present.then(|| model.remove(rank))
                );
            }
            assert_eq!(tree.get(rank), model.get(rank));
        }
        assert_eq!((contents(&tree), contents(&clone)), (model.clone(), cloned_model));
    }
    tree.drain(0..usize::MAX, drop);
    assert_eq!(check(&tree.root), (0, 0));
}

#[test]
fn a_range_can_be_read_from_both_ends_at_once() {
    let mut rng = fastrand::Rng::with_seed(4);
    let mut tree = Tree::default();
    (0..300).for_each(|number| tree.insert(number, |_, _| true));
    for _ in 0..200 {
        let mut expected = rng.u32(..300)..rng.u32(..=300);
        let mut range = tree.range(expected.start as usize..expected.end as usize);
        while range.len() > 0 {
            assert_eq!(range.len(), expected.len());
            match rng.bool() {
                true => assert_eq!(range.next().copied(), expected.next()),
                false => assert_eq!(range.next_back().copied(), expected.next_back()),
            }
        }
        assert_eq!((range.next(), expected.next()), (None, None));
    }
}
