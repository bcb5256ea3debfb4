//! The observer, the planner and the steps against real processes. Only Kubernetes is made up.

mod adoption;
mod backup;
mod copies;
mod rig;
mod room;
