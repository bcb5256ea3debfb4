//! Fitting the memory limit.

mod data_bytes;
mod eviction;
mod snapshots;
