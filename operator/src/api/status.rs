//! What the operator reports. Nothing here changes while a cluster is at rest, so neither do the API's objects.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Resources, Scalar, WriteAck};

/// The types of condition.
pub const READY: &str = "Ready";
pub const PROGRESSING: &str = "Progressing";
pub const DEGRADED: &str = "Degraded";
pub const NEARLY_FULL: &str = "NearlyFull";
pub const FAULT_TOLERANT: &str = "FaultTolerant";

/// The reason and message of a condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cause {
    pub reason: &'static str,
    pub message: String,
}

impl Cause {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    /// The same reason, with the other's message too.
    pub fn followed_by(self, other: &Self) -> Self {
        Self::new(self.reason, format!("{}. {}", self.message, other.message))
    }
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RedisClusterStatus {
    /// The generation of the spec that this status answers. It is -1 until the operator has seen the resource.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Set once all slots have been assigned, and carried by the volumes too. From then on none is assigned afresh.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,

    /// A restore has begun to load keys, and has not finished.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restoring: bool,

    /// The number of shards that serve slots.
    #[serde(default)]
    pub replicas: u16,

    /// The label selector of the pods that are no followers: each shard's primary, and pods that have no role yet.
    #[serde(default)]
    pub selector: String,

    /// Ready, Progressing, Degraded, NearlyFull and FaultTolerant.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = json!(["type"])))]
    pub conditions: Vec<Condition>,

    /// Each shard that has pods.
    #[serde(default)]
    pub shards: Vec<ShardStatus>,

    /// The bytes that the smallest volume has. `spec.storage.size` cannot be lowered past it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volume_bytes: Option<i64>,

    /// The `writeAck` of the nodes. It stays when the spec leaves the field out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_ack: Option<WriteAck>,

    /// The Lease of the operator that writes this status, as `namespace/name`. While nobody renews it, the status is stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operator_lease: Option<String>,

    /// The last `spec.config` that was accepted. It stays in force while a newer one is refused.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub config: BTreeMap<String, Scalar>,

    /// The settings that the operator holds at the spec's value or, once dropped from the spec, at their default.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    #[schemars(with = "Vec<String>")]
    pub managed_settings: BTreeSet<String>,

    /// The resources and `maxmemory` that pods get. They differ from the spec's while those are refused, or while the
    /// data has yet to fit in them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-map-type" = "atomic"))]
    pub in_force: Option<InForce>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq, Serialize)]
pub struct InForce {
    /// As in the spec.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// In bytes, where it is not the default of three quarters of each pod's memory limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maxmemory: Option<i64>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// What it is about, such as Ready.
    #[serde(rename = "type")]
    pub kind: String,
    /// True or False.
    pub status: String,
    /// The cause, in one word.
    pub reason: String,
    /// The cause, for people.
    pub message: String,
    /// The generation of the spec that this condition answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// When the status last changed.
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
}

impl Condition {
    /// It keeps the time of the one among those `before` that it goes on from.
    pub fn new(kind: &str, holds: bool, cause: &Cause, generation: Option<i64>, before: &[Self], now: &str) -> Self {
        let status = if holds { "True" } else { "False" };
        let unchanged = before.iter().find(|old| old.kind == kind && old.status == status);
        Self {
            kind: kind.into(),
            status: status.into(),
            reason: cause.reason.into(),
            message: cause.message.clone(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or(now, |old| &old.last_transition_time).into(),
        }
    }

    /// The one of this kind, if it holds.
    pub fn holding<'a>(all: &'a [Self], kind: &str) -> Option<&'a Self> {
        all.iter().find(|condition| condition.kind == kind && condition.status == "True")
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The shard's number, which its StatefulSet's name ends in.
    pub index: u16,
    /// The primary's pod, if one answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,
    /// The pods that follow the primary and hold a complete copy of its data.
    pub followers: Vec<String>,
    /// The pods that hold no complete copy, or do not answer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_in_sync: Vec<PodTrouble>,
    /// The primary's slots, as ranges.
    pub slots: String,
    /// How many slots those are.
    pub slot_count: u16,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PodTrouble {
    /// The pod's name.
    pub pod: String,
    /// Whether its own node answers the operator.
    pub answers: bool,
    /// Whether it had a complete copy when it last heard from its primary, and still holds that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_data: bool,
    /// Why it does not count as a copy.
    pub reason: String,
}

impl ShardStatus {
    /// Whether any of its pods is known to hold the data of some slots.
    pub fn has_data(&self) -> bool {
        self.slot_count > 0 || self.not_in_sync.iter().any(|pod| pod.has_data)
    }

    pub fn trouble_of(&self, pod: &str) -> Option<&PodTrouble> {
        self.not_in_sync.iter().find(|trouble| trouble.pod == pod)
    }
}
