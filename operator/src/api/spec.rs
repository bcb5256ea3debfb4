//! What the user asks for. The comments on fields are what `kubectl explain` shows.

use std::collections::BTreeMap;

use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    Adopt, Exposure, NetworkPolicy, PodTemplate, Quantity, RedisClusterStatus, Restore, Scalar, Sentinel, Tls, User,
};
use crate::objects::Shared;

/// The cluster to run. Every field is optional.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "slotwise.dev",
    version = "v1alpha1",
    kind = "RedisCluster",
    shortname = "rdc",
    namespaced,
    doc = "A sharded, replicated Redis Cluster.",
    status = "RedisClusterStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Desired", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Shards", type_ = "integer", json_path = ".status.replicas"),
    printcolumn(name = "Followers", type_ = "integer", json_path = ".spec.followersPerShard"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    json!({"rule": "!has(self.adopt) || !has(self.restore)", "message": "adopt and restore exclude each other"}),
    json!({
        "rule": "!has(self.adopt) || has(self.passwordSecret)",
        "message": "adopt needs passwordSecret, with the password of the old cluster",
    }),
]))]
#[expect(clippy::duplicated_attributes, reason = "columns share their types")]
pub struct RedisClusterSpec {
    /// The number of shards. Changing it, also by `kubectl scale` or an autoscaler, moves slots while clients go on.
    #[serde(default = "default_replicas")]
    #[schemars(range(min = 1, max = 100))]
    pub replicas: u16,

    /// The copies of each shard beside its primary.
    #[serde(default = "default_followers")]
    #[schemars(range(min = 0, max = 5))]
    pub followers_per_shard: u16,

    /// Who has a write when it is answered: Primary, or with Replica also every follower that is in sync. Left out, it
    /// is Replica for a new cluster with storage and Primary for a cache, and an existing cluster keeps what it has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_ack: Option<WriteAck>,

    /// The node image. By default, the one that the operator was installed with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^[A-Za-z0-9][A-Za-z0-9._:/@-]*$"))]
    pub image: Option<String>,

    /// The volume of each pod.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = [
        json!({
            "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) && \
                (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
            "fieldPath": ".storageClassName",
            "message": "cannot be changed",
        }),
        json!({"rule": "self.enabled == oldSelf.enabled", "fieldPath": ".enabled", "message": "cannot be changed"}),
        json!({
            "rule": "!has(self.maxSize) || !isQuantity(self.maxSize) || !isQuantity(self.size) || \
                !quantity(self.maxSize).isLessThan(quantity(self.size))",
            "fieldPath": ".maxSize",
            "message": "is below size: volumes start at size (1Gi by default) and grow up to maxSize, so swap the two",
        }),
    ]))]
    pub storage: Storage,

    /// The CPU and memory of each pod. With a memory limit, `maxmemory` defaults to three quarters of it.
    /// A lower limit takes effect once the data fits in it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// Settings of the nodes, by their names in redis.conf. They are applied live, or else by a rolling restart.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 256))]
    pub config: BTreeMap<String, Scalar>,

    /// A Secret with the password. By default, one is generated into the Secret `<name>-auth`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password_secret: Option<SecretKey>,

    /// ACL users beside `default`. The operator removes any other from the nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Vec<User>,

    /// TLS for clients, the bus, replication and moving slots. The ports then take nothing else.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

    /// A NetworkPolicy that admits only the nodes, the operator and the clients that are named.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,

    /// The Service `<name>-gateway`, at which the cluster looks like one server. Adding it restarts the pods one by one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<Exposure>,

    /// The Service `<name>-sentinel`, for clients of Redis Sentinel. Adding it restarts the pods one by one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sentinel: Option<Sentinel>,

    /// The data that a new cluster starts with. It is not used where the volumes hold a cluster already.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,

    /// A running Redis or Valkey cluster that this one is to replace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adopt: Option<Adopt>,

    /// Additions to each pod. A change restarts the pods one by one.
    #[serde(default)]
    pub pod_template: PodTemplate,

    /// The operator changes nothing, and goes on reporting.
    #[serde(default)]
    pub paused: bool,

    /// No pod runs, and the volumes are kept.
    #[serde(default)]
    pub hibernated: bool,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum WriteAck {
    Primary,
    Replica,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct SecretKey {
    /// The Secret's name, in the cluster's namespace.
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,

    /// The key whose value is the password.
    #[serde(default = "default_key")]
    #[schemars(length(max = 253), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// With `false` there is no volume and no AOF, and a shard's keys last as long as one of its nodes runs.
    #[serde(default = "default_enabled")]
    pub enabled: bool,

    /// The size to claim, with its unit, such as `10Gi`. It can be raised where the StorageClass allows that.
    #[serde(default = "default_size")]
    #[schemars(length(max = 16), pattern(r"^[1-9][0-9]*(\.[0-9]+)?[MGTP]i?$"))]
    #[schemars(extend("x-kubernetes-validations" = [unit_rule()]))]
    pub size: String,

    /// With this, the operator doubles the volumes before they fill, up to this size. The StorageClass must allow that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16), pattern(r"^[1-9][0-9]*(\.[0-9]+)?[MGTP]i?$"))]
    #[schemars(extend("x-kubernetes-validations" = [unit_rule()]))]
    pub max_size: Option<String>,

    /// The StorageClass. By default, the Kubernetes cluster's default. It cannot be changed later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub storage_class_name: Option<String>,

    /// What becomes of the volumes when the resource is deleted: Retain or Delete.
    #[serde(default)]
    pub when_deleted: Retention,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum Retention {
    #[default]
    Retain,
    Delete,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            enabled: default_enabled(),
            size: default_size(),
            max_size: None,
            storage_class_name: None,
            when_deleted: Retention::Retain,
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Eq, Serialize)]
pub struct Resources {
    /// What the scheduler sets aside, as in a container.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, Quantity>,

    /// The most that a pod may use, as in a container.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub limits: BTreeMap<String, Quantity>,
}

impl RedisCluster {
    /// Whether the status says that it has formed, with its restore or adoption finished.
    pub fn has_formed(&self) -> bool {
        self.status.as_ref().is_some_and(|status| status.cluster_id.is_some())
    }

    /// A status without the field is from version 0.1.0, whose default was Primary.
    pub fn write_ack(&self) -> WriteAck {
        let for_new = if self.spec.storage.enabled { WriteAck::Replica } else { WriteAck::Primary };
        let written = self.status.as_ref().filter(|status| status.observed_generation != Some(-1));
        let present = written.map(|status| status.write_ack.unwrap_or(WriteAck::Primary));
        self.spec.write_ack.or(present).unwrap_or(for_new)
    }

    /// Whether its nodes may hold a part of a restore, or are about to.
    pub fn is_being_restored(&self) -> bool {
        !self.has_formed()
            && (self.spec.restore.is_some() || self.status.as_ref().is_some_and(|status| status.restoring))
    }

    pub fn password_secret(&self) -> SecretKey {
        let generated = || SecretKey { name: Shared::Password.name(&self.name_any()), key: default_key() };
        self.spec.password_secret.clone().unwrap_or_else(generated)
    }

    /// The adoption that is under way.
    pub fn adoption(&self) -> Option<&Adopt> {
        self.spec.adopt.as_ref().filter(|_| !self.has_formed())
    }
}

/// The pattern refuses the same sizes, and does not say why.
fn unit_rule() -> serde_json::Value {
    json!({
        "rule": "self.matches('[MGTP]i?$')",
        "message": "needs a unit such as Mi or Gi: for 512m or 512MB you probably meant 512Mi, and for 10 or 10g, 10Gi",
    })
}

fn default_enabled() -> bool {
    true
}

fn default_key() -> String {
    "password".into()
}

fn default_replicas() -> u16 {
    3
}

fn default_followers() -> u16 {
    1
}

fn default_size() -> String {
    "1Gi".into()
}
