//! Keeping the data under `maxmemory`, and under what the volume can rewrite.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_config::MaxmemoryPolicy::{self, *};
use slotwise_protocol::{Slot, SlotSet};
use slotwise_store::{Among, DbIndex, Entry, Millis, Part, Usage};
use smallvec::SmallVec;

use crate::call::Call;
use crate::conditions::Conditions;
use crate::persistence::volume::DataFit;
use crate::replication::Reach;

/// How many of the coldest keys seen are remembered between evictions.
const POOL: usize = 16;
/// The most keys that are compared for one eviction, whatever `maxmemory-samples` says.
const MAX_SAMPLES: usize = 64;
/// How many draws are made for each sample. A draw may repeat a key, or give one that a slot move has a hold on.
const DRAWS_PER_SAMPLE: usize = 8;
/// An import that does not fit learns so only once a batch of its keys has taken the data over the limit. They are
/// deleted a moment later, and until then must cost the node none of its own keys, nor a client an `OOM`.
const IMPORT_OVERSHOOT: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Memory is over the limit, and there is more to evict after others have had a turn.
    Evicting,
    /// Memory is over the limit, and writes wait for the defragmenter, the end of a slot move or a snapshot.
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
    let limit = call.server.data_limit(&call.live.config);
    let fits_memory = limit == 0 || call.server.counted_bytes() <= limit;
    if fits_memory && call.server.persistence.volume.data_fit(call.server) == DataFit::Fits {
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
    if is_exempt
        || call.session.is_restoring
        || conditions.intersects(Conditions::LOADING | Conditions::BUSY | Conditions::WRITES_PAUSED)
    {
        return Room::Enough;
    }
    let limit = match call.server.data_limit(config) {
        limit if limit > 0 && call.server.hidden_slots().is_some() => limit + IMPORT_OVERSHOOT,
        limit => limit,
    };
    // With a count that lags, a full node would hold more than its limit, and an equal node that is restored from its
    // backup would evict the difference.
    call.server.store.count_exactly();
    let mut has_begun = false;
    loop {
        if limit == 0 || call.server.counted_bytes() <= limit {
            match call.server.persistence.volume.data_fit(call.server) {
                DataFit::Fits => return Room::Enough,
                DataFit::Unknown => return Room::Freeing,
                DataFit::TooLarge => {}
            }
        }
        if config.maxmemory_policy == Noeviction || call.server.restores.is_any_running() {
            return Room::None;
        } else if !has_begun && config.activedefrag && call.server.defragmenter.holds_writes(call.now) {
            return Room::Freeing;
        } else if has_begun && start.elapsed() > time_limit(config.maxmemory_eviction_tenacity) {
            return Room::Evicting;
        }
        has_begun = true;
        let Some(Candidate { coldness, db, key }) = coldest(call) else {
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
        let ranking = Ranking::of(call);
        let evicted = call.keyspace(|keyspace, _| {
            keyspace.db = db;
            let may_go = |entry: &Entry| ranking.still_holds(entry, coldness);
            keyspace.glance(&key).is_some_and(may_go).then(|| keyspace.evict(&key))
        });
        call.lane.evicted_keys.add(evicted.is_some().into());
        call.reach = Reach::Slot(Slot::of_key(&key));
        call.finish();
    }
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

/// How the policy orders keys at one moment.
#[derive(Clone, Copy)]
struct Ranking {
    policy: MaxmemoryPolicy,
    usage: Usage,
    now: Millis,
}

impl Ranking {
    fn of(call: &Call) -> Self {
        Self { policy: call.live.config.maxmemory_policy, usage: call.live.settings.usage, now: call.now }
    }

    fn among(self) -> Among {
        match self.policy {
            VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl => Among::KeysWithTtl,
            _ => Among::AllKeys,
        }
    }

    fn is_random(self) -> bool {
        matches!(self.policy, VolatileRandom | AllkeysRandom)
    }

    fn coldness(self, entry: &Entry) -> u64 {
        match self.policy {
            VolatileRandom | AllkeysRandom => 0,
            VolatileTtl => entry.deadline().map_or(0, |deadline| Millis::MAX.abs_diff(deadline)),
            _ => self.usage.coldness(entry, self.now),
        }
    }

    fn candidate(self, db: DbIndex, entry: &Entry) -> Candidate {
        Candidate { coldness: self.coldness(entry), db, key: entry.key().to_vec() }
    }

    /// Whether a key is as fit for eviction as when it was sampled. It may have been used since, or lost its TTL.
    fn still_holds(self, entry: &Entry, coldness: u64) -> bool {
        (self.among() == Among::AllKeys || entry.has_deadline()) && self.coldness(entry) >= coldness
    }
}

/// Takes a new sample, and returns the coldest key known.
fn coldest(call: &mut Call) -> Option<Candidate> {
    let (ranking, spared) = (Ranking::of(call), call.server.spared_slots());
    let mut sampled = sample(call, ranking, spared.as_deref());
    if sampled.is_empty() {
        sampled = sample_each_slot(call, ranking, spared.as_deref());
    }
    let (ranked_by, pool) = &mut *call.server.candidates.0.lock();
    if std::mem::replace(ranked_by, ranking.policy) != ranking.policy {
        pool.clear();
    }
    pool.append(&mut sampled);
    pool.sort_unstable();
    pool.dedup();
    pool.drain(..pool.len().saturating_sub(POOL));
    pool.pop()
}

/// Draws different keys. A part, a database and a slot are each chosen in proportion to their keys, so every key has
/// the same chance, even if most of them share a hash tag.
fn sample(call: &mut Call, ranking: Ranking, spared: Option<&SlotSet>) -> Vec<Candidate> {
    let (store, among) = (&call.server.store, ranking.among());
    let counts: SmallVec<[usize; 64]> = (0..store.part_count()).map(|part| store.keys_in_part(part, among)).collect();
    let samples = if ranking.is_random() { 1 } else { call.live.config.maxmemory_samples.min(MAX_SAMPLES) };
    let wanted = samples.min(counts.iter().sum());
    let mut sampled = Vec::with_capacity(wanted);
    for _ in 0..wanted * DRAWS_PER_SAMPLE {
        let Some(part) = choose(&counts) else { break };
        let Some((db, entry)) = draw(call.access.focus_part(part), among) else { continue };
        let candidate = ranking.candidate(db, entry);
        if !is_among(spared, &candidate.key) && !sampled.contains(&candidate) {
            sampled.push(candidate);
        }
        if sampled.len() == wanted {
            break;
        }
    }
    sampled
}

fn draw(part: &mut Part, among: Among) -> Option<(DbIndex, &Entry)> {
    let counts: SmallVec<[usize; 16]> = part.dbs().map(|(_, db)| db.count(among)).collect();
    let (index, db) = part.dbs().nth(choose(&counts)?)?;
    Some((index, db.draw(among)?))
}

/// A position, with a chance in proportion to the count there.
fn choose(counts: &[usize]) -> Option<usize> {
    let total: usize = counts.iter().sum();
    let mut rank = (total > 0).then(|| fastrand::usize(..total))?;
    for (at, &count) in counts.iter().enumerate() {
        if rank < count {
            return Some(at);
        }
        rank -= count;
    }
    None
}

/// Takes a key from each slot that is not spared until it has a pool's worth. It finds the keys that draws miss when
/// a slot move has a hold on nearly all.
#[cold]
fn sample_each_slot(call: &mut Call, ranking: Ranking, spared: Option<&SlotSet>) -> Vec<Candidate> {
    let (store, among) = (&call.server.store, ranking.among());
    let (parts, mut sampled) = (store.part_count(), Vec::new());
    let first = fastrand::usize(..parts);
    for part in (first..parts).chain(0..first).filter(|&part| store.keys_in_part(part, among) > 0) {
        for (index, db) in call.access.focus_part(part).dbs() {
            let slots = Slot::all().skip(part).step_by(parts);
            let slots = slots.filter(|&slot| !spared.is_some_and(|spared| spared.contains(slot)));
            let entries = slots.filter_map(|slot| db.draw_in(slot, among)).take(POOL - sampled.len());
            sampled.extend(entries.map(|entry| ranking.candidate(index, entry)));
        }
        if sampled.len() == POOL {
            break;
        }
    }
    sampled
}
