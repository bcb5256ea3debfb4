//! The planner against a model of Kubernetes and of the nodes.

mod arbiter;
mod cache;
mod histories;
pub mod model;
mod nodes;
mod scenarios;
mod secrets;
