//! The user's additions to each pod.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PodTemplate {
    /// More labels. The operator's own cannot be replaced.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,

    /// More annotations. Changing one is also the way to ask for a rolling restart.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,

    /// As in a pod. A `podAntiAffinity` replaces the default, which keeps a shard's copies on separate hosts and zones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Fragment>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Fragment>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub topology_spread_constraints: Vec<Fragment>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,

    /// As in a pod. Its token is not mounted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub service_account_name: Option<String>,

    /// As in a pod: the time that a node has to hand over and sync its AOF before it is killed. By default, 30.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 86400))]
    pub termination_grace_period_seconds: Option<i64>,

    /// As in a pod. It replaces the default, which runs as user and group 65532, or on OpenShift as the namespace's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub security_context: Option<Fragment>,

    /// As in a pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<Fragment>,

    /// Containers to run beside the one named `node`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub containers: Vec<Fragment>,

    /// Volumes beside `data`, `config`, `auth` and `node-secrets`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub volumes: Vec<Fragment>,
}

// A part of a pod's spec. The API server checks it when the StatefulSet is applied, by the rules of its own version.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Fragment(Map<String, Value>);

impl JsonSchema for Fragment {
    fn schema_name() -> Cow<'static, str> {
        "Fragment".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
    }
}
