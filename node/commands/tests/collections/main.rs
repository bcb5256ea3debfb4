//! What a comparison with Valkey cannot show of collections: the clock, chance, limits and the log.

mod bench;
mod field_expiry;
mod hyperloglog;
mod picks;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
