//! The `RedisClusterBackup` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::bucket::BUCKET_COUNT;
use super::{Bucket, Condition};

pub(super) const NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
pub(super) const PATH: &str = r"^[^/\x00-\x1f\x7f][^\x00-\x1f\x7f]*$";

/// What to back up, to where and when.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "slotwise.dev",
    version = "v1alpha1",
    kind = "RedisClusterBackup",
    shortname = "rdcb",
    namespaced,
    doc = "Backups of a RedisCluster in object storage, once or on a schedule.",
    status = "RedisClusterBackupStatus",
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.clusterName"),
    printcolumn(name = "Schedule", type_ = "string", json_path = ".spec.schedule"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Newest", type_ = "date", json_path = ".status.backups[0].startedAt"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [json!({
    "rule": format!("{BUCKET_COUNT} == 1"),
    "message": "give exactly one of s3, gcs and azure",
})]))]
#[expect(clippy::duplicated_attributes, reason = "columns share their types")]
pub struct RedisClusterBackupSpec {
    /// The RedisCluster, in the same namespace.
    #[schemars(length(max = 48), pattern(NAME))]
    #[schemars(extend("x-kubernetes-validations" = [json!({"rule": "self == oldSelf", "message": "cannot be changed"})]))]
    pub cluster_name: String,

    #[serde(flatten)]
    pub bucket: Bucket,

    /// The folder in the bucket, inside which this resource makes one of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(PATH))]
    pub prefix: Option<String>,

    /// When to take further backups after the first, in cron's five fields and in UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub schedule: Option<String>,

    /// How many backups of the present cluster are kept. Its older ones are deleted from the bucket after each success.
    #[serde(default = "default_keep")]
    #[schemars(range(min = 1, max = 1000))]
    pub keep: u16,

    /// No backup is begun.
    #[serde(default)]
    pub suspended: bool,
}

/// What the operator has done.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RedisClusterBackupStatus {
    /// The generation of the spec that this status answers. It is -1 until the operator has seen the resource.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready holds when the last backup that was due is in the bucket, and while the resource is suspended.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = json!(["type"])))]
    pub conditions: Vec<Condition>,

    /// The backups that are kept, the newest first.
    #[serde(default)]
    pub backups: Vec<StoredBackup>,

    /// When the last attempt failed, unless one has succeeded or the resource was suspended since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub failed_at: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredBackup {
    /// Its folder in the bucket.
    pub path: String,
    /// It has every write that was acknowledged before this time.
    #[schemars(extend("format" = "date-time"))]
    pub started_at: String,
    /// The size of its RDB files together.
    pub bytes: i64,
    /// The `status.clusterId` of the cluster that it was taken of. Version 0.1.0 recorded none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    /// The cluster had no keys when it began.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub empty: bool,
}

impl RedisClusterBackupStatus {
    /// The backup that a restore takes if it names none. The schedule goes on after a cluster has lost its data, so the
    /// very newest is often of the empty cluster that is to be filled.
    pub fn newest_with_keys(&self) -> Option<String> {
        self.backups.iter().find(|backup| !backup.empty).map(|backup| backup.path.clone())
    }
}

fn default_keep() -> u16 {
    7
}
