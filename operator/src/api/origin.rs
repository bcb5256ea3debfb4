//! Where a new cluster's data comes from.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Bucket;
use super::backup::{NAME, PATH};
use super::bucket::BUCKET_COUNT;

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [json!({
    "rule": format!(
        "has(self.backup) ? {BUCKET_COUNT} == 0 && !has(self.files) : {BUCKET_COUNT} == 1 && has(self.path) != has(self.files)"
    ),
    "message": "give backup, or one of s3, gcs and azure with either path or files",
}), json!({
    "rule": "!has(self.ifNoBackup) || (has(self.backup) && !has(self.path))",
    "message": "ifNoBackup needs backup, and no path",
})]))]
pub struct Restore {
    /// A RedisClusterBackup of this namespace. With no `path`, its newest backup that has keys is taken, which may be
    /// one that an earlier resource of the same name has left in the bucket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub backup: Option<String>,

    /// What to do if the bucket can be read and has no backup of that resource: Wait, the default, or StartEmpty.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_no_backup: Option<IfNoBackup>,

    // The storage to read from, where there is no such resource.
    #[serde(flatten)]
    pub bucket: Bucket,

    /// The folder of a backup in the bucket, as a RedisClusterBackup's status gives it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), pattern(PATH))]
    pub path: Option<String>,

    /// The paths in the bucket of RDB files of any Redis or Valkey. No key may be in two.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 1000), inner(length(max = 1024), pattern(PATH)))]
    pub files: Vec<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq, Eq, Serialize)]
pub enum IfNoBackup {
    Wait,
    StartEmpty,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Adopt {
    /// The host and port of any node of the old cluster.
    #[schemars(length(max = 300), pattern(r"^([A-Za-z0-9][-.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$"))]
    pub address: String,

    /// How far to go: Follow, TakeOver or Finish. Until it is finished, Follow hands back, and RollBack also leaves.
    #[serde(default)]
    pub stage: AdoptionStage,

    /// All old nodes are Valkey 9 or later, so hash fields may have deadlines before the adoption is finished.
    #[serde(default)]
    pub field_deadlines: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq, Serialize, clap::ValueEnum)]
pub enum AdoptionStage {
    #[default]
    #[value(alias = "Follow")]
    Follow,
    #[value(alias = "TakeOver")]
    TakeOver,
    #[value(alias = "Finish")]
    Finish,
    #[value(alias = "RollBack")]
    RollBack,
}
