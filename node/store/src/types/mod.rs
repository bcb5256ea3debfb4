//! The types of values.

pub mod hash;
pub mod list;
mod packed;
pub mod set;
pub mod sorted_set;
pub mod stream;
pub(crate) mod string;
mod tree;
mod varint;

pub use hash::Hash;
pub use list::List;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
