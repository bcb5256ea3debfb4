//! Fitting the memory limit.

mod clients;
mod data_bytes;
mod eviction;
mod gateway;
mod large_values;
mod limit;
mod mix;
mod rig;
mod snapshots;
