//! What the protocol takes from the node's configuration.

use crate::Millis;
use crate::message::Address;

/// How redirections and `CLUSTER SLOTS` name a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EndpointKind {
    #[default]
    Ip,
    Hostname,
    Unknown,
}

/// Each field is the `cluster-*` setting of that name. Empty text means that it is not set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The client port that the node announces, of the same kind as the bus.
    pub port: u16,
    /// Its client port of the other kind, or 0.
    pub other_port: u16,
    /// `tls-cluster`.
    pub tls: bool,
    /// `tls-replication`.
    pub tls_replication: bool,
    /// The bus port that the node announces.
    pub bus_port: u16,
    /// `sentinel-port`.
    pub sentinel_port: u16,
    pub announce_ip: String,
    pub hostname: String,
    pub human_name: String,
    pub endpoint_kind: EndpointKind,
    pub node_timeout: Millis,
    /// `None` is half the node timeout.
    pub ping_interval: Option<Millis>,
    pub replica_validity_factor: u64,
    /// `repl-ping-replica-period`: how long a healthy replication link may be silent.
    pub replication_ping_period: Millis,
    pub replica_no_failover: bool,
    pub replica_voting: bool,
    pub allow_replica_migration: bool,
    pub migration_barrier: usize,
    pub require_full_coverage: bool,
    pub blacklist_ttl: Millis,
    /// `write-ack replica`.
    pub replica_acks: bool,
    /// `write-ack-arbiter`.
    pub has_arbiter: bool,
    /// `appendonly yes` with `appendfsync always`.
    pub syncs_every_write: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            port: 6379,
            other_port: 0,
            tls: false,
            tls_replication: false,
            bus_port: 16379,
            sentinel_port: 0,
            announce_ip: String::new(),
            hostname: String::new(),
            human_name: String::new(),
            endpoint_kind: EndpointKind::Ip,
            node_timeout: 15_000,
            ping_interval: None,
            replica_validity_factor: 10,
            replication_ping_period: 10_000,
            replica_no_failover: false,
            replica_voting: true,
            allow_replica_migration: true,
            migration_barrier: 1,
            require_full_coverage: true,
            blacklist_ttl: 60_000,
            replica_acks: false,
            has_arbiter: false,
            syncs_every_write: false,
        }
    }
}

impl Settings {
    /// No duration is taken to be longer than this (about 35 years), so that sums of them cannot overflow.
    const LONGEST: Millis = 1 << 40;

    pub(crate) fn ping_period(&self) -> Millis {
        self.ping_interval.unwrap_or(self.node_timeout / 2)
    }

    /// A node's client port with TLS, or the one without. It is 0 if the node has no such port.
    pub(crate) fn client_port(&self, address: &Address, over_tls: bool) -> u16 {
        if over_tls == self.tls { address.port } else { address.other_port }
    }

    pub(crate) fn bounded(mut self) -> Self {
        self.node_timeout = self.node_timeout.clamp(1, Self::LONGEST);
        self.ping_interval = self.ping_interval.map(|interval| interval.min(Self::LONGEST));
        self.replication_ping_period = self.replication_ping_period.min(Self::LONGEST);
        self.blacklist_ttl = self.blacklist_ttl.min(Self::LONGEST);
        self
    }
}
