//! The scenarios that `e2e/run` runs.

mod access;
mod adoption;
mod backup;
mod healing;
mod install;
mod lifecycle;
mod monitoring;
mod security;
mod spec;
