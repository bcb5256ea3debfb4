//! Clusters of real processes.

mod addresses;
mod adopting;
mod commands;
mod elections;
mod failover;
pub mod harness;
mod mixed;
pub mod moves;
mod restore;
mod routing;
mod secret;
mod tools;
mod voting;
mod write_ack;
