//! The scenarios that `e2e/run` runs.

mod healing;
mod lifecycle;
mod security;
mod spec;
