//! How much a node holds and may hold, by its own account.

use std::collections::BTreeMap;

use slotwise_protocol::Slot;

use crate::sizing::lower_of;

/// The bytes of each hash slot that has keys.
pub type SlotBytes = BTreeMap<Slot, u64>;

#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// The bytes that are held against `maxmemory`.
    pub data: u64,
    /// Those of keys and values alone. Redis and Valkey count their tables and buffers in `data` too.
    pub dataset: u64,
    /// The most `data` that `maxmemory` and the memory limit allow.
    pub maxmemory: Option<u64>,
    pub eviction: Eviction,
    /// Buffers have taken all the memory that is left beside the data.
    pub is_memory_exhausted: bool,
    /// Only a node with `Capabilities::BUDGET` knows its volume, and has `limits`.
    pub volume: Option<VolumeUsage>,
    pub limits: Limits,
    pub aof: Aof,
    /// It is read only while slots are to move.
    pub slots: Option<SlotBytes>,
}

impl Usage {
    /// The most `data` that both its memory and its volume allow.
    pub fn capacity(&self) -> Option<u64> {
        lower_of(self.maxmemory, self.volume.and_then(|volume| volume.most_data))
    }

    /// As a primary it would evict keys or refuse writes. A follower ignores its capacity.
    pub fn is_over_capacity(&self) -> bool {
        self.capacity().is_some_and(|capacity| self.data > capacity)
    }
}

/// Which keys a node evicts when it is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Eviction {
    /// The policy is `noeviction`, or it is `volatile-*` and some keys have no TTL.
    #[default]
    NotAll,
    /// The policy is `volatile-*`, and every key that it has now has a TTL.
    AllPresent,
    /// The policy is `allkeys-*`.
    Any,
}

impl Eviction {
    /// Whether it can evict down to any size.
    pub fn can_shrink(self) -> bool {
        self != Self::NotAll
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct VolumeUsage {
    pub size: u64,
    /// The most data whose AOF the volume can rewrite.
    pub most_data: Option<u64>,
    pub state: VolumeState,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VolumeState {
    #[default]
    Ok,
    NearlyFull,
    Full,
}

/// The settings `memory-limit` and `volume-size`. 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub memory: u64,
    pub volume: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Aof {
    #[default]
    Off,
    Idle,
    /// A rewrite runs, or is scheduled.
    Rewriting,
    RewriteFailed,
}
