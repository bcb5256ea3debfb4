//! The thread that looks at the volume: it gathers the facts, and carries out the plan.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::Builder;
use std::time::{Duration, Instant};

use slotwise_store::Among;
use tracing::{info, warn};

use super::Known;
use super::rules::{Facts, Plan, Sample};
use crate::conditions::Conditions;
use crate::persistence::save::Reason;
use crate::server::Server;

/// The time between two looks that nobody has asked for, and the same while room is short.
const REST: Duration = Duration::from_secs(1);
const SHORT_REST: Duration = Duration::from_millis(200);
/// The least time between two looks, however many writers ask for one.
const MIN_PAUSE: Duration = Duration::from_millis(1);
/// A peak is remembered for one to two of these.
const PEAK_PERIOD: Duration = Duration::from_secs(3);

/// Takes the first look, and starts the thread. The data has been loaded from the node's files.
pub fn start(server: &'static Server) -> io::Result<()> {
    let watch = &server.persistence.volume;
    let (data, usage) = (server.store.key_bytes(), watch.files.usage());
    let sample = if server.live().config.appendonly {
        Sample { data, file: usage.aof.min(data), is_guess: true }
    } else {
        Sample { data, file: usage.rdb, is_guess: false }
    };
    watch.set_sample(sample, server.log.end());
    let mut watcher = Watcher { server, room: Peak::new(), files: Peak::new(), size: usage.size };
    watcher.look();
    let thread = Builder::new().name("volume".into()).spawn(move || {
        loop {
            let plan = watch.plan();
            std::thread::park_timeout(if plan.is_tight || plan.is_nearly_full { SHORT_REST } else { REST });
            watcher.look();
            std::thread::sleep(MIN_PAUSE);
        }
    })?;
    _ = watch.watcher.set(thread.thread().clone());
    Ok(())
}

struct Watcher {
    server: &'static Server,
    room: Peak,
    files: Peak,
    /// The volume's size at the last look.
    size: u64,
}

impl Watcher {
    fn look(&mut self) {
        let server = self.server;
        let persistence = &server.persistence;
        let (watch, config) = (&persistence.volume, &server.live().config);
        // A writer that waits for room may have left its last writes in the log.
        server.log_grew();
        // The AOF is read before the volume, so that bytes written in between count twice rather than not at all.
        let aof = persistence.aof.outlook(server);
        let save = persistence.saver.outlook(server);
        let Known { sample, sampled_at, plan: former, .. } = *watch.known.lock();
        // The count of bytes lags a little, and so may not be 0 for an empty store.
        let has_keys = (0..server.store.part_count()).any(|part| server.store.keys_in_part(part, Among::AllKeys) > 0);
        let mut facts = Facts {
            usage: watch.files.usage(),
            has_aof: config.appendonly,
            has_save_rules: !config.save.is_empty(),
            is_in_cluster: config.cluster_enabled,
            data: if has_keys { server.store.key_bytes() } else { 0 },
            sample,
            logged: if config.appendonly { aof.written.0.saturating_sub(sampled_at.0) } else { 0 },
            rewriting: aof.rewriting,
            is_saving: save.is_running,
            is_backing_off: if config.appendonly { aof.is_backing_off } else { save.has_failed },
            waiting: watch.waiting.swap(0, Relaxed),
            ..Facts::default()
        };
        self.tend_reserve(&mut facts);
        if std::mem::replace(&mut self.size, facts.usage.size) != facts.usage.size {
            self.room = Peak::new();
        }
        facts.peak_room = self.room.note(facts.room());
        facts.peak_files = self.files.note(facts.usage.data_files());
        let plan = facts.plan();

        let mut known = watch.known.lock();
        known.usage = facts.usage;
        known.plan = plan;
        drop(known);
        self.publish(&plan, plan.is_full || aof.lacks_room || save.lacks_room);
        // While the AOF fails, writes are refused, and must not wait as well.
        let allowance = plan.allowance.filter(|_| !aof.is_failing);
        watch.allowed_until.store(allowance.map_or(u64::MAX, |bytes| aof.written.0 + bytes), Relaxed);

        if config.appendonly {
            if plan.snapshot_fits && !former.snapshot_fits {
                persistence.aof.retry_rewrite();
            }
            let is_stuck = plan.is_exhausted || aof.lacks_room;
            if plan.wants_snapshot || (is_stuck && plan.has_gain && may_replace_files(server, &facts, &plan)) {
                persistence.aof.rewrite_for_room(&aof);
            }
        } else if plan.wants_snapshot && !server.conditions.get().contains(Conditions::LOADING) {
            persistence.saver.schedule(Reason::Request);
        }
    }

    /// A snapshot that is being written may need what it has drawn from the reserve, so that is not taken back.
    fn tend_reserve(&self, facts: &mut Facts) {
        let files = &self.server.persistence.volume.files;
        let (size, floor) = facts.reserve();
        let is_busy = facts.rewriting.is_some() || facts.is_saving;
        // On a full volume a reserve that has become too large is left for the node's own use, not given to anybody.
        let is_too_large = facts.usage.reserve > size && facts.usage.free > facts.usage.reserve;
        if !is_busy && (facts.usage.reserve < size || is_too_large) && facts.usage.free > 0 {
            files.keep_reserve(size);
            facts.usage = files.usage();
        }
        files.set_floor(floor);
    }

    fn publish(&self, plan: &Plan, is_full: bool) {
        let server = self.server;
        if server.conditions.get().contains(Conditions::VOLUME_FULL) != is_full {
            server.conditions.set(Conditions::VOLUME_FULL, is_full);
            if is_full {
                warn!("The volume is full. Delete keys, remove other files, or grow it");
            } else {
                info!("The volume is no longer full");
            }
        }
        // When other files have filled the volume, evicting keys would only use up the reserve.
        let ceiling = plan.max_data.into_iter().chain(plan.unmeasured_above).min().filter(|_| !is_full);
        server.persistence.volume.data_ceiling.store(ceiling.unwrap_or(u64::MAX), Relaxed);
    }
}

/// Whether a rewrite that removes the old files first may be allowed, and would fit. The rewrite checks for itself.
fn may_replace_files(server: &Server, facts: &Facts, plan: &Plan) -> bool {
    let has_source = crate::persistence::aof::follows_live_primary(server.conditions.get());
    facts.data == 0 || (has_source && plan.fits_in_place_of_aof)
}

/// The highest value of the last few seconds.
struct Peak {
    earlier: u64,
    current: u64,
    since: Instant,
}

impl Peak {
    fn new() -> Self {
        Self { earlier: 0, current: 0, since: Instant::now() }
    }

    fn note(&mut self, value: u64) -> u64 {
        if self.since.elapsed() >= PEAK_PERIOD {
            self.earlier = std::mem::take(&mut self.current);
            self.since = Instant::now();
        }
        self.current = self.current.max(value);
        self.current.max(self.earlier)
    }
}
