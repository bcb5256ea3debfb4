//! Whole clusters of the real state machines, those of the cluster protocol and of replication, on a simulated network,
//! clock and disk. It stands in for the drivers only, and has no rule of its own about what is safe.
//!
//! The protocol's own histories are this crate's tests. The operator's tests run its planner against the same world.

mod arbiter;
mod checks;
mod clients;
mod data;
mod disk;
mod faults;
mod network;
mod process;
mod replication;
mod sabotage;
mod script;
mod seeds;
#[cfg(test)]
mod tests;
mod trace;
mod transfer;
mod world;

pub use arbiter::Arbiter;
pub use data::{Operation, busy_slots};
pub use network::Host;
pub use process::Machine;
pub use script::{TIMEOUT, settings};
pub use seeds::for_seeds;
pub use world::World;
