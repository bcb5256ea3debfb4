//! What `INFO` says of replication.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_replication::{Link, ReplicationId, Stage, Upstream};

use super::primary::Follower;
use super::{State, failover, now, upkeep};
use crate::admin::info::Fields;
use crate::call::Call;

pub fn info(call: &Call, fields: &mut Fields) {
    let state = call.server.replication.state.lock();
    fields.add("role", if state.is_primary() { "master" } else { "slave" });
    if let Some(upstream) = state.replicator.upstream() {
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
    let silence = (upstream.silent_for(now()) / 1000) as i64;
    let (host, port) = upstream.primary.address.clone().unwrap_or_default();
    fields.add("master_host", host);
    fields.add("master_port", port);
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
        fields.add("master_link_down_since_seconds", upstream.down_for(now()).map_or(-1, |time| (time / 1000) as i64));
    }
    fields.add("slave_priority", config.replica_priority);
    fields.add("slave_read_only", u8::from(config.replica_read_only));
    fields.add("replica_announced", u8::from(config.replica_announced));
}

fn describe(follower: &Follower) -> String {
    let progress = *follower.progress.lock();
    let (state, lag) = match progress.stage {
        Stage::AwaitingSnapshot => ("wait_bgsave", 0),
        Stage::Receiving | Stage::Loading => ("send_bulk", 0),
        Stage::Online => ("online", progress.seconds_since_report(now())),
    };
    let (address, offset) = (&follower.address, progress.applied());
    format!("ip={},port={},state={state},offset={offset},lag={lag}", address.host, address.port)
}

/// Like `PSYNC`, two of the fields count bytes from one.
fn history(call: &Call, state: &State, fields: &mut Fields) {
    let (log, former) = (&call.server.log, state.replicator.history().former());
    let (start, end, is_active) = (log.start(), log.end(), log.is_active());
    fields.add("master_replid", state.replicator.history().id());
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
