//! Clusters of real processes.

mod addresses;
mod commands;
mod elections;
mod failover;
pub mod harness;
mod mixed;
mod moves;
mod routing;
mod secret;
mod tools;
mod write_ack;
