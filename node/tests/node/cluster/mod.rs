//! Clusters of real processes.

mod addresses;
mod commands;
mod elections;
mod failover;
mod harness;
mod mixed;
mod routing;
mod secret;
mod tools;
