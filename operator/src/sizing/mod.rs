//! The arithmetic of memory limits and `maxmemory`, and how sizes are written in messages.

mod mistakes;

pub use mistakes::find_mistake;

use crate::api::{InForce, Quantity};

pub const MIB: u64 = 1 << 20;
/// The default `maxmemory`, in hundredths of the memory limit. The rest is for buffers and the allocator.
const MAXMEMORY_PERCENT: u64 = 75;

pub fn percent_of(bytes: u64, percent: u64) -> u64 {
    (u128::from(bytes) * u128::from(percent) / 100).try_into().unwrap_or(u64::MAX)
}

/// The lower of two limits, where `None` is no limit.
pub fn lower_of(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

/// Whether `new` allows less than `old`, where `None` is no limit.
pub fn is_lower(new: Option<u64>, old: Option<u64>) -> bool {
    new.is_some_and(|new| old.is_none_or(|old| new < old))
}

fn default_maxmemory(memory_limit: u64) -> u64 {
    memory_limit / 100 * MAXMEMORY_PERCENT
}

/// The most data that a node keeps under this memory limit, whatever its `maxmemory`. It needs the rest for itself.
pub fn most_data(memory_limit: u64) -> u64 {
    memory_limit.saturating_sub(8 * MIB + memory_limit / 32 + (memory_limit / 16).max(16 * MIB))
}

/// A memory limit, which [`size`] writes exactly, under which this much data fits with the default `maxmemory`.
pub fn limit_for(data: u64) -> u64 {
    let by_default = (data / MAXMEMORY_PERCENT + 1).saturating_mul(100);
    let by_reserve = (data.saturating_add(24 * MIB) / 31 + 1).saturating_mul(32);
    let limit = by_default.max(by_reserve);
    let unit = if limit > 10 << 30 { 1 << 30 } else { MIB };
    limit.div_ceil(unit).saturating_mul(unit)
}

impl InForce {
    /// A limit of the node's container, in bytes. Kubernetes takes 0 for none.
    pub fn limit(&self, resource: &str) -> Option<u64> {
        self.resources.as_ref()?.limits.get(resource).filter(|limit| limit.millis() > 0).and_then(Quantity::bytes)
    }

    pub fn memory_limit(&self) -> Option<u64> {
        self.limit("memory")
    }

    /// The `maxmemory` of a pod with this memory limit, which during a rollout is not the one in force. 0 is none.
    pub fn maxmemory_under(&self, pod_limit: Option<u64>) -> u64 {
        let Some(maxmemory) = self.maxmemory.map(i64::unsigned_abs) else {
            return default_maxmemory(pod_limit.unwrap_or(0));
        };
        match pod_limit {
            // The pod has yet to get the higher limit that this `maxmemory` is meant for.
            Some(limit) if is_lower(pod_limit, self.memory_limit()) => maxmemory.min(most_data(limit).max(1)),
            _ => maxmemory,
        }
    }

    /// The most data that a pod with this memory limit may hold.
    pub fn capacity_under(&self, pod_limit: Option<u64>) -> Option<u64> {
        lower_of(Some(self.maxmemory_under(pod_limit)).filter(|&bytes| bytes > 0), pod_limit.map(most_data))
    }

    pub fn capacity(&self) -> Option<u64> {
        self.capacity_under(self.memory_limit())
    }
}

/// A size such as a limit, rounded down to a whole number of a unit that Kubernetes reads.
pub fn size(bytes: u64) -> String {
    let units = [(40, "Ti"), (30, "Gi"), (20, "Mi"), (10, "Ki")];
    let suits = |shift: u32| bytes >> shift >= 10 || (bytes > 0 && bytes.is_multiple_of(1 << shift));
    match units.into_iter().find(|&(shift, _)| suits(shift)) {
        Some((shift, unit)) => format!("{}{unit}", bytes >> shift),
        None => format!("{bytes} bytes"),
    }
}

/// An amount of data, rounded up to two digits, so that a status that names it does not change with every write.
pub fn rough_size(bytes: u64) -> String {
    let unit = [40, 30, 20].into_iter().map(|shift| 1 << shift).find(|unit| bytes / unit >= 10).unwrap_or(1 << 10);
    let count = bytes.div_ceil(unit);
    let step = 10u64.pow(count.checked_ilog10().unwrap_or(0).saturating_sub(1));
    size(count.next_multiple_of(step).saturating_mul(unit))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_limit_is_rounded_down_and_data_up() {
        assert_eq!([384 * MIB - 1, 2 << 30, 1536 * MIB, 100].map(size), ["383Mi", "2Gi", "1536Mi", "100 bytes"]);
        assert_eq!([381 * MIB, 389 * MIB, 57 * MIB + 1, 1].map(rough_size), ["390Mi", "390Mi", "58Mi", "1Ki"]);
    }

    #[test]
    fn the_limit_that_is_advised_holds_the_data() {
        for data in (0..40).flat_map(|shift| [1 << shift, 3 << shift, (5 << shift) + 1]) {
            let limit = limit_for(data);
            assert!(most_data(limit) >= data, "{data}");
            assert!(default_maxmemory(limit) >= data, "{data}");
        }
    }

    #[test]
    fn a_pod_gets_a_higher_maxmemory_only_with_the_limit_that_it_needs() {
        let raised = json!({"resources": {"limits": {"memory": "1Gi"}}, "maxmemory": 800 * MIB});
        let raised: InForce = serde_json::from_value(raised).unwrap();
        assert_eq!(raised.maxmemory_under(Some(1024 * MIB)), 800 * MIB);
        assert_eq!(raised.maxmemory_under(Some(256 * MIB)), 224 * MIB);
        assert_eq!(InForce { maxmemory: None, ..raised }.maxmemory_under(Some(400_000_000)), 300_000_000);
    }
}
