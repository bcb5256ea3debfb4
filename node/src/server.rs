//! What every thread of a node shares.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use slotwise_commands::Settings;
use slotwise_config::{Adopting, Config, MaxmemoryPolicy, WriteAck};
use slotwise_replication::{Log, Offset};
use slotwise_store::{Store, Thresholds, Usage};
use tokio::runtime::Handle;

use crate::admin::Admin;
use crate::blocking::Waiters;
use crate::client::Clients;
use crate::cluster::ClusterCell;
use crate::cluster::brake::Brakes;
use crate::conditions::ConditionCell;
use crate::eviction::Candidates;
use crate::gateway::Gateway;
use crate::intake::Restores;
use crate::logging;
use crate::memory::Defragmenter;
use crate::net::tls::Tls;
use crate::pause::Pauses;
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::replication::{self, Replication};
use crate::scripting::Scripting;
use crate::stats::Stats;
use crate::table::Table;
use crate::tracking::Tracking;
use crate::transaction::Watches;

/// It lives as long as the process.
pub struct Server {
    pub store: Arc<Store>,
    pub log: Arc<Log>,
    pub table: Table,
    pub admin: Admin,
    pub cluster: ClusterCell,
    pub conditions: ConditionCell,
    pub pauses: Pauses,
    pub persistence: Persistence,
    pub replication: Replication,
    pub clients: Clients,
    pub tls: Tls,
    pub watches: Watches,
    pub waiters: Waiters,
    pub pubsub: PubSub,
    /// The channels of the Sentinel port, which no client can publish to.
    pub announcements: PubSub,
    pub gateway: Gateway,
    pub tracking: Tracking,
    pub scripting: Scripting,
    pub candidates: Candidates,
    pub defragmenter: Defragmenter,
    pub restores: Restores,
    pub brakes: Brakes,
    pub stats: Stats,
    /// One runtime for each worker thread.
    pub workers: Vec<Handle>,
    /// The main thread: signals and accepting. Its tasks wait for a store lock only in `spawn_blocking`.
    pub control: Handle,
    live: ArcSwap<Live>,
    reconfiguring: Mutex<()>,
}

/// The settings at one moment.
#[derive(Debug)]
pub struct Live {
    pub config: Config,
    pub settings: Settings,
}

impl Server {
    pub fn new(config: Config, control: Handle, workers: Vec<Handle>) -> anyhow::Result<&'static Self> {
        let table = Table::new(&config.renamed_commands)?;
        let server = Box::leak(Box::new(Self {
            store: Arc::new(Store::new(workers.len())),
            log: Arc::default(),
            cluster: ClusterCell::new(),
            conditions: ConditionCell::default(),
            pauses: Pauses::default(),
            persistence: Persistence::default(),
            replication: Replication::default(),
            clients: Clients::default(),
            tls: Tls::new(&config)?,
            watches: Watches::default(),
            waiters: Waiters::default(),
            pubsub: PubSub::default(),
            announcements: PubSub::default(),
            gateway: Gateway::new(&table, workers.len()),
            tracking: Tracking::default(),
            scripting: Scripting::default(),
            candidates: Candidates::default(),
            defragmenter: Defragmenter::default(),
            restores: Restores::default(),
            brakes: Brakes::default(),
            stats: Stats::new(table.rows().len()),
            admin: Admin::new(&config, &table)?,
            table,
            workers,
            control,
            live: ArcSwap::from_pointee(Live::new(config)),
            reconfiguring: Mutex::new(()),
        }));
        server.apply_settings(&server.live().config);
        Ok(server)
    }

    #[inline]
    pub fn live(&self) -> Arc<Live> {
        self.live.load_full()
    }

    /// Replaces the settings, one change at a time.
    pub fn reconfigure<E>(&'static self, change: impl FnOnce(&Config) -> Result<Config, E>) -> Result<(), E> {
        let _one_at_a_time = self.reconfiguring.lock();
        let changed = Arc::new(Live::new(change(&self.live().config)?));
        self.live.store(changed.clone());
        self.apply_settings(&changed.config);
        Ok(())
    }

    /// Hands the settings to the parts that do not read them for themselves.
    fn apply_settings(&'static self, config: &Config) {
        self.cluster.get().inspect(|cluster| cluster.apply_settings(self, config));
        self.admin.apply_settings(self, config);
        logging::configure(config);
        self.tracking.trim(self, config.tracking_table_max_keys);
        crate::memory::relief::apply_limit(self);
        replication::review_quorum(self);
        self.replication.gate.turn(self, config.write_ack == WriteAck::Replica);
        self.persistence.configure(self, config);
        self.defragmenter.configure(config);
    }

    /// Waits until every command that began before now has ended. The caller holds no lock.
    pub fn quiesce(&self) {
        self.store.access().lock_all();
    }

    /// Passes what was added to the log on to its readers. Whoever appends calls this soon after, holding no lock.
    pub fn log_grew(&'static self) {
        self.persistence.aof.write(self);
        self.replication.wake();
    }

    /// The gate: waits until output that depends on the log up to this offset may leave. After an error it may not.
    pub async fn settled(&'static self, offset: Offset) -> slotwise_commands::Result {
        if !self.persistence.aof.has_released(offset) {
            // The thread's other connections go first, so that one write to the AOF serves them all.
            tokio::task::yield_now().await;
        }
        self.log_grew();
        self.persistence.aof.settled(offset).await
    }
}

impl Live {
    fn new(config: Config) -> Self {
        let usage = match config.maxmemory_policy {
            MaxmemoryPolicy::VolatileLfu | MaxmemoryPolicy::AllkeysLfu => {
                Usage::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
            }
            _ => Usage::Recency,
        };
        let thresholds = Thresholds {
            hash_max_listpack_entries: config.hash_max_listpack_entries,
            hash_max_listpack_value: config.hash_max_listpack_value,
            list_max_listpack_size: config.list_max_listpack_size,
            set_max_intset_entries: config.set_max_intset_entries,
            set_max_listpack_entries: config.set_max_listpack_entries,
            set_max_listpack_value: config.set_max_listpack_value,
            zset_max_listpack_entries: config.zset_max_listpack_entries,
            zset_max_listpack_value: config.zset_max_listpack_value,
            stream_node_max_bytes: config.stream_node_max_bytes,
            stream_node_max_entries: config.stream_node_max_entries,
            hll_sparse_max_bytes: config.hll_sparse_max_bytes,
        };
        let (max_string, databases) = (config.proto_max_bulk_len, config.databases);
        let (cluster, field_deadlines) = (config.cluster_enabled, config.cluster_adopting != Adopting::Yes);
        Self { settings: Settings { thresholds, usage, max_string, databases, cluster, field_deadlines }, config }
    }
}
