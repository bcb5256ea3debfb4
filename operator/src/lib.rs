//! The Slotwise operator. One reconcile is four stages:
//!
//! 1. `observe` reads the Kubernetes objects and every node's own view into an `Observation`.
//! 2. `plan`, a pure function, turns that into the next steps.
//! 3. `act` carries them out.
//! 4. `report` writes the status and events.
//!
//! No decision about data rests on what one reconcile leaves for the next, so the process may die between any two calls.

mod act;
pub mod api;
mod applied;
mod background;
mod backup;
mod bucket;
mod connection;
mod context;
pub mod controller;
pub mod leader;
pub mod metrics;
pub mod objects;
pub mod observation;
mod observe;
pub mod plan;
pub mod ports;
mod recent;
pub mod report;
mod scope;
mod secrets;
mod settings;
mod sizing;
#[cfg(test)]
mod tests;
pub mod usage;
