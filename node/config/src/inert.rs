//! The settings that have no effect, and those that are refused. Rows read as in `table`, in groups that share a
//! reason. A default here is spelled as CONFIG GET shows it.

use crate::compound::OOM_SCORES;
use crate::kind::*;
use crate::setting::*;

macro_rules! inert {
    ($($support:ident $about:literal {
        $($field:ident: $type:ty = $default:literal, $kind:expr, $flags:expr $(, $alias:literal)?;)*
    })*) => {
        pub(crate) fn settings() -> Vec<Setting> {
            vec![$($(row!(
                $field: $type = $default, $kind, $flags, [$($alias)?], Support::$support, $about,
                |config, words| {
                    let mut value = <$type>::default();
                    $kind.parse(words, &mut value)?;
                    config.remembered.inert.insert(stringify!($field), $kind.show(&value));
                    Ok(())
                },
                |config| config.remembered.inert.get(stringify!($field)).cloned()
            ),)*)*]
        }
    };
}

const FACILITIES: OneOf =
    OneOf(&["user", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7"]);

inert! {
    WithoutEffect "the node never forks, and paces its own writes to disk" {
        aof_rewrite_incremental_fsync: bool = "yes", YesNo, LIVE;
        rdb_save_incremental_fsync: bool = "yes", YesNo, LIVE;
        aof_rewrite_cpulist: String = "", ANY, START, "aof_rewrite_cpulist";
        bgsave_cpulist: String = "", ANY, START, "bgsave_cpulist";
    }
    WithoutEffect "the node has no jemalloc, and its defragmenter paces itself" {
        jemalloc_bg_thread: bool = "yes", YesNo, LIVE;
        active_defrag_cycle_min: u8 = "1", Int(1, 99), LIVE;
        active_defrag_cycle_max: u8 = "25", Int(1, 99), LIVE;
        active_defrag_cycle_us: u32 = "500", Int(0, 100_000), LIVE;
        active_defrag_threshold_upper: u16 = "100", Int(0, 1000), LIVE;
        active_defrag_max_scan_fields: u64 = "1000", Int(1, LONG), LIVE;
    }
    WithoutEffect "`threads` decides how work is spread, and the node schedules it itself" {
        io_threads: u8 = "1", Int(1, 128), START;
        io_threads_do_reads: bool = "no", YesNo, START;
        events_per_io_thread: u32 = "2", Int(0, INT), LIVE;
        prefetch_batch_max_size: u8 = "16", Int(0, 128), LIVE;
        max_new_connections_per_cycle: u16 = "10", Int(1, 1000), LIVE;
        max_new_tls_connections_per_cycle: u16 = "1", Int(1, 1000), LIVE;
        server_cpulist: String = "", ANY, START, "server_cpulist";
        bio_cpulist: String = "", ANY, START, "bio_cpulist";
        dynamic_hz: bool = "yes", YesNo, LIVE;
        loading_process_events_interval_bytes: u32 = "2097152", Int(1024, INT), HIDDEN;
    }
    WithoutEffect "tables always grow in small steps, and large values are always freed in the background" {
        activerehashing: bool = "yes", YesNo, LIVE;
        lazyfree_lazy_eviction: bool = "no", YesNo, LIVE;
        lazyfree_lazy_expire: bool = "no", YesNo, LIVE;
        lazyfree_lazy_server_del: bool = "no", YesNo, LIVE;
        lazyfree_lazy_user_del: bool = "no", YesNo, LIVE;
        lazyfree_lazy_user_flush: bool = "no", YesNo, LIVE;
        replica_lazy_flush: bool = "no", YesNo, LIVE, "slave-lazy-flush";
    }
    WithoutEffect "lists are not compressed" {
        list_compress_depth: u32 = "0", Int(0, INT), LIVE;
    }
    WithoutEffect "every RDB file and RESTORE payload is checked in full" {
        sanitize_dump_payload: &str = "no", OneOf(&["no", "yes", "clients"]), LIVE;
    }
    WithoutEffect "a replica has one way to receive a full sync" {
        repl_diskless_load: &str = "disabled", OneOf(&["disabled", "on-empty-db", "swapdb"]), LOADED;
        rdb_del_sync_files: bool = "no", YesNo, LIVE;
        dual_channel_replication_enabled: bool = "no", YesNo, LIVE;
    }
    WithoutEffect "the node has no logo, process title, crash report or start-up warnings" {
        always_show_logo: bool = "no", YesNo, START;
        set_proc_title: bool = "yes", YesNo, START;
        proc_title_template: String = "{title} {listen-addr} {server-mode}", ANY, LIVE;
        crash_log_enabled: bool = "yes", YesNo, LIVE;
        crash_memcheck_enabled: bool = "yes", YesNo, LIVE;
        use_exit_on_panic: bool = "no", YesNo, HIDDEN;
        watchdog_period: u32 = "0", Int(0, INT), HIDDEN;
        enable_debug_assert: bool = "no", YesNo, START | HIDDEN;
        debug_context: String = "", ANY, HIDDEN;
        hide_user_data_from_log: bool = "yes", YesNo, LIVE;
        ignore_warnings: String = "", ANY, LIVE;
    }
    WithoutEffect "the node always presents itself as Redis" {
        extended_redis_compatibility: bool = "no", YesNo, LIVE;
    }
    WithoutEffect "they only tune something that is refused" {
        enable_module_command: &str = "no", OneOf(&["no", "yes", "local"]), START;
        syslog_ident: String = "redis", ANY, START;
        syslog_facility: &str = "local0", FACILITIES, START;
        oom_score_adj_values: [i16; 3] = "0 200 800", OOM_SCORES, LIVE;
    }
    WithoutEffect "TLS sessions are never resumed" {
        tls_session_caching: bool = "yes", YesNo, LIVE;
        tls_session_cache_size: u32 = "20480", Int(0, INT), LIVE;
        tls_session_cache_timeout: u32 = "300", Int(0, INT), LIVE;
    }
    WithoutEffect "the TLS files are always watched" {
        tls_auto_reload_interval: u32 = "0", Int(0, INT), LIVE;
    }
    WithoutEffect "Redis 7 ignores them too" {
        list_max_ziplist_entries: String = "", ANY, START | HIDDEN;
        list_max_ziplist_value: String = "", ANY, START | HIDDEN;
        lua_replicate_commands: String = "", ANY, START | HIDDEN;
    }

    Refused "the node reads only unencrypted keys" {
        tls_key_file_pass: String = "", ANY, SECRET;
        tls_client_key_file_pass: String = "", ANY, SECRET;
    }
    Refused "under TLS 1.2 the node always offers ECDHE with AES-GCM or ChaCha20-Poly1305, and nothing else" {
        tls_dh_params_file: String = "", ANY, LIVE;
        tls_ciphers: String = "", ANY, LIVE;
    }
    Refused "this version does not have the feature" {
        cluster_slot_stats_enabled: bool = "no", YesNo, LIVE;
        cluster_announce_client_ipv4: String = "", ANY, LIVE;
        cluster_announce_client_ipv6: String = "", ANY, LIVE;
        aof_disable_auto_gc: bool = "no", YesNo, HIDDEN;
    }
    Refused "they belong to features of Valkey 8.1 and later that the node lacks" {
        cluster_announce_client_port: u16 = "0", PORT, LIVE;
        cluster_announce_client_tls_port: u16 = "0", PORT, LIVE;
        tls_auth_clients_user: String = "off", ANY, LIVE;
        cluster_config_save_behavior: String = "sync", ANY, LIVE;
        cluster_databases: u32 = "1", Int(1, INT), START;
        cluster_manual_failover_timeout: u32 = "5000", Int(1, INT), LIVE;
        cluster_slot_migration_log_max_len: u64 = "1000", Int(0, LONG), LIVE;
        slot_migration_max_failover_repl_bytes: i64 = "0", Int(-1, LONG), LIVE;
        commandlog_large_reply_max_len: u64 = "128", Int(0, LONG), LIVE;
        commandlog_large_request_max_len: u64 = "128", Int(0, LONG), LIVE;
        commandlog_reply_larger_than: i64 = "1048576", Int(-1, LONG), LIVE;
        commandlog_request_larger_than: i64 = "1048576", Int(-1, LONG), LIVE;
        hash_seed: String = "", ANY, START;
        import_mode: bool = "no", YesNo, LIVE;
        log_timestamp_format: String = "legacy", ANY, LIVE;
        mptcp: bool = "no", YesNo, START;
        repl_mptcp: bool = "no", YesNo, START;
        rdb_version_check: String = "strict", ANY, LIVE;
        rdma_port: u16 = "0", PORT, LIVE;
        rdma_bind: String = "", ANY, LIVE;
        rdma_completion_vector: i32 = "-1", Int(-1, 1024), START;
        rdma_rx_size: u64 = "1048576", Bytes(0, LONG), START;
    }
    Refused "the log goes to standard output or to `logfile`" {
        syslog_enabled: bool = "no", YesNo, START;
    }
    Refused "the node leaves this to whatever starts it" {
        oom_score_adj: &str = "no", OneOf(&["no", "yes", "relative", "absolute"]), LIVE;
        socket_mark_id: u32 = "0", Int(0, u32::MAX as i128), START;
        unixsocketgroup: String = "", ANY, START;
    }
    Refused "strings are always compared byte by byte" {
        locale_collate: String = "", ANY, LIVE;
    }
}
