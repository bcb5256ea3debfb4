//! The settings that work. A row is `field: type = default, kind, flags, alias;` and the name is the field's, with
//! hyphens. The comment above a row is its line in `docs/settings.md`.

use std::path::PathBuf;

use crate::compound::*;
use crate::file::{Rename, UserLine};
use crate::kind::*;
use crate::setting::*;
use crate::values::*;

macro_rules! working {
    ($(#[doc = $about:literal] $field:ident: $type:ty = $default:literal, $kind:expr, $flags:expr $(, $alias:literal)?;)*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $(#[doc = $about] pub $field: $type,)*
            /// The absolute path of the file that the node was started with.
            pub file: Option<PathBuf>,
            pub users: Vec<UserLine>,
            pub renamed_commands: Vec<Rename>,
            pub(crate) remembered: Remembered,
        }

        impl Config {
            pub(crate) fn blank() -> Self {
                Self {
                    $($field: Default::default(),)*
                    file: None,
                    users: Vec::new(),
                    renamed_commands: Vec::new(),
                    remembered: Remembered::default(),
                }
            }
        }

        pub(crate) fn settings() -> Vec<Setting> {
            vec![$(row!(
                $field: $type = $default, $kind, $flags, [$($alias)?], Support::Works, $about.trim(),
                |config, words| $kind.parse(words, &mut config.$field),
                |config| Some($kind.show(&config.$field))
            )),*]
        }
    };
}

working! {
    /// Worker threads. 0 takes the CPU quota of the container, but beyond two no more than one for each 64 MB of its memory limit.
    threads: usize = "0", Int(0, 256), START;
    /// Addresses to listen on. A leading `-` makes one optional.
    bind: Vec<String> = "* -::*", BIND, START;
    /// The source address of connections to other nodes.
    bind_source_addr: Option<String> = "", ANY, LIVE;
    /// The client port. 0 turns TCP off.
    port: u16 = "6379", PORT, START;
    /// The port of the probes `/alive`, `/started` (data loaded) and `/ready` (a complete copy, and in a cluster its shard has slots), and of [`/metrics`](monitoring.md). 0 is off.
    http_port: u16 = "0", PORT, START;
    /// The port of the [gateway](gateway.md), which makes the cluster look like one server. 0 is off.
    gateway_port: u16 = "0", PORT, START;
    /// The port at which [clients of Sentinel](sentinel.md) find the primaries. 0 is off.
    sentinel_port: u16 = "0", PORT, START;
    /// The name by which they ask.
    sentinel_master_name: String = "mymaster", Text(master_name), START;
    /// The length of the queue of connections not yet accepted.
    tcp_backlog: u32 = "511", Int(0, INT), START;
    /// Seconds of silence before TCP probes a peer. 0 is off.
    tcp_keepalive: u64 = "300", Int(0, INT), LIVE;
    /// A Unix socket to listen on.
    unixsocket: Option<PathBuf> = "", FilePath, START;
    /// The mode of that socket. 0 leaves it to the umask.
    unixsocketperm: u32 = "0", Permissions, START;
    /// Seconds after which an idle client is closed. 0 is never.
    timeout: u64 = "0", Int(0, INT), LIVE;
    /// The most clients at one time.
    maxclients: usize = "10000", Int(1, u32::MAX as i128), LIVE;
    /// The most unread input of one client.
    client_query_buffer_limit: usize = "1gb", Bytes(1 << 20, LONG), LIVE;
    /// The most unsent output of one client, by class.
    client_output_buffer_limit: BufferLimits = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", BUFFER_LIMITS, LIVE;
    /// The longest argument or string value.
    proto_max_bulk_len: usize = "512mb", Bytes(1 << 20, LONG), LIVE;
    /// The number of databases outside cluster mode.
    databases: usize = "16", Int(1, 65536), START;
    /// How often a second the background tasks run. It is taken as at least 1 and at most 500.
    hz: u32 = "10", Int(0, INT), LIVE;

    /// Detach from the terminal.
    daemonize: bool = "no", YesNo, START;
    /// Tell a service manager when the node is ready.
    supervised: Supervised = "no", Choice, START;
    /// A file that holds the process id while the node runs. There is none by default, even for a daemon.
    pidfile: Option<PathBuf> = "", FilePath, START;
    /// The least important messages that are logged.
    loglevel: LogLevel = "notice", Choice, LIVE;
    /// `legacy` is the format of Redis, and `json` has one object on each line.
    log_format: LogFormat = "legacy", Choice, LIVE;
    /// The log file. Empty means standard output.
    logfile: Option<PathBuf> = "", FilePath, START;
    /// The most seconds that a shutdown waits for lagging replicas. A handover comes first, whatever this is.
    shutdown_timeout: u64 = "10", Int(0, INT), LIVE;
    /// The SHUTDOWN options that SIGINT stands for.
    shutdown_on_sigint: ShutdownFlags = "default", SHUTDOWN, LIVE;
    /// The SHUTDOWN options that SIGTERM stands for.
    shutdown_on_sigterm: ShutdownFlags = "default", SHUTDOWN, LIVE;

    /// Serve only local clients while the default user has no password.
    protected_mode: bool = "yes", YesNo, LIVE;
    /// The password of the default user.
    requirepass: Option<Secret> = "", Password, SECRET;
    /// A file whose content, less a final line end, is `requirepass`.
    requirepass_file: Option<PathBuf> = "", FilePath, PROTECTED;
    /// The file of ACL users.
    aclfile: Option<PathBuf> = "", FilePath, START;
    /// The most entries in ACL LOG.
    acllog_max_len: usize = "128", Int(0, LONG), LIVE;
    /// The channels that a new user may use.
    acl_pubsub_default: PubsubDefault = "resetchannels", Choice, LIVE;
    /// Who may change, with CONFIG SET, the settings that choose files.
    enable_protected_configs: Enablement = "no", Choice, START;
    /// Who may run DEBUG.
    enable_debug_command: Enablement = "no", Choice, START;

    /// The client port with TLS. 0 is off.
    tls_port: u16 = "0", PORT, START;
    /// The node's certificate, followed by those that lead to its authority.
    tls_cert_file: Option<PathBuf> = "", FilePath, LIVE;
    /// The key of that certificate.
    tls_key_file: Option<PathBuf> = "", FilePath, LIVE;
    /// The certificate for calling other nodes. Empty means `tls-cert-file`.
    tls_client_cert_file: Option<PathBuf> = "", FilePath, LIVE;
    /// The key of that certificate.
    tls_client_key_file: Option<PathBuf> = "", FilePath, LIVE;
    /// The authorities that the certificates of clients and other nodes must lead to.
    tls_ca_cert_file: Option<PathBuf> = "", FilePath, LIVE;
    /// A directory of more authorities, prepared by `openssl rehash`.
    tls_ca_cert_dir: Option<PathBuf> = "", FilePath, LIVE;
    /// Whether clients must show a certificate. On the bus, nodes always must.
    tls_auth_clients: TlsAuthClients = "yes", Choice, LIVE;
    /// Use TLS on the bus and to move keys.
    tls_cluster: bool = "no", YesNo, START;
    /// Use TLS on a replica's next link to its primary.
    tls_replication: bool = "no", YesNo, LIVE;
    /// `TLSv1.2`, `TLSv1.3`, or both with a space between. Empty means both.
    tls_protocols: String = "", ANY, LIVE;
    /// The cipher suites of TLS 1.3, with colons between. Empty means all three.
    tls_ciphersuites: String = "", ANY, LIVE;
    /// Choose the cipher suite by the node's order, not the client's.
    tls_prefer_server_ciphers: bool = "no", YesNo, LIVE;

    /// The directory of the data files, and the start of every relative path.
    dir: PathBuf = ".", Directory, PROTECTED | LOADED;
    /// When to write an RDB file. Empty means never.
    save: Vec<SaveRule> = "3600 1 300 100 60 10000", SAVE_RULES, LIVE;
    /// The name of the RDB file.
    dbfilename: String = "dump.rdb", Text(|name| base_name(name, "dbfilename", "filename")), PROTECTED;
    /// Refuse writes while the last save has failed.
    stop_writes_on_bgsave_error: bool = "yes", YesNo, LIVE;
    /// Compress long strings in RDB data.
    rdbcompression: bool = "yes", YesNo, LIVE;
    /// Write and check the checksum of RDB files.
    rdbchecksum: bool = "yes", YesNo, START;
    /// Microseconds to pause after saving each key, for tests.
    rdb_key_save_delay: i64 = "0", Int(-INT - 1, INT), HIDDEN;
    /// Microseconds to pause after loading each key, for tests.
    key_load_delay: i64 = "0", Int(-INT - 1, INT), HIDDEN;
    /// Keep an append-only file.
    appendonly: bool = "no", YesNo, LOADED;
    /// The start of the names of the AOF's parts.
    appendfilename: String = "appendonly.aof", Text(|name| base_name(name, "appendfilename", "filename")), START;
    /// The directory of the AOF's parts, inside `dir`.
    appenddirname: String = "appendonlydir", Text(|name| base_name(name, "appenddirname", "dirname")), START;
    /// When the AOF is synced to disk.
    appendfsync: AppendFsync = "everysec", Choice, LIVE;
    /// Skip syncing the AOF while a snapshot is being written.
    no_appendfsync_on_rewrite: bool = "no", YesNo, LIVE;
    /// Rewrite the AOF once it has grown by this much. 0 is never.
    auto_aof_rewrite_percentage: u64 = "100", Int(0, INT), LIVE;
    /// The smallest AOF that is rewritten unasked.
    auto_aof_rewrite_min_size: u64 = "64mb", Bytes(0, LONG), LIVE;
    /// Start from an AOF whose last command is torn.
    aof_load_truncated: bool = "yes", YesNo, LIVE;
    /// Write the base of the AOF in the RDB format.
    aof_use_rdb_preamble: bool = "yes", YesNo, LIVE;
    /// Note the time in the AOF each second.
    aof_timestamp_enabled: bool = "no", YesNo, LIVE;

    /// The primary to follow, outside cluster mode.
    replicaof: Option<Address> = "", PRIMARY, START, "slaveof";
    /// The user that a replica logs in as.
    masteruser: Option<String> = "", ANY, SECRET, "primaryuser";
    /// The password that a replica logs in with.
    masterauth: Option<Secret> = "", Password, SECRET, "primaryauth";
    /// A file whose content, less a final line end, is `masterauth`.
    masterauth_file: Option<PathBuf> = "", FilePath, PROTECTED, "primaryauth-file";
    /// Answer reads while the link to the primary is down.
    replica_serve_stale_data: bool = "yes", YesNo, LIVE, "slave-serve-stale-data";
    /// Refuse writes from a replica's own clients.
    replica_read_only: bool = "yes", YesNo, LIVE, "slave-read-only";
    /// Leave eviction to the primary.
    replica_ignore_maxmemory: bool = "yes", YesNo, LIVE, "slave-ignore-maxmemory";
    /// Keep following the primary while the AOF cannot be written.
    replica_ignore_disk_write_errors: bool = "no", YesNo, LIVE;
    /// The rank for promotion that INFO reports to Sentinel.
    replica_priority: u32 = "100", Int(0, INT), LIVE, "slave-priority";
    /// Whether INFO lets Sentinel name this replica to clients.
    replica_announced: bool = "yes", YesNo, LIVE;
    /// The address that a replica reports to its primary.
    replica_announce_ip: Option<String> = "", Text(announced_address), LIVE, "slave-announce-ip";
    /// The port that a replica reports to its primary.
    replica_announce_port: u16 = "0", PORT, LIVE, "slave-announce-port";
    /// Send a full sync while its snapshot is being written.
    repl_diskless_sync: bool = "yes", YesNo, LIVE;
    /// Seconds that a full sync of more than 256 MB waits for more replicas.
    repl_diskless_sync_delay: u64 = "5", Int(0, INT), LIVE;
    /// The number of waiting replicas that ends that wait. 0 is no number.
    repl_diskless_sync_max_replicas: usize = "0", Int(0, INT), LIVE;
    /// Seconds between a primary's pings to its replicas.
    repl_ping_replica_period: u64 = "10", Int(1, INT), LIVE, "repl-ping-slave-period";
    /// Seconds of silence after which a replication link is dropped.
    repl_timeout: u64 = "60", Int(1, INT), LIVE;
    /// Gather small writes to replicas for up to 40 ms.
    repl_disable_tcp_nodelay: bool = "no", YesNo, LIVE;
    /// How much of the write log is kept for replicas that reconnect.
    repl_backlog_size: u64 = "1mb", Bytes(1, LONG), LIVE;
    /// Seconds without replicas after which the backlog is freed. 0 is never.
    repl_backlog_ttl: u64 = "3600", Int(0, LONG), LIVE;
    /// Refuse writes with fewer good replicas than this.
    min_replicas_to_write: usize = "0", Int(0, INT), LIVE, "min-slaves-to-write";
    /// The most seconds since a good replica's last acknowledgement.
    min_replicas_max_lag: u64 = "10", Int(0, INT), LIVE, "min-slaves-max-lag";
    /// What to do when a command from the primary or the AOF fails.
    propagation_error_behavior: PropagationErrorBehavior = "ignore", Choice, LIVE;

    /// Run as a node of a cluster.
    cluster_enabled: bool = "no", YesNo, START;
    /// The file in which the node keeps its view of the cluster.
    cluster_config_file: String = "nodes.conf", ANY, START;
    /// The bus port. 0 means 10000 above `port`, or under `tls-cluster` above `tls-port`.
    cluster_port: u16 = "0", PORT, START;
    /// What nodes must prove to each other that they know, before a bus message counts.
    cluster_secret: Option<Secret> = "", Password, SECRET;
    /// A file whose content, less a final line end, is `cluster-secret`.
    cluster_secret_file: Option<PathBuf> = "", FilePath, PROTECTED;
    /// Admit nodes with no `cluster-secret`, to [adopt](adoption.md) their cluster. `yes` also refuses deadlines of hash fields, which only `valkey-9` can replay.
    cluster_adopting: Adopting = "no", Choice, LIVE;
    /// With `replica`, a write is answered and seen only once [every in-sync follower](write-ack.md) has it. Needs cluster mode.
    write_ack: WriteAck = "primary", Choice, LIVE;
    /// An arbiter [breaks ties](voting.md#the-casting-vote). Where followers do not vote, below three shards, it also releases silent ones from the in-sync set. The operator sets this.
    write_ack_arbiter: bool = "no", YesNo, LIVE;
    /// Followers [vote](voting.md) where the primaries alone could not replace one of them. It counts once every node has it.
    cluster_replica_voting: bool = "yes", YesNo, LIVE;
    /// Milliseconds of silence after which a node is suspected.
    cluster_node_timeout: u64 = "15000", Int(0, LONG), LIVE;
    /// Milliseconds between pings to each node. 0 means half the node timeout.
    cluster_ping_interval: u64 = "0", Int(0, LONG), HIDDEN;
    /// How many node timeouts a replica may be out of date and still stand for election. 0 is no limit.
    cluster_replica_validity_factor: u32 = "10", Int(0, INT), LIVE, "cluster-slave-validity-factor";
    /// Never stand for election unasked.
    cluster_replica_no_failover: bool = "no", YesNo, LIVE, "cluster-slave-no-failover";
    /// Let replicas move to primaries that have none.
    cluster_allow_replica_migration: bool = "yes", YesNo, LIVE;
    /// The replicas that a primary keeps when one moves away.
    cluster_migration_barrier: usize = "1", Int(0, INT), LIVE;
    /// Stop serving while any slot has no working owner.
    cluster_require_full_coverage: bool = "yes", YesNo, LIVE;
    /// Serve reads while the cluster is down.
    cluster_allow_reads_when_down: bool = "no", YesNo, LIVE;
    /// Serve sharded pub/sub while the cluster is down.
    cluster_allow_pubsubshard_when_down: bool = "yes", YesNo, LIVE;
    /// The most unsent output of one bus link. 0 means 64 MB.
    cluster_link_sendbuf_limit: u64 = "0", Bytes(0, u64::MAX as i128), LIVE;
    /// Seconds for which CLUSTER FORGET bans a node.
    cluster_blacklist_ttl: u64 = "60", Int(0, INT), LIVE;
    /// The address that the node announces.
    cluster_announce_ip: Option<String> = "", Text(announced_address), LIVE;
    /// The client port that the node announces.
    cluster_announce_port: u16 = "0", PORT, LIVE;
    /// The TLS port that the node announces.
    cluster_announce_tls_port: u16 = "0", PORT, LIVE;
    /// The bus port that the node announces.
    cluster_announce_bus_port: u16 = "0", PORT, LIVE;
    /// The host name that the node announces.
    cluster_announce_hostname: Option<String> = "", Text(hostname), LIVE;
    /// A name for the node in other nodes' logs.
    cluster_announce_human_nodename: Option<String> = "", Text(node_name), LIVE;
    /// How redirections and CLUSTER SLOTS name nodes.
    cluster_preferred_endpoint_type: EndpointType = "ip", Choice, LIVE;

    /// The size of the data above which keys are evicted or writes refused. Buffers [do not count](sizing.md). With 0, only the memory limit and the volume bound the data.
    maxmemory: u64 = "0", Bytes(0, u64::MAX as i128), LIVE;
    /// Which keys are evicted.
    maxmemory_policy: MaxmemoryPolicy = "noeviction", Choice, LIVE;
    /// The keys compared to choose one to evict.
    maxmemory_samples: usize = "5", Int(1, INT), LIVE;
    /// How long eviction may delay a command.
    maxmemory_eviction_tenacity: u32 = "10", Int(0, 100), LIVE;
    /// The memory of all clients' buffers above which the largest are closed, checked every 100 ms. 0 is no limit.
    maxmemory_clients: ClientMemory = "0", CLIENT_MEMORY, LIVE;
    /// The memory that the whole process must [keep within](sizing.md). The lower of this and its cgroup's limit counts. 0 is none.
    memory_limit: u64 = "0", Bytes(0, u64::MAX as i128), LIVE;
    /// Whether the node does without huge pages. With `no` it still makes them only of memory that is in use already, so unlike in Redis they cost none.
    disable_thp: bool = "no", YesNo, START;
    /// The room that the files in `dir` must [keep within](sizing.md), where the file system is larger than the volume. 0 is none.
    volume_size: u64 = "0", Bytes(0, u64::MAX as i128), LIVE;
    /// Move keys out of sparse pages, so that these can be used again or given back.
    activedefrag: bool = "no", YesNo, LIVE;
    /// The resident memory beyond what is in use, in percent of that, above which it does so.
    active_defrag_threshold_lower: u16 = "10", Int(0, 1000), LIVE;
    /// The same in bytes. Both must be passed.
    active_defrag_ignore_bytes: u64 = "104857600", Bytes(1, LONG), LIVE;
    /// How slowly the LFU counter of a key rises.
    lfu_log_factor: u32 = "10", Int(0, INT), LIVE;
    /// Idle minutes that lower the LFU counter by one. 0 is never.
    lfu_decay_time: u32 = "1", Int(0, INT), LIVE;
    /// How much time goes to finding expired keys.
    active_expire_effort: u32 = "1", Int(1, 10), LIVE;

    /// The most fields of a packed hash.
    hash_max_listpack_entries: usize = "512", Int(0, LONG), LIVE, "hash-max-ziplist-entries";
    /// The longest field or value of a packed hash.
    hash_max_listpack_value: usize = "64", Bytes(0, LONG), LIVE, "hash-max-ziplist-value";
    /// The most elements in a list that is called a `listpack`; -1 to -5 mean 4 to 64 KB.
    list_max_listpack_size: i64 = "-2", Int(-INT - 1, INT), LIVE, "list-max-ziplist-size";
    /// The most members of a set that is kept as integers.
    set_max_intset_entries: usize = "512", Int(0, LONG), LIVE;
    /// The most members of a packed set.
    set_max_listpack_entries: usize = "128", Int(0, LONG), LIVE;
    /// The longest member of a packed set.
    set_max_listpack_value: usize = "64", Int(0, LONG), LIVE;
    /// The most members of a packed sorted set.
    zset_max_listpack_entries: usize = "128", Int(0, LONG), LIVE, "zset-max-ziplist-entries";
    /// The longest member of a packed sorted set.
    zset_max_listpack_value: usize = "64", Bytes(0, LONG), LIVE, "zset-max-ziplist-value";
    /// The largest sparse HyperLogLog.
    hll_sparse_max_bytes: usize = "3000", Bytes(0, LONG), LIVE;
    /// The largest block of a stream. 0 is no limit.
    stream_node_max_bytes: usize = "4096", Bytes(0, LONG), LIVE;
    /// The most entries in one block of a stream. 0 is no limit.
    stream_node_max_entries: usize = "100", Int(0, LONG), LIVE;

    /// Milliseconds after which a running script makes others get BUSY.
    busy_reply_threshold: u64 = "5000", Int(0, LONG), LIVE, "lua-time-limit";
    /// The keyspace notifications that are published.
    notify_keyspace_events: KeyspaceEvents = "", EVENTS, LIVE;
    /// The most keys remembered for client-side caching. 0 is no limit.
    tracking_table_max_keys: usize = "1000000", Int(0, LONG), LIVE;
    /// Microseconds from which a command enters the slow log. -1 is never.
    slowlog_log_slower_than: i64 = "10000", Int(-1, LONG), LIVE, "commandlog-execution-slower-than";
    /// The most entries in the slow log.
    slowlog_max_len: usize = "128", Int(0, LONG), LIVE, "commandlog-slow-execution-max-len";
    /// Milliseconds from which LATENCY records an event. 0 is never.
    latency_monitor_threshold: u64 = "0", Int(0, LONG), LIVE;
    /// Keep a latency histogram for each command.
    latency_tracking: bool = "yes", YesNo, LIVE;
    /// The percentiles in INFO latencystats.
    latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", PERCENTILES, LIVE;
    /// The zone that HELLO and INFO report, for clients that prefer near replicas.
    availability_zone: Option<String> = "", Text(announced_address), LIVE;
}
