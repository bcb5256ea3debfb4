//! The server: threads, sockets, timers and signals. It drives the other parts, and holds the rules of none of them.

pub mod admin;
pub mod basics;
pub mod blocking;
pub mod call;
pub mod client;
pub mod clock;
pub mod cluster;
pub mod conditions;
pub mod eviction;
pub mod expiry;
pub mod gateway;
pub mod http;
pub mod intake;
pub mod key_index;
pub mod logging;
pub mod memory;
pub mod net;
pub mod pause;
pub mod persistence;
pub mod process;
pub mod pubsub;
pub mod replication;
pub mod scripting;
pub mod sentinel;
pub mod server;
pub mod shutdown;
pub mod startup;
pub mod stats;
pub mod table;
pub mod tracking;
pub mod transaction;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
