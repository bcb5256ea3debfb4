//! The persistence section of `INFO`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_replication::Link;

use super::runs::Runs;
use crate::admin::info::Fields;
use crate::call::Call;
use crate::clock;
use crate::conditions::Conditions;
use crate::server::Server;

macro_rules! add {
    ($fields:ident, $($name:ident: $value:expr,)*) => {
        $($fields.add(stringify!($name), $value);)*
    };
}

pub fn info(call: &Call, fields: &mut Fields) {
    let is_loading = call.conditions.contains(Conditions::LOADING);
    let upstream = call.server.replication.upstream();
    let is_syncing =
        upstream.is_some_and(|upstream| matches!(upstream.link, Link::Syncing { received, .. } if received > 0));
    // A follower reads a full sync as it arrives, and serves its old data meanwhile.
    add! { fields, loading: u8::from(is_loading), async_loading: u8::from(is_syncing && !is_loading), }
    rdb(call.server, fields);
    aof(call.server, fields);
    call.server.persistence.volume.info(call.server, fields);
    if is_loading {
        loading(call.server, fields);
    }
}

pub fn stats(call: &Call, fields: &mut Fields) {
    fields.add("migrate_cached_sockets", call.server.persistence.links.idle());
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

fn status(is_failing: bool) -> &'static str {
    if is_failing { "err" } else { "ok" }
}

fn current_seconds(runs: &Runs) -> i64 {
    seconds(runs.started.map(|started| started.elapsed()))
}

fn rdb(server: &Server, fields: &mut Fields) {
    let (saver, loading) = (&server.persistence.saver, &server.persistence.loading);
    let state = saver.state.lock();
    add! { fields,
        current_save_keys_processed: saver.saved_keys.load(Relaxed),
        current_save_keys_total: saver.total_keys.load(Relaxed),
        rdb_changes_since_last_save: state.unsaved_changes(server),
        rdb_bgsave_in_progress: u8::from(state.runs.is_running()),
        rdb_last_save_time: state.saved_at,
        rdb_last_bgsave_status: status(state.runs.failures_in_a_row > 0),
        rdb_last_bgsave_time_sec: seconds(state.runs.last_duration),
        rdb_current_bgsave_time_sec: current_seconds(&state.runs),
        rdb_last_load_keys_expired: loading.expired_keys.load(Relaxed),
        rdb_last_load_keys_loaded: loading.loaded_keys.load(Relaxed),
    }
    fields.counter("rdb_saves", state.runs.count);
}

fn aof(server: &Server, fields: &mut Fields) {
    let state = server.persistence.aof.state.lock();
    let (rewrites, runs) = (&state.rewrites, &state.rewrites.runs);
    // A rewrite that is about to begin counts as running, so that whoever waits for its end does not stop too soon.
    let is_rewriting = runs.is_running() || rewrites.is_requested || (state.lacks_base() && state.failure.is_none());
    add! { fields,
        aof_enabled: u8::from(state.is_on),
        aof_rewrite_in_progress: u8::from(is_rewriting),
        aof_rewrite_scheduled: u8::from(state.lacks_base() && !is_rewriting),
        aof_last_rewrite_time_sec: seconds(runs.last_duration),
        aof_current_rewrite_time_sec: current_seconds(runs),
        aof_last_bgrewrite_status: status(runs.failures_in_a_row > 0),
        aof_rewrites_consecutive_failures: runs.failures_in_a_row,
        aof_last_write_status: status(state.failure.is_some()),
    }
    fields.counter("aof_rewrites", runs.count);
    if state.is_on {
        add! { fields,
            aof_current_size: state.size(),
            aof_base_size: rewrites.base_size,
            aof_buffer_length: state.tail.as_ref().map_or(0, |tail| tail.appender.queued_bytes()),
            aof_pending_bio_fsync: u8::from(state.is_syncing),
            aof_delayed_fsync: state.slow_syncs,
        }
    }
}

fn loading(server: &Server, fields: &mut Fields) {
    let progress = &server.persistence.loading;
    let (total, loaded) = (progress.total_bytes.load(Relaxed), progress.loaded_bytes.load(Relaxed));
    let started_at = progress.started_at.load(Relaxed);
    let elapsed = (clock::now() - started_at) as f64 / 1000.0;
    let seconds_left = elapsed * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64;
    add! { fields,
        loading_start_time: started_at / 1000,
        loading_total_bytes: total,
        loading_loaded_bytes: loaded,
        loading_loaded_perc: format!("{:.2}", 100.0 * loaded as f64 / total.max(loaded).max(1) as f64),
        loading_eta_seconds: if loaded == 0 { 1 } else { seconds_left as u64 },
    }
}
