//! The scenarios that `e2e/run` runs.

mod access;
mod accidents;
mod adoption;
mod backup;
mod healing;
mod install;
mod lifecycle;
mod monitoring;
mod planned_work;
mod platforms;
mod security;
mod sizing;
mod spec;
mod zones;
