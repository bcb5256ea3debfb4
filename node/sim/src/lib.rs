//! Whole clusters of the real state machine, on a simulated network, clock, disk and replication stream.
//!
//! The protocol's own histories are this crate's tests. The operator's tests run its planner against the same world.

mod checks;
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

pub use network::Host;
pub use process::{Machine, Operation};
pub use script::{TIMEOUT, busy_slots, settings};
pub use seeds::for_seeds;
pub use world::World;
