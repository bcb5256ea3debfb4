//! The deadlines of a hash's fields, in order.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::copies::{self, CopyCost};
use crate::key::Millis;

const MAX_RUN: usize = 256;

/// A field's deadline, and the hash of its name, which leads to it in the table.
pub(super) type Due = (Millis, u64);

/// Sorted runs, none empty. A clone shares them until they are written.
#[derive(Clone, Debug, Default)]
pub(super) struct Deadlines {
    runs: VecDeque<Arc<Vec<Due>>>,
    len: usize,
}

fn make_mut(run: &mut Arc<Vec<Due>>) -> &mut Vec<Due> {
    copies::make_mut(run, |run| size_of_val(&run[..]))
}

impl Deadlines {
    pub fn len(&self) -> usize {
        self.len
    }

    /// A run has an eighth of its room unused on average. The first comes with the queue's buffer and an `Arc`.
    pub fn memory(&self) -> usize {
        if self.len == 0 { 0 } else { 72 + self.len * size_of::<Due>() * 9 / 8 }
    }

    /// A write takes a deadline out of one run, and puts one into another.
    pub fn copy_cost(&self) -> CopyCost {
        CopyCost { once: self.runs.len() * size_of::<usize>(), per_write: 2 * self.len.min(MAX_RUN) * size_of::<Due>() }
    }

    pub fn first(&self) -> Option<Due> {
        self.runs.front()?.first().copied()
    }

    pub fn last(&self) -> Option<Due> {
        self.runs.back()?.last().copied()
    }

    pub fn count_before(&self, now: Millis) -> usize {
        let passed = self.runs.iter().map(|run| match run.last() {
            Some(last) if last.0 < now => run.len(),
            _ => run.partition_point(|due| due.0 < now),
        });
        passed.take_while(|&count| count > 0).sum()
    }

    /// The first run that reaches this far, or else the last.
    fn run_of(&self, due: Due) -> usize {
        self.runs.partition_point(|run| run.last() < Some(&due)).min(self.runs.len().saturating_sub(1))
    }

    pub fn insert(&mut self, due: Due) {
        self.len += 1;
        let number = self.run_of(due);
        let Some(run) = self.runs.get_mut(number).map(make_mut) else {
            return self.runs.push_back(Arc::new(vec![due]));
        };
        if run.len() == run.capacity() {
            run.reserve_exact(run.len() / 8 + 1);
        }
        run.insert(run.partition_point(|other| *other < due), due);
        if run.len() == MAX_RUN {
            let upper = run.split_off(MAX_RUN / 2);
            run.shrink_to_fit();
            self.runs.insert(number + 1, Arc::new(upper));
        }
    }

    pub fn remove(&mut self, due: Due) {
        self.len -= 1;
        let number = self.run_of(due);
        let run = make_mut(&mut self.runs[number]);
        run.remove(run.binary_search(&due).expect("every deadline is listed"));
        if run.is_empty() {
            self.runs.remove(number);
        } else if run.len() * 2 < run.capacity() {
            run.shrink_to_fit();
        }
    }
}
