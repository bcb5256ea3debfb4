//! The planner against a model of Kubernetes, and the simulator's nodes, which run the real cluster state machine.

mod arbiter;
mod cache;
mod histories;
pub mod model;
mod nodes;
mod scenarios;
mod secrets;
mod wishes;
