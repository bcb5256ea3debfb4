//! What `maxmemory` is held against.

use slotwise_config::Config;

use crate::server::Server;

impl Server {
    /// The bytes of the data, and the fixed memory of start-up. No buffer counts, nor what only a snapshot still holds.
    #[inline]
    pub fn counted_bytes(&self) -> u64 {
        self.store.data_bytes() + self.admin.history.startup_memory()
    }

    /// The most that `counted_bytes` may be before keys are evicted or writes refused. Zero is no limit.
    #[inline]
    pub fn data_limit(&self, config: &Config) -> u64 {
        match (config.maxmemory, super::budget::most_data()) {
            (maxmemory, None) => maxmemory,
            (0, Some(most)) => most,
            (maxmemory, Some(most)) => maxmemory.min(most),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_store_rounds_sizes_as_the_allocator_is_counted() {
        for size in (0..1 << 17).chain([(1 << 20) + 1]) {
            assert_eq!(slotwise_store::footprint(size), crate::memory::footprint(size).unsigned_abs(), "for {size}");
        }
    }
}
