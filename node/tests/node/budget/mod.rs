//! Fitting the memory limit.

mod clients;
mod data_bytes;
mod eviction;
mod gateway;
mod large_values;
mod limit;
mod loading;
mod mix;
mod rig;
mod snapshots;
