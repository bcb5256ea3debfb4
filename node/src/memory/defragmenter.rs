//! `activedefrag`: a thread that empties sparse pages when much more memory is resident than is in use. Close to
//! the memory limit it does so whatever that setting says.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::Thread;
use std::time::{Duration, Instant};

use slotwise_config::Config;
use slotwise_protocol::Slot;
use slotwise_store::{Cursor, Key, Millis, Mover, Pace, Progress};

use super::evacuation::Census;
use super::{budget, pages, used};
use crate::conditions::Conditions;
use crate::process;
use crate::server::Server;

/// How often it looks while keys are being evicted, and otherwise.
const SHORT_PERIOD: Duration = Duration::from_millis(10);
const LONG_PERIOD: Duration = Duration::from_secs(1);
/// After a round that gained little, the next waits this long, unless the waste grows.
const PAUSE: Duration = Duration::from_secs(60);
/// With more resident than this share of `maxmemory`, writers make way. The operator's memory limit is at 133.
const PRESSING_PERCENT: u64 = 115;

#[derive(Debug, Default)]
pub struct Defragmenter {
    thread: OnceLock<Thread>,
    /// There has been an eviction since its last look.
    is_alert: AtomicBool,
    /// A round is under way.
    is_running: AtomicBool,
    has_gained: AtomicBool,
    /// A round is under way, and memory is close to its end.
    is_pressed: AtomicBool,
}

impl Defragmenter {
    pub fn configure(&self, config: &Config) {
        pages::share_sparse(config.activedefrag);
        self.wake();
    }

    pub fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    /// Whether a round is under way, or the last has gained so much that another follows.
    pub(super) fn may_gain(&self) -> bool {
        self.is_running() || self.has_gained.load(Relaxed)
    }

    pub(super) fn wake(&self) {
        self.thread.get().inspect(|thread| thread.unpark());
    }

    /// Asked before a command evicts. Writes that outrun a round wait for 8 ms in every 10.
    pub fn holds_writes(&self, now: Millis) -> bool {
        if !self.is_alert.load(Relaxed) && !self.is_alert.swap(true, Relaxed) {
            self.wake();
        }
        self.is_pressed.load(Relaxed) && now % 10 < 8
    }
}

pub fn defragment(server: &'static Server) -> std::io::Result<()> {
    let thread = std::thread::Builder::new().name("defragmenter".into()).spawn(move || watch(server))?;
    _ = server.defragmenter.thread.set(thread.thread().clone());
    Ok(())
}

fn waste() -> u64 {
    process::anonymous_bytes().saturating_sub(used())
}

fn watch(server: &Server) {
    // The waste that the last round left, and when that ended.
    let mut left = (0, Instant::now());
    loop {
        if server.defragmenter.is_alert.load(Relaxed) {
            std::thread::sleep(SHORT_PERIOD);
            server.defragmenter.is_alert.store(false, Relaxed);
        } else if server.live().config.activedefrag {
            std::thread::park_timeout(LONG_PERIOD);
        } else {
            std::thread::park();
        }
        let config = &server.live().config;
        let least =
            (used() / 100 * u64::from(config.active_defrag_threshold_lower)).max(config.active_defrag_ignore_bytes);
        let is_forced = budget::is_short_of_pages();
        let least = if is_forced { least.min(budget::margin() as u64) } else { least };
        let mut is_due = || {
            let waste = waste();
            left.0 = left.0.min(waste);
            waste > least && (waste > left.0 + least / 4 || left.1.elapsed() > PAUSE)
        };
        if (config.activedefrag || is_forced) && !server.conditions.get().contains(Conditions::LOADING) && is_due() {
            // Pages that are free already need no round.
            pages::release_free();
            if is_due() {
                server.defragmenter.is_running.store(true, Relaxed);
                let has_gained = round(server, least / 4);
                server.defragmenter.has_gained.store(has_gained, Relaxed);
                server.defragmenter.is_running.store(false, Relaxed);
                left = (if has_gained { 0 } else { waste() }, Instant::now());
                continue;
            }
        }
        server.defragmenter.has_gained.store(false, Relaxed);
    }
}

/// Says whether it has given this many bytes back.
fn round(server: &Server, worthwhile: u64) -> bool {
    let mut census = Census::default();
    walk(server, &mut census, |_| false);
    let most_moved = (budget::room() / 2).max(budget::margin() / 2) as usize;
    let (mut evacuation, before) = (census.into_evacuation(most_moved), waste());
    let promise = budget::Promise::force(most_moved.min(evacuation.gain * 3));
    if evacuation.gain as u64 >= worthwhile {
        walk(server, &mut evacuation, |evacuation| evacuation.is_unfinished());
        server.stats.lane().moved_blocks.add(evacuation.moved);
    }
    drop((evacuation, promise));
    // A page that a worker has kept is freed only on its thread.
    let releases = server.workers.iter().map(|worker| worker.spawn(async { pages::release_free() }));
    futures::executor::block_on(futures::future::join_all(releases));
    pages::release_free();
    server.defragmenter.is_pressed.store(false, Relaxed);
    waste() + worthwhile <= before
}

/// Offers every key's blocks to the mover. A step is taken again if it `is_unfinished`.
fn walk<M: Mover>(server: &Server, mover: &mut M, is_unfinished: impl Fn(&mut M) -> bool) {
    let (mut access, mut pace) = (server.store.access(), Pace::default());
    for slot in Slot::all() {
        if slot.index() % 256 == 0 {
            let config = &server.live().config;
            let is_pressed =
                config.maxmemory > 0 && process::anonymous_bytes() > config.maxmemory / 100 * PRESSING_PERCENT;
            server.defragmenter.is_pressed.store(is_pressed, Relaxed);
            if !config.activedefrag && !budget::is_short_of_pages() {
                return;
            }
        }
        let dbs: Vec<_> = access.focus(slot).dbs().map(|(index, _)| index).collect();
        for index in dbs {
            let mut cursor = Some(Cursor::START);
            while let Some(from) = cursor {
                let mut collections = Vec::new();
                let db = access.focus(slot).db_mut(index);
                let next = db.and_then(|db| db.relocate(slot, from, mover, &mut collections));
                access.release();
                pace.keep();
                if is_unfinished(mover) {
                    continue;
                }
                cursor = next;
                for key in collections.iter().map(|key| Key::new(key)) {
                    let mut progress = Some(Progress::Start);
                    while let Some(from) = progress {
                        let next = access.focus(slot).db_mut(index).and_then(|db| db.relocate_value(key, from, mover));
                        access.release();
                        pace.keep();
                        progress = if is_unfinished(mover) { Some(from) } else { next };
                    }
                }
            }
        }
        access.release();
    }
}
