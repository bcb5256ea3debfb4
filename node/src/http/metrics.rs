//! `/metrics`: what `INFO` and `CLUSTER INFO` say, under the names that redis_exporter gives it.

use std::collections::HashMap;

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use slotwise_cluster::Query;
use slotwise_protocol::resp::{Protocol, Reply};
use tokio::sync::Semaphore;

use crate::admin::info;
use crate::call::Call;
use crate::client::{Origin, Session};
use crate::server::Server;

/// Each line is a field, and its metric if the name is another. A metric that ends in `_total` is a counter.
const METRICS: &str = "\
uptime_in_seconds
connected_clients
blocked_clients
tracking_clients
pubsub_clients
watching_clients
maxclients max_clients
maxclients config_maxclients
client_recent_max_input_buffer client_recent_max_input_buffer_bytes
client_recent_max_output_buffer client_recent_max_output_buffer_bytes
used_memory memory_used_bytes
used_memory_rss memory_used_rss_bytes
used_memory_peak memory_used_peak_bytes
used_memory_lua memory_used_lua_bytes
used_memory_overhead memory_used_overhead_bytes
used_memory_dataset memory_used_dataset_bytes
used_memory_scripts memory_used_scripts_bytes
total_system_memory total_system_memory_bytes
maxmemory memory_max_bytes
maxmemory config_maxmemory
used_memory_data memory_used_data_bytes
maxmemory_effective memory_max_effective_bytes
memory_limit memory_limit_bytes
mem_part_data memory_part_data_bytes
mem_part_connections memory_part_connections_bytes
mem_part_write_log memory_part_write_log_bytes
mem_part_gateway memory_part_gateway_bytes
mem_part_scripts memory_part_scripts_bytes
mem_part_copies memory_part_copies_bytes
mem_part_unused_pages memory_part_unused_pages_bytes
mem_part_program memory_part_program_bytes
mem_fragmentation_ratio
mem_fragmentation_bytes
mem_clients_normal
mem_clients_slaves
mem_not_counted_for_evict mem_not_counted_for_eviction_bytes
lazyfree_pending_objects
number_of_cached_scripts
loading loading_dump_file
rdb_changes_since_last_save
rdb_bgsave_in_progress
rdb_last_save_time rdb_last_save_timestamp_seconds
rdb_last_bgsave_status
rdb_saves rdb_saves_total
aof_enabled
aof_rewrite_in_progress
aof_current_size aof_current_size_bytes
aof_base_size aof_base_size_bytes
aof_last_bgrewrite_status
aof_last_write_status
volume_size_bytes
volume_free_bytes
volume_max_data_bytes
total_connections_received connections_received_total
total_commands_processed commands_processed_total
rejected_connections rejected_connections_total
total_net_input_bytes net_input_bytes_total
total_net_output_bytes net_output_bytes_total
total_net_repl_input_bytes net_repl_input_bytes_total
total_net_repl_output_bytes net_repl_output_bytes_total
expired_keys expired_keys_total
expired_fields expired_subkeys_total
evicted_keys evicted_keys_total
evicted_clients evicted_clients_total
keyspace_hits keyspace_hits_total
keyspace_misses keyspace_misses_total
pubsub_channels
pubsub_patterns
pubsubshard_channels
used_cpu_sys cpu_sys_seconds_total
used_cpu_user cpu_user_seconds_total
connected_slaves
master_link_status master_link_up
master_last_io_seconds_ago
master_sync_in_progress
master_repl_offset
slave_repl_offset
repl_backlog_size replication_backlog_bytes
repl_backlog_histlen repl_backlog_history_bytes
sync_full replica_resyncs_full
sync_partial_ok replica_partial_resync_accepted
sync_partial_err replica_partial_resync_denied
cluster_enabled
cluster_state
cluster_slots_assigned
cluster_slots_ok
cluster_slots_pfail
cluster_slots_fail
cluster_known_nodes
cluster_size
cluster_current_epoch
cluster_my_epoch
cluster_stats_messages_sent cluster_messages_sent_total
cluster_stats_messages_received cluster_messages_received_total
cluster_in_sync
cluster_in_sync_followers";

/// For fields such as `db0:keys=1,expires=0`: the start of the field, the label that its rest goes to, and each of
/// its parts with its metric and the factor to that metric's unit.
type Family = (&'static str, &'static str, &'static [(&'static str, &'static str, f64)]);

const FAMILIES: [Family; 3] = [
    (
        "cmdstat_",
        "cmd",
        &[
            ("calls", "commands_total", 1.0),
            ("usec", "commands_duration_seconds_total", 1e-6),
            ("rejected_calls", "commands_rejected_calls_total", 1.0),
            ("failed_calls", "commands_failed_calls_total", 1.0),
        ],
    ),
    ("errorstat_", "err", &[("count", "errors_total", 1.0)]),
    (
        "db",
        "db",
        &[("keys", "db_keys", 1.0), ("expires", "db_keys_expiring", 1.0), ("avg_ttl", "db_avg_ttl_seconds", 1e-3)],
    ),
];

pub async fn scrape(server: &'static Server) -> Result<String> {
    // Counting keys waits for the store, and scrapes that have timed out must not each keep a thread.
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await?;
    let mut text = tokio::task::spawn_blocking(move || {
        let (_turn, mut session, mut unused) = (turn, Session::internal(server, Origin::Client), Reply::default());
        let mut call = Call::new(&mut session, &mut unused);
        let all = info::report(&mut call, &[b"all"]);
        // While a script overruns, the keys cannot be counted.
        all.or_else(|_| info::report(&mut call, &[b"server", b"clients", b"memory", b"stats", b"replication"]))
    })
    .await??;
    if let Some(cluster) = server.cluster.get() {
        text += &String::from_utf8_lossy(cluster.bus.query(Query::Info, Protocol::Resp2, false).await.as_bytes());
    }
    let (mut page, fields) = (Page::default(), text.lines().filter_map(|line| line.split_once(':')).collect());
    page.describe(&fields)?;
    if let Some(view) = server.cluster.get().map(|cluster| cluster.view()) {
        page.add("slotwise_shard_slots", "The slots of this node's shard.", &[], view.shard_slots().len() as f64)?;
    }
    Ok(TextEncoder::new().encode_to_string(&page.registry.gather())?.trim_end().into())
}

#[derive(Default)]
struct Page {
    registry: Registry,
    counters: HashMap<String, CounterVec>,
    gauges: HashMap<String, GaugeVec>,
}

impl Page {
    fn describe(&mut self, fields: &HashMap<&str, &str>) -> Result<()> {
        self.add("redis_up", "The node answers.", &[], 1.0)?;
        let about = ["role", "redis_version", "slotwise_version", "redis_mode", "run_id", "maxmemory_policy"];
        let about = about.map(|name| (name, fields.get(name).copied().unwrap_or_default()));
        self.add("redis_instance_info", "What the node is.", &about, 1.0)?;
        for (field, metric) in METRICS.lines().map(|line| line.split_once(' ').unwrap_or((line, line))) {
            if let Some(value) = fields.get(field).and_then(|text| number(text)) {
                self.add(&format!("redis_{metric}"), &format!("The field {field}."), &[], value)?;
            }
        }
        if let Some(&current) = fields.get("volume_state") {
            for state in ["ok", "nearly-full", "full"] {
                let value = f64::from(u8::from(state == current));
                self.add("redis_volume_state", "1 for the state that the volume is in.", &[("state", state)], value)?;
            }
        }
        for (field, text) in fields {
            let part = |name: &str| text.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='));
            for (start, label, parts) in FAMILIES.iter().filter(|(start, ..)| field.starts_with(start)) {
                let labels = [(*label, if *start == "db" { field } else { &field[start.len()..] })];
                for (name, metric, factor) in *parts {
                    if let Some(value) = part(name).and_then(number) {
                        self.add(&format!("redis_{metric}"), &format!("{name}, by {label}."), &labels, value * factor)?;
                    }
                }
            }
            if let (Some(ip), Some(port), Some(state)) = (part("ip"), part("port"), part("state")) {
                let labels = [("slave_ip", ip), ("slave_port", port), ("slave_state", state)];
                for (name, metric) in [("offset", "offset_bytes"), ("lag", "lag_seconds")] {
                    let (metric, value) = (format!("redis_connected_slave_{metric}"), part(name).and_then(number));
                    self.add(&metric, &format!("A follower's {name}."), &labels, value.unwrap_or_default())?;
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) -> Result<()> {
        let (names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        if name.ends_with("_total") {
            if !self.counters.contains_key(name) {
                self.counters.insert(name.into(), CounterVec::new(Opts::new(name, help), &names)?);
                self.registry.register(Box::new(self.counters[name].clone()))?;
            }
            self.counters[name].with_label_values(&values).inc_by(value);
        } else {
            if !self.gauges.contains_key(name) {
                self.gauges.insert(name.into(), GaugeVec::new(Opts::new(name, help), &names)?);
                self.registry.register(Box::new(self.gauges[name].clone()))?;
            }
            self.gauges[name].with_label_values(&values).set(value);
        }
        Ok(())
    }
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "fail" | "down" => Some(0.0),
        _ => text.parse().ok(),
    }
}
