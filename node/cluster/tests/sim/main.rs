//! Whole clusters of the real state machine, on a simulated network, clock, disk and replication stream.
//!
//! A failure names its seed, and `SLOTWISE_SEED=N` replays that history alone.

mod checks;
mod files;
mod histories;
mod in_sync;
mod large;
mod moves;
mod network;
mod process;
mod sabotage;
mod scenarios;
mod script;
mod transfer;
mod world;
