//! What `INFO` says of replication.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use slotwise_replication::ReplicationId;

use super::primary::{Follower, Progress, Stage};
use super::{Link, State, Upstream, failover, upkeep};
use crate::admin::info::Fields;
use crate::call::Call;

pub fn info(call: &Call, fields: &mut Fields) {
    let state = call.server.replication.state.lock();
    fields.add("role", if state.upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = &state.upstream {
        link(call, upstream, fields);
    }
    let followers: Vec<_> = state.followers.iter().filter(|follower| !follower.client.is_killed()).collect();
    fields.add("connected_slaves", followers.len());
    if let Some(good) = upkeep::good_followers(&state, &call.live.config) {
        fields.add("min_slaves_good_slaves", good);
    }
    for (number, follower) in followers.into_iter().enumerate() {
        fields.add(format_args!("slave{number}"), describe(follower));
    }
    let failover = match state.failover {
        None => "no-failover",
        Some(failover::Stage::CatchingUp(_)) => "waiting-for-sync",
        Some(failover::Stage::HandingOver { .. }) => "failover-in-progress",
    };
    fields.add("master_failover_state", failover);
    history(call, &state, fields);
}

fn link(call: &Call, upstream: &Upstream, fields: &mut Fields) {
    let (config, offset, is_up) = (&call.live.config, call.server.log.end(), upstream.link == Link::Up);
    let silence = upstream.silent_for().as_secs() as i64;
    fields.add("master_host", &upstream.address.host);
    fields.add("master_port", upstream.address.port);
    fields.add("master_link_status", if is_up { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    fields.add("master_sync_in_progress", u8::from(matches!(upstream.link, Link::Syncing { .. })));
    fields.add("slave_read_repl_offset", offset);
    fields.add("slave_repl_offset", offset);
    if let Link::Syncing { received, total } = upstream.link {
        let percent = total.map_or(0.0, |total| received.min(total) as f64 * 100.0 / total.max(1) as f64);
        fields.add("master_sync_total_bytes", total.unwrap_or(0));
        fields.add("master_sync_read_bytes", received);
        fields.add("master_sync_left_bytes", total.unwrap_or(0).saturating_sub(received));
        fields.add("master_sync_perc", format_args!("{percent:.2}"));
        fields.add("master_sync_last_io_seconds_ago", silence);
    }
    if !is_up {
        fields.add("master_link_down_since_seconds", upstream.down_for().map_or(-1, |time| time.as_secs() as i64));
    }
    fields.add("slave_priority", config.replica_priority);
    fields.add("slave_read_only", u8::from(config.replica_read_only));
    fields.add("replica_announced", u8::from(config.replica_announced));
}

fn describe(follower: &Follower) -> String {
    let Progress { stage, acknowledged, .. } = *follower.progress.lock();
    let (state, lag) = match stage {
        Stage::AwaitingSnapshot => ("wait_bgsave", 0),
        Stage::Receiving | Stage::Loading => ("send_bulk", 0),
        Stage::Online => ("online", acknowledged.lag(Instant::now())),
    };
    let (address, offset) = (&follower.address, acknowledged.applied());
    format!("ip={},port={},state={state},offset={offset},lag={lag}", address.host, address.port)
}

/// Like `PSYNC`, two of the fields count bytes from one.
fn history(call: &Call, state: &State, fields: &mut Fields) {
    let (log, former) = (&call.server.log, state.history.former());
    let (start, end, is_active) = (log.start(), log.end(), log.is_active());
    fields.add("master_replid", state.history.id());
    fields.add("master_replid2", former.map_or(ReplicationId::NONE, |(id, _)| id));
    fields.add("master_repl_offset", end);
    fields.add("second_repl_offset", former.map_or(-1, |(_, until)| i128::from(until.0) + 1));
    fields.add("repl_backlog_active", u8::from(is_active));
    fields.add("repl_backlog_size", call.live.config.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", if is_active { start.0 + 1 } else { 0 });
    fields.add("repl_backlog_histlen", end.0.saturating_sub(start.0));
}

pub fn stats(call: &Call, fields: &mut Fields) {
    let counters = &call.server.replication.counters;
    fields.counter("total_net_repl_input_bytes", counters.input_bytes.load(Relaxed));
    fields.counter("total_net_repl_output_bytes", counters.output_bytes.load(Relaxed));
    fields.counter("sync_full", counters.full_syncs.load(Relaxed));
    fields.counter("sync_partial_ok", counters.partial_syncs.load(Relaxed));
    fields.counter("sync_partial_err", counters.refused_partial_syncs.load(Relaxed));
    fields.counter("unexpected_error_replies", counters.failed_commands.load(Relaxed));
}
