//! The slower scenarios, which `e2e/run --soak` runs.

mod disruption;
mod losses;
mod resharding;
mod rollouts;
mod storage;
