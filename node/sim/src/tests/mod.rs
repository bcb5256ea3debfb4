//! A failure names its seed, and `SLOTWISE_SEED=N` replays that history alone.

mod broken_rules;
mod copies;
mod histories;
mod in_sync;
mod large;
mod moves;
mod scenarios;
mod voting;
