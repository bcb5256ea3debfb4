//! What a primary does by the clock: pings, timeouts, the count of good followers, and freeing the backlog.

use std::time::{Duration, Instant};

use slotwise_config::Config;

use super::{State, new_id, now, role};
use crate::conditions::Conditions;
use crate::pause::Purpose;
use crate::server::Server;

/// The settings that it applies are in whole seconds.
const PERIOD: Duration = Duration::from_secs(1);
pub(super) const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// It takes no lock of the store, so a script cannot delay it.
pub fn review(server: &Server) {
    let followers = server.replication.state.lock().followers.clone();
    followers.iter().for_each(|follower| follower.review(server));
    review_quorum(server);
    server.replication.wake();
}

/// Applies `min-replicas-to-write`.
pub fn review_quorum(server: &Server) {
    let state = server.replication.state.lock();
    let config = &server.live().config;
    let is_short = good_followers(&state, config).is_some_and(|good| good < config.min_replicas_to_write);
    if server.conditions.get().contains(Conditions::TOO_FEW_FOLLOWERS) != is_short {
        server.conditions.set(Conditions::TOO_FEW_FOLLOWERS, is_short);
    }
}

/// `None` unless the settings ask for some.
pub(super) fn good_followers(state: &State, config: &Config) -> Option<usize> {
    (config.min_replicas_to_write > 0 && config.min_replicas_max_lag > 0).then(|| {
        let online = state.followers.iter().filter_map(|follower| follower.online());
        online.filter(|progress| progress.seconds_since_report(now()) <= config.min_replicas_max_lag).count()
    })
}

/// The work that needs the store's locks.
pub(super) fn run(server: &'static Server) {
    let mut pinged_at = Instant::now();
    loop {
        std::thread::sleep(PERIOD);
        if pinged_at.elapsed().as_secs() >= server.live().config.repl_ping_replica_period {
            pinged_at = Instant::now();
            ping(server);
        }
        if is_backlog_stale(server, &server.replication.state.lock()) {
            free_backlog(server);
        }
    }
}

fn ping(server: &'static Server) {
    let is_due = || {
        let state = server.replication.state.lock();
        // A handover waits for a follower to reach the log's end, which must then stand still.
        let is_handing_over = [Purpose::Failover, Purpose::Shutdown].into_iter().any(|it| server.pauses.includes(it));
        state.is_primary() && !state.followers.is_empty() && server.log.is_active() && !is_handing_over
    };
    if is_due() {
        let mut access = server.store.access();
        access.span();
        if is_due() {
            server.log.append_signal(PING);
        }
        drop(access);
        server.log_grew();
    }
}

fn is_backlog_stale(server: &Server, state: &State) -> bool {
    let config = &server.live().config;
    let is_unused = state.is_primary() && state.followers.is_empty() && !config.appendonly;
    server.log.is_active()
        && is_unused
        && !server.log.has_readers()
        && (1..=state.alone_since.elapsed().as_secs()).contains(&config.repl_backlog_ttl)
}

fn free_backlog(server: &Server) {
    let mut access = server.store.access();
    access.lock_all();
    if is_backlog_stale(server, &server.replication.state.lock()) {
        server.log.set_active(false);
        role::change(server, &mut access, |replicator, end| replicator.stop_logging(end, new_id()));
    }
}
