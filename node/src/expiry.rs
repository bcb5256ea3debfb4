//! Active expiry: a thread that removes the expired keys which nobody asks for, and evicts when no command does.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::Thread;
use std::time::{Duration, Instant};

use slotwise_protocol::Slot;
use slotwise_protocol::resp::Reply;
use slotwise_store::{Millis, Pace};

use crate::call::Call;
use crate::client::{Origin, Session};
use crate::clock;
use crate::conditions::Conditions;
use crate::eviction::{self, Room};
use crate::replication::Reach;
use crate::server::Server;

/// How many entries one step reads under a lock.
const STEP: usize = 128;

/// `DEBUG SET-ACTIVE-EXPIRE` clears it.
pub static ENABLED: AtomicBool = AtomicBool::new(true);

/// With no deadline in the store, the thread sleeps this long, unless it is unparked for a write.
const REST: Duration = Duration::from_secs(1);

pub fn start(server: &'static Server) -> std::io::Result<Thread> {
    let mut sweeper = Sweeper::new(server, None);
    let sweeping = std::thread::Builder::new().name("expiry".into()).spawn(move || {
        loop {
            let config = &server.live().config;
            let period = Duration::from_secs(1) / config.hz.clamp(1, 500);
            let start = Instant::now();
            let is_enabled = ENABLED.load(Relaxed);
            sweeper.is_needed = false;
            if is_enabled {
                sweeper.sweep(period, config.active_expire_effort);
            }
            while sweeper.evict() == Room::Evicting && start.elapsed() < period / 2 {}
            if std::mem::take(&mut sweeper.session.unsettled) {
                server.log_grew();
            }
            // Without a sweep it knows nothing of deadlines, and nobody wakes it when sweeping is turned on.
            if is_enabled && !sweeper.is_needed {
                std::thread::park_timeout(REST);
            }
            std::thread::sleep(period.saturating_sub(start.elapsed()));
        }
    })?;
    Ok(sweeping.thread().clone())
}

/// Removes all that expired while the node was down, unless it is a follower, and returns how many keys that was. Each
/// is logged, since a follower that resumes still has it.
pub fn sweep_loaded(server: &'static Server) -> u64 {
    let (mut sweeper, before) = (Sweeper::new(server, Some(clock::now())), server.stats.lane().expired_keys.get());
    for part in 0..server.store.part_count() {
        sweeper.part = part;
        while sweeper.step().is_some() {
            server.log_grew();
        }
    }
    server.stats.lane().expired_keys.get() - before
}

struct Sweeper {
    session: Session,
    /// Where the next step is taken.
    part: usize,
    /// For the sweep that ends loading: its time, which stands still so that it comes to an end.
    loaded_at: Option<Millis>,
    /// It has come upon deadlines, or more to evict.
    is_needed: bool,
}

impl Sweeper {
    fn new(server: &'static Server, loaded_at: Option<Millis>) -> Self {
        Self { session: Session::internal(server, Origin::Client), part: 0, loaded_at, is_needed: false }
    }

    fn evict(&mut self) -> Room {
        let mut unused = Reply::default();
        let mut call = Call::new(&mut self.session, &mut unused);
        let room = eviction::make_room(&mut call);
        call.access.yield_locks();
        self.is_needed |= matches!(room, Room::Evicting | Room::Freeing);
        room
    }

    /// Sweeps until nothing is due or its share of the period is spent. The share is a quarter while at least one in
    /// ten of the keys read has expired, and a fiftieth otherwise.
    fn sweep(&mut self, period: Duration, effort: u32) {
        let (server, start, mut pace) = (self.session.server, Instant::now(), Pace::default());
        let (parts, mut idle_parts, mut read, mut removed) = (server.store.part_count(), 0, 0, 0);
        let percent = |read, removed| if removed * 10 >= read { 23 + 2 * effort } else { 1 + effort };
        while idle_parts < parts && start.elapsed() < period * percent(read, removed) / 100 {
            pace.keep();
            self.part = (self.part + 1) % parts;
            match self.step() {
                Some(counts) => (idle_parts, read, removed) = (0, read + counts.0, removed + counts.1),
                None => idle_parts += 1,
            }
        }
        self.is_needed |= idle_parts < parts;
    }

    /// Returns how many entries it read and how many had expired, or `None` if nothing in the part is due.
    fn step(&mut self) -> Option<(usize, usize)> {
        let mut unused = Reply::default();
        let mut call = Call::new(&mut self.session, &mut unused);
        let (now, mut read, mut due) = (self.loaded_at.unwrap_or(call.now), None, Vec::new());
        let part = call.access.focus_part(self.part);
        self.is_needed |= part.dbs().any(|(_, db)| db.can_expire());
        call.conditions = call.server.conditions.get();
        if self.loaded_at.is_some() {
            call.conditions.remove(Conditions::LOADING);
        }
        if call.conditions.intersects(Conditions::LOADING | Conditions::FOLLOWER | Conditions::WRITES_PAUSED) {
            return None;
        }
        // Removing the expired fields of a large hash copies its chunks while a snapshot holds it.
        if call.server.store.has_copied_too_much() {
            return None;
        }
        // The other end of a move may yet put a deadline off.
        let spared = call.server.spared_slots();
        let parts = call.server.store.part_count();
        let is_spared = |place: usize| {
            spared
                .as_ref()
                .zip(Slot::new(place * parts + self.part))
                .is_some_and(|(spared, slot)| spared.contains(slot))
        };
        for (index, db) in part.dbs() {
            if let Some(count) = db.sweep(now, STEP, is_spared, |key| due.push((index, key.to_vec()))) {
                *read.get_or_insert(0) += count;
            }
        }
        for (db, key) in &due {
            call.keyspace(|keyspace, _| keyspace.in_db(*db, |keyspace| keyspace.exists(key)));
            call.reach = Reach::Slot(Slot::of_key(key));
            call.commit();
        }
        call.finish();
        call.access.yield_locks();
        read.map(|read| (read, due.len()))
    }
}
