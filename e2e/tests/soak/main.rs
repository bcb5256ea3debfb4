//! The slower scenarios, which `e2e/run --soak` runs.

mod cache;
mod disruption;
mod losses;
mod planned_work;
mod resharding;
mod rollouts;
mod secrets;
mod shapes;
mod sizing;
mod storage;
mod zones;
