//! The planner against a model of Kubernetes, and the simulator's nodes, which run the real cluster state machine.

mod addresses;
mod arbiter;
mod cache;
mod copies;
mod histories;
pub mod model;
mod nodes;
mod restarted;
mod scenarios;
mod secrets;
mod wishes;
