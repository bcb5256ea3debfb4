//! The `RedisClusterBackup` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Condition;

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
    doc = "Backups of a RedisCluster in S3-compatible storage, once or on a schedule.",
    status = "RedisClusterBackupStatus",
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.clusterName"),
    printcolumn(name = "Schedule", type_ = "string", json_path = ".spec.schedule"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"),
    printcolumn(name = "Newest", type_ = "date", json_path = ".status.backups[0].startedAt"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
#[expect(clippy::duplicated_attributes, reason = "columns share their types")]
pub struct RedisClusterBackupSpec {
    /// The RedisCluster, in the same namespace.
    #[schemars(length(max = 48), pattern(NAME))]
    #[schemars(extend("x-kubernetes-validations" = [json!({"rule": "self == oldSelf", "message": "cannot be changed"})]))]
    pub cluster_name: String,

    /// The storage.
    pub s3: Bucket,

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

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Bucket {
    /// The bucket, which must exist.
    #[schemars(length(max = 63), pattern(NAME))]
    pub bucket: String,

    /// The server's URL. By default, that of Amazon S3.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^https?://[-.:\[\]A-Za-z0-9]+(/[-._~/A-Za-z0-9]*)?$"))]
    pub endpoint: Option<String>,

    /// The bucket's region.
    #[serde(default = "default_region")]
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9][-A-Za-z0-9]*$"))]
    pub region: String,

    /// A Secret with `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`, and perhaps `AWS_SESSION_TOKEN` and `ca.crt`.
    #[schemars(length(max = 253), pattern(NAME))]
    pub secret_name: String,
}

/// What the operator has done.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RedisClusterBackupStatus {
    /// Ready holds when the last backup that was due is in the bucket.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = json!(["type"])))]
    pub conditions: Vec<Condition>,

    /// The backups that are kept, the newest first.
    #[serde(default)]
    pub backups: Vec<StoredBackup>,

    /// When the last attempt failed, unless one has succeeded since.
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
    /// The backup that a restore takes if it names none: the newest that has keys, or else the newest. The schedule
    /// goes on after a cluster has lost its data, so the very newest is often of the empty cluster that is to be
    /// filled.
    pub fn path_to_restore(&self) -> Option<String> {
        let backup = self.backups.iter().find(|backup| !backup.empty).or(self.backups.first())?;
        Some(backup.path.clone())
    }
}

fn default_keep() -> u16 {
    7
}

fn default_region() -> String {
    "us-east-1".into()
}
