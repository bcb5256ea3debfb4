//! The objects of which a cluster has one, whatever its size.

use k8s_openapi::api::core::v1::{ConfigMap, Secret, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::ApiResource;

use super::{Manifest, Objects};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shared {
    ClientService,
    NodesService,
    Config,
    /// The Secret with the generated password.
    Password,
    /// The Secret in which the operator remembers the last few passwords, under their ages. Pods mount the newest.
    PasswordHistory,
    /// The Secret that pods mount beside the password.
    NodeSecrets,
    NetworkPolicy,
    GatewayService,
    SentinelService,
}

impl Shared {
    /// Those that follow from the spec alone. The Secrets also depend on what they hold already.
    pub const APPLIED: [Self; 6] = [
        Self::ClientService,
        Self::NodesService,
        Self::Config,
        Self::NetworkPolicy,
        Self::GatewayService,
        Self::SentinelService,
    ];

    pub fn name(self, cluster: &str) -> String {
        let suffix = match self {
            Self::ClientService | Self::NetworkPolicy => "",
            Self::NodesService => "-nodes",
            Self::Config => "-config",
            Self::Password => "-auth",
            Self::PasswordHistory => "-auth-history",
            Self::NodeSecrets => "-node-secrets",
            Self::GatewayService => "-gateway",
            Self::SentinelService => "-sentinel",
        };
        format!("{cluster}{suffix}")
    }

    pub fn kind(self) -> ApiResource {
        match self {
            Self::ClientService | Self::NodesService | Self::GatewayService | Self::SentinelService => {
                ApiResource::erase::<Service>(&())
            }
            Self::Config => ApiResource::erase::<ConfigMap>(&()),
            Self::Password | Self::PasswordHistory | Self::NodeSecrets => ApiResource::erase::<Secret>(&()),
            Self::NetworkPolicy => ApiResource::erase::<NetworkPolicy>(&()),
        }
    }

    /// Whether it exists only if a field of the spec asks for it. The rest of the cluster works without it.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::NetworkPolicy | Self::GatewayService | Self::SentinelService)
    }

    /// The reason that the status gives while it cannot be written.
    pub fn failure_reason(self) -> &'static str {
        match self {
            Self::NetworkPolicy => "InvalidNetworkPolicy",
            Self::GatewayService | Self::SentinelService => "InvalidService",
            _ => "CannotReconcile",
        }
    }
}

impl Objects<'_> {
    /// One of [`Shared::APPLIED`], if the spec wants it.
    pub fn shared(&self, object: Shared, operator_namespace: &str) -> Option<Manifest> {
        match object {
            Shared::ClientService => Some(self.client_service()),
            Shared::NodesService => Some(self.headless_service()),
            Shared::Config => Some(self.config_map()),
            Shared::NetworkPolicy => self.network_policy(operator_namespace),
            Shared::GatewayService => self.gateway_service(),
            Shared::SentinelService => self.sentinel_service(),
            Shared::Password | Shared::PasswordHistory | Shared::NodeSecrets => None,
        }
    }

    pub(super) fn config_map(&self) -> Manifest {
        let file = self.settings.file(self.settings.sizes.in_force.memory_limit());
        Manifest::of(&ConfigMap {
            metadata: self.metadata(&self.name_of(Shared::Config)),
            data: Some([("redis.conf".into(), file)].into()),
            ..ConfigMap::default()
        })
    }
}
