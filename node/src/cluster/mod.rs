//! The server's side of the cluster: routing, the `CLUSTER` commands, and what the bus asks of the data.

mod commands;
mod moves;
mod restore;
mod routes;
mod routing;
mod slot_stats;
mod steward;
mod unnamed_keys;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use slotwise_bus::{Bus, Options};
use slotwise_cluster::{EndpointKind, Files, Settings, View};
use slotwise_config::{Adopting, AppendFsync, Config, EndpointType, WriteAck};
use slotwise_protocol::{BUS_PORT_OFFSET, NodeId, Slot, SlotSet};
use tokio::sync::watch;

pub use self::commands::{commands, debug_subcommands};
pub use self::moves::brake;
use self::routes::Routes;
pub use self::routing::{route_waiter, until_routable};
use self::steward::Steward;
pub use self::unnamed_keys::ScriptKeys;
use crate::call::Call;
use crate::net;
use crate::server::Server;

const PUBLISHER_PAUSE: Duration = Duration::from_millis(5);
/// The cluster protocol ends a handover by itself. This is for a bus that is stuck, unless `shutdown-timeout` is
/// longer.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(10);

/// It stays empty outside cluster mode.
pub type ClusterCell = OnceLock<Cluster>;

pub struct Cluster {
    pub bus: Bus,
    routes: Arc<Routes>,
    steward: Steward,
}

/// Joins the cluster, if that is the mode. The node has its role on return, and serves no keys until [`loaded`].
pub fn start(server: &'static Server) -> anyhow::Result<()> {
    let config = &server.live().config;
    if !config.cluster_enabled {
        ensure!(
            config.gateway_port == 0 && config.sentinel_port == 0,
            "gateway-port and sentinel-port need cluster-enabled"
        );
        return Ok(());
    } else if main_port(config) == 0 {
        bail!("a cluster node needs a port, or under tls-cluster a tls-port");
    }
    let port = bus_port(config).context("the bus port, 10000 above port, would be too high: set cluster-port")?;
    let listeners = net::bind_all(config, port)?.into_iter().map(Into::into).collect();
    let routes = Arc::<Routes>::default();
    let steward = Steward::start(server, routes.clone())?;
    let bus =
        Bus::start(&config.path(&config.cluster_config_file), listeners, options(server, config), steward.clone())?;
    futures::executor::block_on(steward.caught_up());
    _ = server.cluster.set(Cluster { bus, routes, steward });
    Ok(())
}

/// Tells the cluster that the data is in place, and what it was loaded from. It waits for the store.
pub fn loaded(server: &Server, files: Files) {
    let Some(cluster) = server.cluster.get() else { return };
    let mut access = server.store.access();
    let has_keys = |slot: &Slot| access.focus(*slot).db(0).is_some_and(|db| !db.slot(*slot).is_empty());
    let occupied: SlotSet = Slot::all().filter(has_keys).collect();
    access.release();
    futures::executor::block_on(cluster.bus.loaded(files, occupied));
    futures::executor::block_on(cluster.steward.caught_up());
}

/// Hands this node's slots to a follower if it can, and refuses promotion from now on.
pub async fn leave(server: &Server) {
    if let Some(cluster) = server.cluster.get() {
        let timeout = HANDOVER_TIMEOUT.max(Duration::from_secs(server.live().config.shutdown_timeout));
        _ = tokio::time::timeout(timeout, cluster.bus.leave()).await;
    }
}

impl Cluster {
    pub fn id(&self) -> Option<NodeId> {
        self.routes.view().id()
    }

    pub fn view(&self) -> Arc<View> {
        Arc::clone(&self.routes.view())
    }

    /// Signals each new view.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.routes.changes()
    }

    /// Whether the slot is this node's, and its commands need not wait.
    pub fn serves(&self, slot: Slot) -> bool {
        self.routes.serves(slot)
    }

    /// The node that this one follows.
    pub fn primary(&self) -> Option<NodeId> {
        self.routes.view().primary()
    }

    pub fn apply_settings(&self, server: &Server, config: &Config) {
        self.bus.configure(options(server, config));
    }

    pub fn has_peers(&self) -> bool {
        self.routes.view().has_peers()
    }

    pub fn shard_has_slots(&self) -> bool {
        !self.routes.view().shard_slots().is_empty()
    }
}

impl Server {
    /// [`routing::stands_alone`], by the present view.
    pub fn stands_alone(&self, config: &Config) -> bool {
        self.cluster.get().is_some_and(|cluster| routing::stands_alone(&cluster.routes.view(), config))
    }
}

impl Call<'_> {
    /// Holds a publisher back for a moment while the bus is behind.
    pub fn slow_down_for_bus(&mut self) {
        if self.may_suspend() && self.server.cluster.get().is_some_and(|cluster| cluster.bus.is_congested()) {
            self.later(tokio::time::sleep(PUBLISHER_PAUSE), |_, ()| Ok(()));
        }
    }
}

/// The client port of the same kind as the bus.
fn main_port(config: &Config) -> u16 {
    if config.tls_cluster { config.tls_port } else { config.port }
}

fn bus_port(config: &Config) -> Option<u16> {
    if config.cluster_port == 0 { main_port(config).checked_add(BUS_PORT_OFFSET) } else { Some(config.cluster_port) }
}

fn options(server: &Server, config: &Config) -> Options {
    let announced = |announced: u16, own: u16| if announced == 0 { own } else { announced };
    let plain = announced(config.cluster_announce_port, config.port);
    let encrypted = announced(config.cluster_announce_tls_port, config.tls_port);
    let (port, other_port) = if config.tls_cluster { (encrypted, plain) } else { (plain, encrypted) };
    let protocol = Settings {
        port,
        other_port,
        tls: config.tls_cluster,
        tls_replication: config.tls_replication,
        bus_port: announced(config.cluster_announce_bus_port, bus_port(config).unwrap_or_default()),
        sentinel_port: config.sentinel_port,
        announce_ip: config.cluster_announce_ip.clone().unwrap_or_default(),
        hostname: config.cluster_announce_hostname.clone().unwrap_or_default(),
        human_name: config.cluster_announce_human_nodename.clone().unwrap_or_default(),
        endpoint_kind: match config.cluster_preferred_endpoint_type {
            EndpointType::Ip => EndpointKind::Ip,
            EndpointType::Hostname => EndpointKind::Hostname,
            EndpointType::UnknownEndpoint => EndpointKind::Unknown,
        },
        node_timeout: config.cluster_node_timeout,
        ping_interval: Some(config.cluster_ping_interval).filter(|interval| *interval > 0),
        replica_validity_factor: config.cluster_replica_validity_factor.into(),
        replication_ping_period: config.repl_ping_replica_period * 1000,
        replica_no_failover: config.cluster_replica_no_failover,
        replica_voting: config.cluster_replica_voting,
        allow_replica_migration: config.cluster_allow_replica_migration,
        migration_barrier: config.cluster_migration_barrier,
        require_full_coverage: config.cluster_require_full_coverage,
        blacklist_ttl: config.cluster_blacklist_ttl * 1000,
        replica_acks: config.write_ack == WriteAck::Replica,
        has_arbiter: config.write_ack_arbiter,
        syncs_every_write: config.appendonly && config.appendfsync == AppendFsync::Always,
    };
    let volume = server.persistence.volume.files.clone();
    Options {
        reserve: Some(Arc::new(move |save| volume.save_essential(save))),
        protocol,
        may_grow: Some(crate::memory::budget::has_room),
        link_limit: usize::try_from(config.cluster_link_sendbuf_limit).ok().filter(|limit| *limit > 0),
        secret: config.cluster_secret.as_ref().map(|secret| secret.as_bytes().to_vec()),
        is_open: config.cluster_adopting != Adopting::No,
        tls: config.tls_cluster.then(|| server.tls.current.clone()),
        source: config.bind_source_addr.as_ref().and_then(|address| address.parse().ok()),
    }
}
