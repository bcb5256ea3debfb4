//! The `SortedSet` type. No command makes one yet.

use crate::value::{Data, Frozen};

#[derive(Clone, Debug, Default)]
pub struct SortedSet;

impl Data for SortedSet {
    fn freeze(&self) -> Option<Frozen<'_>> {
        None
    }

    fn thaw(_: Frozen<'_>) -> Self {
        Self
    }

    fn vanishes(&self) -> bool {
        true
    }

    fn encoding(&self) -> &'static str {
        "listpack"
    }

    fn memory(&self) -> usize {
        0
    }
}
