//! What a comparison with Valkey cannot show of hashes, sets and lists: the clock, chance, limits and the log.

mod bench;
mod field_expiry;
mod picks;
mod sort;
