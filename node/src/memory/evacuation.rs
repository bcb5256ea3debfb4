//! Which pages to empty, and keeping what is moved out of them from landing in them again.
//!
//! A page holds blocks of one size. So when the sizes of values change, or many keys go, pages stay resident for the
//! few blocks that are left in each. The allocator cannot say which those are, so they are counted from the store.

use std::ffi::c_void;

use foldhash::{HashMap, HashSet};
use libmimalloc_sys as mi;
use slotwise_store::{Block, Mover};

use super::footprint;

/// For the blocks up to each size, the size of the allocator's pages. A larger block has a page to itself.
const PAGE_SIZES: [(usize, usize); 3] = [(10 << 10, SMALL_PAGE), (80 << 10, 512 << 10), (512 << 10, 4 << 20)];
const SMALL_PAGE: usize = 64 << 10;
/// The most bytes that are moved or plugged under one hold of a lock.
const STEP: usize = 1 << 20;

/// An aligned stretch of a page's size. A small page is exactly one, and a larger one lies across two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Stretch {
    block_size: usize,
    size: usize,
    number: usize,
}

impl Stretch {
    fn of(block: Block) -> Option<Self> {
        let block_size = footprint(block.size).unsigned_abs();
        let (_, size) = PAGE_SIZES.into_iter().find(|(most, _)| (1..=*most).contains(&block_size))?;
        Some(Self { block_size, size, number: block.address / size })
    }
}

/// The bytes that keys take in each stretch.
#[derive(Default)]
pub struct Census(HashMap<Stretch, usize>);

impl Mover for Census {
    fn moves(&mut self, block: Block) -> bool {
        if let Some(stretch) = Stretch::of(block) {
            *self.0.entry(stretch).or_default() += stretch.block_size;
        }
        false
    }
}

impl Census {
    /// For each size of block, keeps as many stretches as could hold them all. A page is free only once its last block
    /// has moved, so up to `most_moved` bytes are resident twice. The sparsest stretches go first.
    pub fn into_evacuation(self, mut most_moved: usize) -> Evacuation {
        let mut stretches: Vec<_> = self.0.into_iter().collect();
        // The fullest small pages are kept. Larger ones are emptied only if neighbours go together, so the lowest are.
        let room =
            |stretch: &Stretch, bytes| if stretch.size == SMALL_PAGE { SMALL_PAGE.saturating_sub(bytes) } else { 0 };
        stretches.sort_unstable_by_key(|(stretch, bytes)| (stretch.block_size, room(stretch, *bytes), stretch.number));
        let mut evacuation = Evacuation { doomed: HashSet::default(), gain: 0, plugs: Vec::new(), spent: 0, moved: 0 };
        let mut sparse = Vec::new();
        for class in stretches.chunk_by(|(one, _), (other, _)| one.block_size == other.block_size) {
            let kept = class.iter().map(|(_, bytes)| bytes).sum::<usize>().div_ceil(class[0].0.size);
            sparse.extend(class.iter().skip(kept).filter(|(stretch, bytes)| *bytes < stretch.size / 4 * 3));
        }
        sparse.sort_by_key(|(stretch, bytes): &(Stretch, usize)| bytes * 16 / stretch.size);
        for (stretch, bytes) in sparse {
            let Some(left) = most_moved.checked_sub(bytes) else { break };
            most_moved = left;
            evacuation.doomed.insert(stretch);
            evacuation.gain += stretch.size - bytes;
        }
        evacuation
    }
}

pub struct Evacuation {
    doomed: HashSet<Stretch>,
    /// The bytes that are unused in them.
    pub gain: usize,
    /// The free blocks of doomed stretches that the allocator has offered. They do not count as memory in use.
    plugs: Vec<*mut c_void>,
    spent: usize,
    pub moved: u64,
}

impl Evacuation {
    /// Ends a step, and says whether it left blocks for want of time.
    pub fn is_unfinished(&mut self) -> bool {
        std::mem::take(&mut self.spent) >= STEP
    }

    fn is_doomed(&self, block: Block) -> bool {
        Stretch::of(block).is_some_and(|stretch| self.doomed.contains(&stretch))
    }
}

impl Mover for Evacuation {
    /// The allocator takes a thread's blocks from one page until that is full, so a probe shows where the next will be.
    fn moves(&mut self, block: Block) -> bool {
        while self.spent < STEP && self.is_doomed(block) {
            // SAFETY: any size may be asked for.
            let probe = unsafe { mi::mi_malloc(block.size) };
            if self.is_doomed(Block { address: probe.addr(), ..block }) {
                self.plugs.push(probe);
                self.spent += 64;
            } else {
                // SAFETY: it came from mimalloc just now, or is null.
                unsafe { mi::mi_free(probe) };
                (self.spent, self.moved) = (self.spent + block.size, self.moved + 1);
                return true;
            }
        }
        false
    }
}

impl Drop for Evacuation {
    fn drop(&mut self) {
        // SAFETY: each came from mimalloc, and nothing else points to it.
        self.plugs.drain(..).for_each(|plug| unsafe { mi::mi_free(plug) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sparsest_pages_of_each_size_are_emptied_into_the_others() {
        let mut census = Census::default();
        for (page, size, count) in
            [(1, 1024, 10), (2, 1024, 40), (3, 1024, 5), (4, 1024, 60), (5, 512, 1), (6, 1 << 20, 1)]
        {
            (0..count).for_each(|at| _ = census.moves(Block { address: page * SMALL_PAGE + at * size, size }));
        }
        let evacuation = census.into_evacuation(usize::MAX);
        let mut doomed: Vec<_> = evacuation.doomed.iter().map(|stretch| stretch.number).collect();
        doomed.sort_unstable();
        assert_eq!((doomed, evacuation.gain), (vec![1, 3], (54 + 59) * 1024));
    }
}
