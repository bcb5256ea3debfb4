//! RDB, AOF and atomic file replacement. It knows nothing of the cluster, of threads or of the clock.

pub mod aof;
pub mod disk;
pub mod rdb;
mod replacement;
pub mod volume;

pub use replacement::{Replacement, replace};
