//! The fields of `INFO` that belong to no other part of the server.

use std::collections::BTreeMap;

use slotwise_commands::Result;
use slotwise_store::{DbIndex, DbStats, reaper};

use super::{Fields, process};
use crate::admin::REDIS_VERSION;
use crate::call::Call;
use crate::conditions::Conditions;
use crate::{VERSION, clock};

pub fn server(call: &Call, fields: &mut Fields) {
    let (config, history, system) = (&call.live.config, &call.server.admin.history, rustix::system::uname());
    let system = [system.sysname(), system.release(), system.machine()].map(|word| word.to_string_lossy());
    let uptime = history.started.elapsed().as_secs();
    fields.add("redis_version", REDIS_VERSION);
    fields.add("server_name", "slotwise");
    fields.add("slotwise_version", VERSION);
    fields.add("redis_mode", if config.cluster_enabled { "cluster" } else { "standalone" });
    fields.add("os", system.join(" "));
    fields.add("arch_bits", usize::BITS);
    fields.add("process_id", std::process::id());
    fields.add("run_id", &history.run_id);
    fields.add("tcp_port", config.port);
    fields.add("server_time_usec", clock::since_epoch().as_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("hz", config.hz.clamp(1, 500));
    fields.add("configured_hz", config.hz);
    fields.add("executable", std::env::current_exe().unwrap_or_default().display());
    fields.add("config_file", config.file.clone().unwrap_or_default().display());
    fields.add("threads", call.server.workers.len());
    fields.add("availability_zone", config.availability_zone.as_deref().unwrap_or_default());
}

pub fn clients(call: &Call, fields: &mut Fields) {
    let clients = call.server.clients.all();
    fields.add("connected_clients", clients.len());
    fields.add("maxclients", call.live.config.maxclients);
    fields.add("blocked_clients", clients.iter().filter(|client| client.status().suspended).count());
}

pub fn memory(call: &Call, fields: &mut Fields) {
    fields.add("used_memory", crate::memory::used());
    fields.add("used_memory_rss", process::resident_bytes());
    fields.add("total_system_memory", process::machine_bytes());
    fields.add("maxmemory", call.live.config.maxmemory);
    fields.add("maxmemory_policy", call.live.config.maxmemory_policy.name());
    fields.add("lazyfree_pending_objects", reaper::pending());
    fields.counter("lazyfreed_objects", reaper::freed() as u64);
}

pub fn stats(call: &Call, fields: &mut Fields) {
    let stats = &call.server.stats;
    let calls = call.server.table.rows().iter().map(|row| stats.total(|lane| &lane.commands[row.id].calls));
    fields.counter("total_connections_received", stats.total(|lane| &lane.connections));
    fields.counter("total_commands_processed", calls.sum());
    fields.counter("total_net_input_bytes", stats.total(|lane| &lane.input_bytes));
    fields.counter("total_net_output_bytes", stats.total(|lane| &lane.output_bytes));
    fields.counter("rejected_connections", stats.total(|lane| &lane.refused_connections));
    fields.counter("expired_keys", stats.total(|lane| &lane.expired_keys));
    fields.counter("expired_fields", stats.total(|lane| &lane.expired_fields));
    fields.counter("evicted_keys", stats.total(|lane| &lane.evicted_keys));
    fields.counter("keyspace_hits", stats.total(|lane| &lane.hits));
    fields.counter("keyspace_misses", stats.total(|lane| &lane.misses));
    fields.counter("total_error_replies", stats.total(|lane| &lane.errors));
    fields.counter("total_reads_processed", stats.total(|lane| &lane.reads));
    fields.counter("total_writes_processed", stats.total(|lane| &lane.writes));
    fields.counter("client_query_buffer_limit_disconnections", stats.total(|lane| &lane.query_limit_disconnections));
    fields.counter("client_output_buffer_limit_disconnections", stats.total(|lane| &lane.output_limit_disconnections));
}

pub fn role(call: &Call, fields: &mut Fields) {
    fields.add("role", if call.conditions.contains(Conditions::FOLLOWER) { "slave" } else { "master" });
}

pub fn cpu(_: &Call, fields: &mut Fields) {
    let [user, system] = process::cpu_seconds();
    fields.add("used_cpu_sys", format_args!("{system:.6}"));
    fields.add("used_cpu_user", format_args!("{user:.6}"));
    // The node never forks.
    fields.add("used_cpu_sys_children", "0.000000");
    fields.add("used_cpu_user_children", "0.000000");
}

pub fn errors(call: &Call, fields: &mut Fields) {
    for (code, count) in call.server.stats.error_codes.lock().iter() {
        fields.add(format_args!("errorstat_{}", code.replace([':', '#'], "_")), format_args!("count={count}"));
    }
}

pub fn cluster(call: &Call, fields: &mut Fields) {
    fields.add("cluster_enabled", u8::from(call.live.config.cluster_enabled));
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
