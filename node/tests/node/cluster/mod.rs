//! Clusters of real processes.

mod commands;
mod failover;
mod harness;
mod mixed;
mod routing;
mod secret;
mod tools;
