//! The fields of `INFO` that belong to no other part of the server.

use std::collections::BTreeMap;
use std::time::Instant;

use slotwise_acl::Reason;
use slotwise_commands::Result;
use slotwise_store::{DbIndex, DbStats, reaper};

use super::{Fields, history};
use crate::admin::memory::Figures;
use crate::admin::{REDIS_VERSION, service};
use crate::call::Call;
use crate::client::{Class, Status};
use crate::memory::budget;
use crate::pause::Extent;
use crate::{VERSION, clock, process};

pub fn server(call: &Call, fields: &mut Fields) {
    let (config, history, system) = (&call.live.config, &call.server.admin.history, rustix::system::uname());
    let system = [system.sysname(), system.release(), system.machine()].map(|word| word.to_string_lossy());
    let uptime = history.started.elapsed().as_secs();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("server_name", "slotwise");
    fields.add("slotwise_version", VERSION);
    fields.add("redis_mode", call.mode());
    fields.add("os", system.join(" "));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", std::process::id());
    fields.add("process_supervised", service::manager(config).name());
    fields.add("run_id", &history.run_id);
    fields.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    fields.add("server_time_usec", clock::since_epoch().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", config.hz.clamp(1, 500));
    fields.add("configured_hz", config.hz);
    fields.add("executable", std::env::current_exe().unwrap_or_default().display());
    fields.add("config_file", config.file.clone().unwrap_or_default().display());
    fields.add("threads", call.server.workers.len());
    fields.add("io_threads_active", u8::from(call.server.workers.len() > 1));
    fields.add("availability_zone", config.availability_zone.as_deref().unwrap_or_default());
}

pub fn clients(call: &Call, fields: &mut Fields) {
    call.describe_session();
    let (server, clients) = (call.server, call.server.clients.all());
    let sum = |figure: fn(&Status) -> usize| clients.iter().map(|client| figure(&client.status())).sum::<usize>();
    let max = |figure: fn(&Status) -> usize| clients.iter().map(|client| figure(&client.status())).max().unwrap_or(0);
    fields.add("connected_clients", sum(|status| (status.class != Class::Follower).into()));
    fields.add("maxclients", call.live.config.maxclients);
    fields.add("client_recent_max_input_buffer", max(|status| status.input_capacity));
    fields.add("client_recent_max_output_buffer", max(Status::output_bytes));
    fields.add("blocked_clients", sum(|status| (status.suspended && status.class != Class::Follower).into()));
    fields.add("watching_clients", sum(|status| (status.watched_keys > 0).into()));
    fields.add("total_watched_keys", server.watches.key_count());
    fields.add("total_blocking_keys", server.waiters.key_count());
    fields.add("total_blocking_keys_on_nokey", server.waiters.needed_key_count());
    let pause = server.pauses.strictest();
    let extent = pause.map_or("none", |pause| if pause.extent == Extent::All { "all" } else { "write" });
    fields.add("paused_actions", extent);
    let left = pause.map(|pause| pause.until.saturating_duration_since(Instant::now()));
    fields.add("paused_timeout_milliseconds", left.unwrap_or_default().as_millis());
}

pub fn memory(call: &Call, fields: &mut Fields) {
    let (figures, config) = (Figures::of(call.server), &call.live.config);
    let sizes = [
        ("used_memory", figures.used),
        ("used_memory_rss", figures.resident),
        ("used_memory_peak", figures.peak),
        ("total_system_memory", process::machine_bytes()),
        ("maxmemory", config.maxmemory),
        ("used_memory_data", figures.data),
        ("maxmemory_effective", call.server.data_limit(config)),
        ("memory_limit", budget::limit().unwrap_or(0)),
    ];
    for (name, bytes) in sizes {
        fields.add(name, bytes);
        fields.add(format_args!("{name}_human"), human(bytes));
    }
    fields.add("maxmemory_policy", config.maxmemory_policy.name());
    let pressure = match budget::is_tight(call.server) {
        _ if budget::is_exhausted() => "exhausted",
        true => "tight",
        false => "none",
    };
    fields.add("memory_pressure", pressure);
    for (name, bytes) in figures.parts(call.server) {
        fields.add(name, bytes);
    }
    fields.add("used_memory_peak_perc", format_args!("{:.2}%", figures.peak_percent()));
    fields.add("used_memory_overhead", figures.overhead());
    fields.add("used_memory_startup", figures.startup);
    fields.add("used_memory_dataset", figures.dataset());
    fields.add("used_memory_dataset_perc", format_args!("{:.2}%", figures.dataset_percent()));
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", figures.fragmentation()));
    fields.add("mem_fragmentation_bytes", figures.fragmentation_bytes());
    fields.add("mem_not_counted_for_evict", figures.used.saturating_sub(figures.data));
    fields.add("mem_replication_backlog", figures.log.min(config.repl_backlog_size));
    fields.add("mem_total_replication_buffers", figures.log);
    fields.add("mem_clients_slaves", figures.followers);
    fields.add("mem_clients_normal", figures.clients);
    fields.add("mem_allocator", "mimalloc");
    fields.add("active_defrag_running", u8::from(call.server.defragmenter.is_running()));
    fields.add("lazyfree_pending_objects", reaper::pending());
    fields.counter("lazyfreed_objects", reaper::freed() as u64);
}

fn human(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) as usize / 10 {
        0 => format!("{bytes}B"),
        power => format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), &"BKMGTPE"[power..=power]),
    }
}

pub fn stats(call: &Call, fields: &mut Fields) {
    let stats = &call.server.stats;
    let [commands, input, output] = call.server.admin.history.rates();
    fields.counter("total_connections_received", stats.total(|lane| &lane.connections));
    fields.counter("total_commands_processed", history::calls(call.server));
    fields.add("instantaneous_ops_per_sec", commands.round());
    fields.counter("total_net_input_bytes", stats.total(|lane| &lane.input_bytes));
    fields.counter("total_net_output_bytes", stats.total(|lane| &lane.output_bytes));
    fields.add("instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0));
    fields.add("instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0));
    fields.counter("rejected_connections", stats.total(|lane| &lane.refused_connections));
    fields.counter("expired_keys", stats.total(|lane| &lane.expired_keys));
    fields.counter("expired_fields", stats.total(|lane| &lane.expired_fields));
    fields.counter("evicted_keys", stats.total(|lane| &lane.evicted_keys));
    fields.counter("evicted_clients", stats.total(|lane| &lane.evicted_clients));
    fields.counter("active_defrag_hits", stats.total(|lane| &lane.moved_blocks));
    fields.counter("keyspace_hits", stats.total(|lane| &lane.hits));
    fields.counter("keyspace_misses", stats.total(|lane| &lane.misses));
    fields.counter("total_error_replies", stats.total(|lane| &lane.errors));
    fields.counter("total_reads_processed", stats.total(|lane| &lane.reads));
    fields.counter("total_writes_processed", stats.total(|lane| &lane.writes));
    fields.counter("client_query_buffer_limit_disconnections", stats.total(|lane| &lane.query_limit_disconnections));
    fields.counter("client_output_buffer_limit_disconnections", stats.total(|lane| &lane.output_limit_disconnections));
    // The node never forks.
    fields.add("latest_fork_usec", 0);
    fields.add("total_forks", 0);
    let refusals = call.server.admin.acl.log.lock();
    fields.counter("acl_access_denied_auth", refusals.total(Reason::Auth));
    fields.counter("acl_access_denied_cmd", refusals.total(Reason::Command));
    fields.counter("acl_access_denied_key", refusals.total(Reason::Key));
    fields.counter("acl_access_denied_channel", refusals.total(Reason::Channel));
}

pub fn cpu(_: &Call, fields: &mut Fields) {
    let [user, system] = process::cpu_seconds();
    fields.add("used_cpu_sys", format_args!("{system:.6}"));
    fields.add("used_cpu_user", format_args!("{user:.6}"));
    fields.add("used_cpu_sys_children", "0.000000");
    fields.add("used_cpu_user_children", "0.000000");
}

pub fn commands(call: &Call, fields: &mut Fields) {
    for (row, totals) in call.server.admin.history.command_totals(call.server) {
        let [calls, nanoseconds, rejected, failed] = totals.counts;
        let (micros, mean) = (nanoseconds / 1000, nanoseconds as f64 / 1000.0 / calls.max(1) as f64);
        fields.add(
            format_args!("cmdstat_{}", row.spec.name),
            format_args!(
                "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

pub fn latencies(call: &Call, fields: &mut Fields) {
    let config = &call.live.config;
    for (row, totals) in call.server.admin.history.command_totals(call.server) {
        let show = |&percent: &f64| format!("p{percent}={:.3}", totals.histogram.percentile(percent) as f64 / 1000.0);
        let percentiles: Vec<_> = config.latency_tracking_info_percentiles.iter().map(show).collect();
        if config.latency_tracking && totals.histogram.count() > 0 && !percentiles.is_empty() {
            fields.add(format_args!("latency_percentiles_usec_{}", row.spec.name), percentiles.join(","));
        }
    }
}

pub fn errors(call: &Call, fields: &mut Fields) {
    for (code, count) in call.server.stats.error_codes.lock().iter() {
        fields.add(format_args!("errorstat_{}", code.replace([':', '#'], "_")), format_args!("count={count}"));
    }
}

pub fn cluster(call: &Call, fields: &mut Fields) {
    fields.add("cluster_enabled", u8::from(call.mode() == "cluster"));
}

/// The counts of each database that has keys.
pub fn databases(call: &mut Call) -> Result<BTreeMap<DbIndex, DbStats>> {
    let mut all = BTreeMap::<_, DbStats>::new();
    call.survey(|part| part.dbs().for_each(|(index, db)| *all.entry(index).or_default() += db.stats()))?;
    all.retain(|_, stats| stats.keys > 0);
    Ok(all)
}

pub fn keyspace(call: &mut Call, fields: &mut Fields) -> Result {
    for (index, DbStats { keys, expiring, deadline_sum, .. }) in databases(call)? {
        let ttl = deadline_sum.checked_div(expiring as i128).map_or(0, |mean| (mean - i128::from(call.now)).max(0));
        fields.add(format_args!("db{index}"), format_args!("keys={keys},expires={expiring},avg_ttl={ttl}"));
    }
    Ok(())
}
