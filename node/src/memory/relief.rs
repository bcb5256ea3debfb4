//! The thread that takes memory back when the [budget](super::budget) runs short.
//!
//! Consumers stop growing by themselves, and writers wait by themselves. This thread does the first step and the last.
//! It returns what is idle: free pages, the backlog, and the keys that clients track. Then it closes connections, the
//! largest first: at once those that have stalled, and others only when somebody has waited in vain for a second.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotwise_store::reaper;
use tracing::{info, warn};

use super::budget::{self, GRACE};
use super::{limit, pages};
use crate::client::{Class, Client};
use crate::conditions::Conditions;
use crate::server::Server;
use crate::{clock, replication};

/// How often it looks when the node is idle, and when it is at work close to its limit. Housekeeping wakes it too.
const LONG_PERIOD: Duration = Duration::from_secs(1);
const SHORT_PERIOD: Duration = Duration::from_millis(10);
/// The least time between two looks, however many consumers wait.
const REST: Duration = Duration::from_millis(2);
/// How long it waits for closed connections to let go of their memory.
const MAX_CLOSING: Duration = Duration::from_millis(200);
/// How long free pages may take to go back to the system. Each worker returns its own, when it next runs.
const MAX_RELEASING: Duration = Duration::from_millis(500);
/// A connection that holds less is never closed.
const LEAST_CLOSED: usize = 8 * 1024;
/// Connections that hold less are closed only if together they hold the margin. Otherwise they are not the cause.
const LEAST_CLOSED_ALONE: usize = 1 << 20;
const TRACKED_KEYS_A_STEP: usize = 1000;

pub fn start(server: &'static Server) -> std::io::Result<()> {
    let mut relief = Relief { server, limit_read_at: Instant::now(), exhausted_since: None, out_of_means: None };
    let thread = std::thread::Builder::new().name("memory-relief".into()).spawn(move || relief.run())?;
    _ = budget::RELIEF.set(thread.thread().clone());
    Ok(())
}

/// Reads the limit again. It changes when a pod is resized in place.
pub fn apply_limit(server: &Server) {
    let config = &server.live().config;
    let found = limit::find(config);
    if budget::set_limit(found) {
        match found {
            Some(limit) => info!("The memory limit is {limit} bytes, of which {} for data", server.data_limit(config)),
            None => info!("There is no memory limit any more"),
        }
    }
    if found.is_none() {
        server.log.set_backlog(config.repl_backlog_size);
    } else {
        fit_backlog(server, budget::margin());
    }
}

/// The backlog gets what is left of its setting once `needed` bytes are free.
fn fit_backlog(server: &Server, needed: i64) {
    let present = server.log.backlog().min(server.log.idle_bytes());
    let allowed = present.saturating_add_signed(budget::room() - needed);
    server.log.set_backlog(allowed.min(server.live().config.repl_backlog_size));
}

struct Relief {
    server: &'static Server,
    limit_read_at: Instant,
    exhausted_since: Option<Instant>,
    /// Since when nothing has been left to free, and the bytes that were in use then.
    out_of_means: Option<(Instant, u64)>,
}

impl Relief {
    fn run(&mut self) {
        let mut last_used = 0;
        loop {
            let has_moved = std::mem::replace(&mut last_used, super::used()) != last_used;
            let is_close = budget::limit().is_some_and(|limit| budget::room() < limit as i64 / 4);
            let is_pressing = budget::is_exhausted() || (is_close && has_moved);
            std::thread::park_timeout(if is_pressing { SHORT_PERIOD } else { LONG_PERIOD });
            if self.limit_read_at.elapsed() >= LONG_PERIOD {
                self.limit_read_at = Instant::now();
                apply_limit(self.server);
            }
            if budget::limit().is_some() {
                self.look();
                std::thread::sleep(REST);
            } else {
                budget::set_hopeless(None);
            }
        }
    }

    fn look(&mut self) {
        let (used, (wanted, overdue)) = (super::used(), budget::take_wants());
        // With a little to spare, so that the backlog has given way before anybody has to wait.
        let comfortable = wanted.max(budget::margin()) + budget::margin() / 2;
        budget::measure();
        if budget::room() < comfortable {
            self.release_pages();
        }
        if budget::is_short_of_pages() {
            self.server.defragmenter.wake();
        }
        fit_backlog(self.server, comfortable);
        let tracked = self.server.tracking.key_count();
        let is_trimming =
            tracked > 1 && budget::room() < wanted.max(budget::margin()) && self.server.log.backlog() == 0;
        if is_trimming {
            // In small steps, since each key becomes a message.
            self.server.tracking.trim(self.server, tracked.saturating_sub(TRACKED_KEYS_A_STEP).max(1));
        }

        let is_exhausted = budget::is_exhausted();
        self.exhausted_since = is_exhausted.then(|| self.exhausted_since.unwrap_or_else(Instant::now));
        let is_overdue = self.exhausted_since.is_some_and(|since| since.elapsed() > GRACE) || budget::is_critical();
        let mut has_closed = false;
        if (is_exhausted || budget::room() < wanted) && self.server.log.backlog() == 0 {
            self.release_pages();
            let needed = if is_exhausted { budget::margin() } else { wanted };
            let spares_busy = !is_overdue && budget::room() >= overdue;
            has_closed = budget::room() < wanted.max(0) && self.close_largest(needed - budget::room(), spares_busy);
        }
        let is_out_of_means =
            is_overdue && budget::is_exhausted() && !has_closed && !is_trimming && !self.is_memory_coming_back();
        // What `FLUSHALL` or the defragmenter has just freed is still resident, and a write must wait for it.
        let unchanged = self.out_of_means.filter(|&(_, before)| used + budget::margin() as u64 > before);
        self.out_of_means = is_out_of_means.then(|| unchanged.unwrap_or((Instant::now(), used)));
        let is_hopeless = self.out_of_means.is_some_and(|(since, _)| since.elapsed() > MAX_RELEASING);
        if budget::set_hopeless(is_hopeless.then_some(used)) && is_hopeless {
            warn!("Writes that need memory are refused: the memory limit is reached, and no buffer is left to free");
        }
    }

    fn release_pages(&self) {
        // A page that a worker has kept is freed only on its thread.
        self.server.workers.iter().for_each(|worker| drop(worker.spawn(async { pages::release_free() })));
        pages::release_free();
        budget::measure();
    }

    fn is_memory_coming_back(&self) -> bool {
        let server = self.server;
        reaper::pending() > 0
            || server.store.has_snapshots()
            || server.defragmenter.may_gain()
            || server.conditions.get().intersects(Conditions::BUSY | Conditions::LOADING)
    }

    /// Closes connections that hold this many bytes together, and says whether it has closed any. For one large
    /// consumer it closes none unless that is enough.
    fn close_largest(&self, lacking: i64, spares_busy: bool) -> bool {
        let mut candidates = self.candidates();
        candidates.retain(|candidate| candidate.has_stalled || !spares_busy);
        let small = candidates.iter().map(|candidate| candidate.bytes).filter(|&bytes| bytes < LEAST_CLOSED_ALONE);
        if (small.sum::<usize>() as i64) < budget::margin() {
            candidates.retain(|candidate| candidate.bytes >= LEAST_CLOSED_ALONE);
        }
        let within_reach: usize = candidates.iter().map(|candidate| candidate.bytes).sum();
        if !budget::is_exhausted() && (within_reach as i64) < lacking {
            return false;
        }
        candidates.sort_unstable_by_key(|it| (it.is_exempt, !it.has_stalled, Reverse(it.bytes)));
        let (mut freed, mut closed) = (0, Vec::new());
        for Candidate { client, bytes, .. } in candidates {
            if freed >= lacking {
                break;
            }
            warn!("Closing client id={}, which holds {bytes} bytes, to keep within the memory limit", client.id);
            self.server.stats.lane().evicted_clients.add(1);
            client.kill();
            freed += bytes as i64;
            closed.push(Arc::downgrade(&client));
        }
        let began = Instant::now();
        while closed.iter().any(|client| client.strong_count() > 0) && began.elapsed() < MAX_CLOSING {
            std::thread::sleep(REST);
        }
        self.release_pages();
        !closed.is_empty()
    }

    fn candidates(&self) -> Vec<Candidate> {
        replication::review(self.server);
        let (now, mut candidates) = (clock::now(), Vec::new());
        for client in self.server.clients.all() {
            let is_exempt = client.profile().no_evict;
            let subscribed = client.subscriptions.lock().memory();
            let status = client.status();
            let bytes = status.memory() + subscribed;
            // One that waits for more gives up by itself, with an error that says why.
            let will_be_refused = status.waits_for_memory && status.output_bytes() == 0 && !budget::is_exhausted();
            if status.class != Class::Primary && bytes >= LEAST_CLOSED && !will_be_refused {
                let has_stalled = status.has_stalled_for(GRACE, now);
                drop(status);
                candidates.push(Candidate { client, bytes, has_stalled, is_exempt });
            }
        }
        candidates
    }
}

struct Candidate {
    client: Arc<Client>,
    bytes: usize,
    has_stalled: bool,
    /// `CLIENT NO-EVICT` puts it last.
    is_exempt: bool,
}
