//! Keeping memory under `maxmemory`.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_config::MaxmemoryPolicy::{self, *};
use slotwise_protocol::{Slot, SlotSet};
use slotwise_store::{Db, DbIndex, Entry, Millis, Usage, reaper};

use crate::call::Call;
use crate::conditions::Conditions;
use crate::memory;

/// How many of the coldest keys seen are remembered between evictions.
const POOL: usize = 16;
/// How many keys of a part are drawn in search of some that no slot move has a hold on.
const MAX_DRAWS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Memory is over the limit, and there is more to evict after others have had a turn.
    Evicting,
    /// Memory is over the limit, but some is being freed or defragmented in the background.
    Freeing,
    None,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    coldness: u64,
    db: DbIndex,
    key: Vec<u8>,
}

/// The coldest come last. They were ranked under the policy beside them.
#[derive(Debug, Default)]
pub struct Candidates(Mutex<(MaxmemoryPolicy, Vec<Candidate>)>);

/// Evicts until memory is under the limit, or its time is up. It may let go of the call's locks.
#[inline]
pub fn make_room(call: &mut Call) -> Room {
    let limit = call.live.config.maxmemory;
    if limit == 0 || memory::used() <= limit {
        return Room::Enough;
    }
    let room = evict(call);
    call.note_wait();
    room
}

#[cold]
fn evict(call: &mut Call) -> Room {
    let (live, conditions, start) = (call.live.clone(), call.server.conditions.get(), Instant::now());
    let config = &live.config;
    let is_exempt = conditions.contains(Conditions::FOLLOWER) && config.replica_ignore_maxmemory;
    if is_exempt || conditions.intersects(Conditions::LOADING | Conditions::BUSY | Conditions::WRITES_PAUSED) {
        return Room::Enough;
    }
    let mut has_begun = false;
    // What slow followers hold in the log does not count: each eviction would add to it.
    while memory::used().saturating_sub(call.server.log.excess()) > config.maxmemory {
        if reaper::pending() > 0 {
            return Room::Freeing;
        } else if config.maxmemory_policy == Noeviction {
            return Room::None;
        } else if !has_begun && config.activedefrag && call.server.defragmenter.holds_writes(call.now) {
            return Room::Freeing;
        } else if has_begun && start.elapsed() > time_limit(config.maxmemory_eviction_tenacity) {
            return Room::Evicting;
        }
        has_begun = true;
        let Some(Candidate { db, key, .. }) = coldest(call) else {
            // The keys of paused slots are about to leave, or to be evictable again.
            return if call.server.is_switching_slots() { Room::Freeing } else { Room::None };
        };
        call.access.focus(Slot::of_key(&key));
        call.conditions = call.server.conditions.get();
        if call.conditions != conditions {
            return Room::Evicting;
        }
        if is_among(call.server.spared_slots().as_deref(), &key) {
            continue;
        }
        let evicted = call.keyspace(|keyspace, _| {
            keyspace.db = db;
            let may_go = |entry: &Entry| entry.has_deadline() || !is_volatile(config.maxmemory_policy);
            keyspace.glance(&key).is_some_and(may_go).then(|| keyspace.evict(&key))
        });
        call.lane.evicted_keys.add(evicted.is_some().into());
        call.finish();
    }
    Room::Enough
}

/// How long one command may spend evicting: 500 µs by default, and no limit at a tenacity of 100.
fn time_limit(tenacity: u32) -> Duration {
    match tenacity {
        100.. => Duration::MAX,
        11.. => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
        _ => Duration::from_micros(50) * tenacity.max(1),
    }
}

fn is_among(slots: Option<&SlotSet>, key: &[u8]) -> bool {
    slots.is_some_and(|slots| slots.contains(Slot::of_key(key)))
}

fn is_volatile(policy: MaxmemoryPolicy) -> bool {
    matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
}

/// Samples the first part, from a random one on, that has keys to give. Returns the coldest key known.
fn coldest(call: &mut Call) -> Option<Candidate> {
    let (config, usage, now) = (&call.live.config, call.live.settings.usage, call.now);
    let (policy, parts, mut sampled) = (config.maxmemory_policy, call.server.store.part_count(), Vec::new());
    let (first, spared) = (fastrand::usize(..parts), call.server.spared_slots());
    let may_go = |entry: &&Entry| !is_among(spared.as_deref(), entry.key());
    for part in (first..parts).chain(0..first) {
        for (index, db) in call.access.focus_part(part).dbs() {
            let entries = std::iter::from_fn(|| sample(db, policy)).take(MAX_DRAWS).filter(may_go);
            let entries = entries.take(config.maxmemory_samples.min(64));
            let rank = |entry: &Entry| (coldness(entry, policy, usage, now), entry.key().to_vec());
            sampled.extend(entries.map(rank).map(|(coldness, key)| Candidate { coldness, db: index, key }));
        }
        if !sampled.is_empty() {
            break;
        }
    }
    let (ranked_by, pool) = &mut *call.server.candidates.0.lock();
    if std::mem::replace(ranked_by, policy) != policy {
        pool.clear();
    }
    pool.append(&mut sampled);
    pool.sort_unstable();
    pool.dedup();
    pool.drain(..pool.len().saturating_sub(POOL));
    pool.pop()
}

fn sample(db: &Db, policy: MaxmemoryPolicy) -> Option<&Entry> {
    if is_volatile(policy) { db.random_with_deadline() } else { db.random() }
}

fn coldness(entry: &Entry, policy: MaxmemoryPolicy, usage: Usage, now: Millis) -> u64 {
    match policy {
        VolatileRandom | AllkeysRandom => fastrand::u64(..),
        VolatileTtl => entry.deadline().map_or(0, |deadline| Millis::MAX.abs_diff(deadline)),
        _ => usage.coldness(entry, now),
    }
}
