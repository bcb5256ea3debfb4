//! Counts by slot, from which a slot can be drawn in proportion to its count.

const GROUP: usize = 128;

#[derive(Debug)]
pub(crate) struct Census {
    counts: Box<[usize]>,
    groups: Box<[usize]>,
    total: usize,
}

impl Census {
    pub fn new(slots: usize) -> Self {
        Self { counts: vec![0; slots].into(), groups: vec![0; slots.div_ceil(GROUP)].into(), total: 0 }
    }

    #[inline]
    pub fn total(&self) -> usize {
        self.total
    }

    #[inline]
    pub fn count(&self, index: usize) -> usize {
        self.counts[index]
    }

    #[inline]
    pub fn add(&mut self, index: usize, change: isize) {
        for count in [&mut self.counts[index], &mut self.groups[index / GROUP], &mut self.total] {
            *count = count.strict_add_signed(change);
        }
    }

    pub fn draw(&self) -> Option<usize> {
        let mut rank = (self.total > 0).then(|| fastrand::usize(..self.total))?;
        let mut holds_rank = |&count: &usize| rank.checked_sub(count).map(|rest| rank = rest).is_none();
        let first = self.groups.iter().position(&mut holds_rank)? * GROUP;
        Some(first + self.counts[first..].iter().position(holds_rank)?)
    }
}
