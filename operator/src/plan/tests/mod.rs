//! The planner against a model of Kubernetes, and the simulator's nodes, which run the real cluster state machine.

mod accidents;
mod addresses;
mod arbiter;
mod cache;
mod copies;
mod growth;
mod histories;
mod memory;
pub mod model;
mod nodes;
mod restarted;
mod room;
mod scenarios;
mod secrets;
mod status;
mod wishes;
mod zones;
