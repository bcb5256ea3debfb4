//! The Kubernetes objects that a cluster should have, as pure functions of its resource.

mod network;
mod services;
mod workload;

use std::hash::Hasher;

use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::api::{RedisCluster, SecretKey};
use crate::observation::{Place, Role};
use crate::settings::Settings;

/// The field manager, and the value of `app.kubernetes.io/managed-by`.
pub const MANAGER: &str = "slotwise-operator";
pub const CLUSTER_LABEL: &str = "slotwise.dev/cluster";
pub const SHARD_LABEL: &str = "slotwise.dev/shard";
pub const ROLE_LABEL: &str = "slotwise.dev/role";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
pub const NODE_ID_ANNOTATION: &str = "slotwise.dev/node-id";
pub const CLUSTER_ID_ANNOTATION: &str = "slotwise.dev/cluster-id";
pub const HOST_ANNOTATION: &str = "slotwise.dev/host";
pub const COPY_OF_ANNOTATION: &str = "slotwise.dev/in-sync-with";
pub const REPLACED_BY_ANNOTATION: &str = "slotwise.dev/replaced-by";
pub const MEMORY_LIMIT_ANNOTATION: &str = "slotwise.dev/memory-limit";
pub const RETIRED_ANNOTATION: &str = "slotwise.dev/retired";
/// On a pod: a digest of the spec's fields that take a restart.
pub const REVISION_ANNOTATION: &str = "slotwise.dev/revision";
/// On a pod: changing it makes the kubelet update the mounted Secrets now, not within its next minute or two.
pub const NUDGE_ANNOTATION: &str = "slotwise.dev/secrets-version";
/// A digest of what was last applied. It shows that a field was dropped, which comparing the rest cannot.
const APPLIED_ANNOTATION: &str = "slotwise.dev/applied";

/// The keys of the record of the casting vote.
pub const HOLDER_KEY: &str = "holder";
pub const TICKET_KEY: &str = "ticket";

pub const CONTAINER: &str = "node";
/// The name of the volume claim template, with which each claim's name starts.
const DATA_VOLUME: &str = "data";

pub struct Objects<'a> {
    cluster: &'a RedisCluster,
    default_image: &'a str,
    pub name: String,
    pub namespace: String,
    pub settings: Settings,
}

impl<'a> Objects<'a> {
    pub fn new(cluster: &'a RedisCluster, default_image: &'a str) -> Self {
        let (name, namespace) = (cluster.name_any(), cluster.namespace().unwrap_or_default());
        Self { cluster, default_image, name, namespace, settings: Settings::of(cluster) }
    }

    pub fn selector(&self) -> String {
        format!("{CLUSTER_LABEL}={}", self.name)
    }

    pub fn password_secret(&self) -> SecretKey {
        self.cluster.password_secret()
    }

    /// The Secret in which the operator remembers the last few passwords, under their ages. Pods mount the newest.
    pub fn history_name(&self) -> String {
        format!("{}-auth-history", self.name)
    }

    /// The Secret that pods mount beside the password.
    pub fn node_secrets_name(&self) -> String {
        format!("{}-node-secrets", self.name)
    }

    /// The ConfigMap that records which node holds the casting vote.
    pub fn casting_vote_name(&self) -> String {
        format!("{}-casting-vote", self.name)
    }

    pub fn shard_name(&self, shard: u16) -> String {
        format!("{}-{shard}", self.name)
    }

    pub fn shard_of(&self, workload: &str) -> Option<u16> {
        let shard = workload.rsplit_once('-')?.1.parse().ok()?;
        (self.shard_name(shard) == workload).then_some(shard)
    }

    pub fn claim_name(&self, place: Place) -> String {
        format!("{DATA_VOLUME}-{}", place.pod_name(&self.name))
    }

    pub fn place_of_claim(&self, claim: &str) -> Option<Place> {
        Place::of_pod(&self.name, claim.strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)
    }

    pub fn config_map(&self) -> Value {
        stamped(json!({
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": self.metadata(&self.config_name()),
            "data": {"redis.conf": self.settings.file(self.settings.sizes.in_force.memory_limit())},
        }))
    }

    /// The default image is no part of it, so that upgrading the operator restarts no pod.
    pub fn revision(&self) -> String {
        let (spec, resources) = (&self.cluster.spec, &self.settings.sizes.in_force.resources);
        digest(&json!([spec.image, resources, spec.pod_template, spec.password_secret, self.settings.at_start]))
    }

    fn config_name(&self) -> String {
        format!("{}-config", self.name)
    }

    fn headless_name(&self) -> String {
        headless_name(&self.name)
    }

    fn labels(&self) -> Value {
        json!({
            CLUSTER_LABEL: self.name,
            "app.kubernetes.io/name": "slotwise",
            "app.kubernetes.io/instance": self.name,
            "app.kubernetes.io/component": "node",
            "app.kubernetes.io/managed-by": MANAGER,
        })
    }

    pub fn metadata(&self, name: &str) -> Value {
        json!({
            "name": name,
            "namespace": self.namespace,
            "labels": self.labels(),
            "ownerReferences": self.cluster.controller_owner_ref(&()).as_slice(),
        })
    }
}

fn headless_name(cluster: &str) -> String {
    format!("{cluster}-nodes")
}

/// A pod's name in DNS, which its node announces. The operator knows a node by it, so it is the same in every version.
pub fn announced_hostname(pod: &str, cluster: &str, namespace: &str) -> String {
    format!("{pod}.{}.{namespace}.svc", headless_name(cluster))
}

pub fn role_label(role: Role) -> &'static str {
    match role {
        Role::Primary => "primary",
        Role::Follower => "follower",
    }
}

/// Whether applying `desired` would change nothing. What the API server or others have added does not count.
pub fn is_applied(desired: &Value, live: &Value) -> bool {
    // The server rewrites what users give (`0.5` becomes `500m`, `false` is dropped), so for that the digest must do.
    let mut desired = desired.clone();
    if let Some(pod) = desired.pointer_mut("/spec/template/spec") {
        let node = &pod["containers"][0];
        *pod = json!({"containers": [{"name": node["name"], "image": node["image"], "args": node["args"]}]});
        desired["spec"]["volumeClaimTemplates"] = json!([]);
    }
    contains(live, &desired)
}

fn contains(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (Value::Object(_), Value::Object(part)) => part.iter().all(|(key, value)| contains(&whole[key], value)),
        (Value::Array(whole), Value::Array(part)) => {
            part.iter().all(|item| whole.iter().any(|other| contains(other, item)))
        }
        // The server drops what is empty.
        (Value::Null, Value::Object(part)) => part.is_empty(),
        (Value::Null, Value::Array(part)) => part.is_empty(),
        _ => whole == part,
    }
}

fn stamped(mut object: Value) -> Value {
    object["metadata"]["annotations"][APPLIED_ANNOTATION] = json!(digest(&object));
    object
}

/// A digest that is the same in every build, as the standard library's need not be.
fn digest(value: &Value) -> String {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(value.to_string().as_bytes());
    format!("{:016x}", hasher.finish())
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::apps::v1::StatefulSet;

    use super::*;

    fn cluster(spec: Value) -> RedisCluster {
        let mut cluster = RedisCluster::new("demo", serde_json::from_value(spec).unwrap());
        (cluster.metadata.namespace, cluster.metadata.uid) = (Some("shop".into()), Some("uid".into()));
        cluster
    }

    fn stored(desired: &Value) -> Value {
        serde_json::to_value(serde_json::from_value::<StatefulSet>(desired.clone()).unwrap()).unwrap()
    }

    #[test]
    fn a_stateful_set_is_applied_until_it_is_edited_or_the_spec_changes() {
        let limited = cluster(json!({"resources": {"limits": {"cpu": "0.5"}}}));
        let desired = Objects::new(&limited, "node:1").stateful_set(0, 2);
        let mut live = stored(&desired);
        live["spec"]["revisionHistoryLimit"] = json!(10);
        live["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["cpu"] = json!("500m");
        assert!(is_applied(&desired, &live));

        assert!(!is_applied(&Objects::new(&cluster(json!({})), "node:1").stateful_set(0, 2), &live));
        live["spec"]["template"]["spec"]["containers"][0]["image"] = json!("other");
        assert!(!is_applied(&desired, &live));
    }

    #[test]
    fn only_the_spec_makes_pods_outdated() {
        let revision = |spec, default_image| Objects::new(&cluster(spec), default_image).revision();
        assert_eq!(revision(json!({}), "node:1"), revision(json!({"replicas": 5}), "node:2"));
        assert_ne!(revision(json!({}), "node:1"), revision(json!({"image": "node:2"}), "node:1"));
    }

    #[test]
    fn pods_are_made_from_the_resources_in_force() {
        let limited = |memory| json!({"resources": {"limits": {"memory": memory}}});
        let (before, mut lowered) = (cluster(limited("1Gi")), cluster(limited("512m")));
        lowered.status = serde_json::from_value(json!({"inForce": limited("1Gi"), "writeAck": "Replica"})).unwrap();
        let [before, lowered] = [&before, &lowered].map(|cluster| Objects::new(cluster, "node:1"));
        assert_eq!(lowered.stateful_set(0, 2), before.stateful_set(0, 2));
        assert_eq!(lowered.config_map(), before.config_map());
    }

    #[test]
    fn the_pod_template_adds_to_the_pod_and_cannot_break_its_selector() {
        let cluster = cluster(json!({"podTemplate": {
            "labels": {"team": "cart", "slotwise.dev/shard": "9", "slotwise.dev/role": "primary"},
            "affinity": {"nodeAffinity": {}},
            "securityContext": {"runAsUser": 7},
            "containers": [{"name": "agent"}],
        }}));
        let template = Objects::new(&cluster, "node:1").stateful_set(0, 2)["spec"]["template"].take();
        let (labels, pod) = (&template["metadata"]["labels"], &template["spec"]);
        assert_eq!(json!([labels["team"], labels[SHARD_LABEL], labels[ROLE_LABEL]]), json!(["cart", "0", null]));
        assert!(pod["affinity"]["nodeAffinity"].is_object() && pod["affinity"]["podAntiAffinity"].is_object());
        assert_eq!(pod["securityContext"], json!({"runAsUser": 7}));
        assert_eq!([&pod["containers"][0]["name"], &pod["containers"][1]["name"]], ["node", "agent"]);
    }

    #[test]
    fn a_network_policy_with_no_clients_admits_only_the_nodes_and_the_operator() {
        let policy = |spec| Objects::new(&cluster(spec), "node:1").network_policy("system");
        assert_eq!(policy(json!({})), None);
        let closed = policy(json!({"networkPolicy": {"clients": []}})).unwrap();
        let callers = |policy: &Value| policy["spec"]["ingress"][1]["from"].as_array().unwrap().clone();
        let [operator] = &callers(&closed)[..] else { panic!("{closed}") };
        assert_eq!(operator["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"], "system");
        assert_eq!(callers(&policy(json!({"networkPolicy": {}})).unwrap())[1], json!({"podSelector": {}}));
    }

    #[test]
    fn names_lead_back_to_their_shards_and_places() {
        let cluster = cluster(json!({}));
        let objects = Objects::new(&cluster, "node:1");
        let place = Place { shard: 4, ordinal: 1 };
        assert_eq!(objects.claim_name(place), "data-demo-4-1");
        assert_eq!(objects.place_of_claim("data-demo-4-1"), Some(place));
        assert_eq!((objects.shard_of("demo-4"), objects.shard_of("demo-0-4")), (Some(4), None));
    }
}
