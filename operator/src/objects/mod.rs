//! The Kubernetes objects that a cluster should have, as pure functions of its resource.

mod manifest;
mod network;
mod pod;
mod pod_user;
mod services;
mod shared;
mod workload;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use kube::{Resource, ResourceExt};
use serde_json::json;

pub use self::manifest::{Manifest, digest, was_applied};
pub use self::pod_user::PodUser;
pub use self::shared::Shared;
use crate::api::{RedisCluster, SecretKey};
use crate::observation::{Place, Role};
use crate::settings::Settings;

/// The field manager, and the value of `app.kubernetes.io/managed-by`.
pub const MANAGER: &str = "slotwise-operator";
pub const CLUSTER_LABEL: &str = "slotwise.dev/cluster";
pub const SHARD_LABEL: &str = "slotwise.dev/shard";
pub const ROLE_LABEL: &str = "slotwise.dev/role";
/// Argo CD 2 takes an object with this label and no owner for a part of the application of that name, and prunes it.
/// So no PVC has it.
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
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
/// `kubectl rollout restart` puts it on a StatefulSet's template of pods.
pub const RESTARTED_AT_ANNOTATION: &str = "kubectl.kubernetes.io/restartedAt";
/// On a pod: changing it makes the kubelet update the mounted Secrets now, not within its next minute or two.
pub const NUDGE_ANNOTATION: &str = "slotwise.dev/secrets-version";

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
    pub pod_user: PodUser,
    /// Where the nodes of a cluster that is being adopted are.
    pub old_node_ips: BTreeSet<IpAddr>,
    /// The shards in which evicting a pod would destroy a PVC that somebody has deleted.
    pub shards_with_deleted_pvcs: BTreeSet<u16>,
}

impl<'a> Objects<'a> {
    pub fn new(cluster: &'a RedisCluster, default_image: &'a str) -> Self {
        let (name, namespace) = (cluster.name_any(), cluster.namespace().unwrap_or_default());
        Self {
            cluster,
            default_image,
            name,
            namespace,
            settings: Settings::of(cluster),
            pod_user: PodUser::default(),
            old_node_ips: BTreeSet::new(),
            shards_with_deleted_pvcs: BTreeSet::new(),
        }
    }

    pub fn selector(&self) -> String {
        format!("{CLUSTER_LABEL}={}", self.name)
    }

    pub fn password_secret(&self) -> SecretKey {
        self.cluster.password_secret()
    }

    pub fn name_of(&self, object: Shared) -> String {
        object.name(&self.name)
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

    /// The default image is no part of it, so that upgrading the operator restarts no pod.
    pub fn revision(&self) -> String {
        let (spec, resources) = (&self.cluster.spec, &self.settings.sizes.in_force.resources);
        digest(&json!([spec.image, resources, spec.pod_template, spec.password_secret, self.settings.at_start]))
    }

    /// Those that select the cluster's pods.
    fn cluster_labels(&self) -> BTreeMap<String, String> {
        [(CLUSTER_LABEL.into(), self.name.clone())].into()
    }

    fn labels(&self) -> BTreeMap<String, String> {
        let labels = [
            (CLUSTER_LABEL, self.name.as_str()),
            ("app.kubernetes.io/name", "slotwise"),
            (INSTANCE_LABEL, &self.name),
            ("app.kubernetes.io/component", "node"),
            ("app.kubernetes.io/managed-by", MANAGER),
        ];
        labels.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
    }

    pub fn metadata(&self, name: &str) -> ObjectMeta {
        ObjectMeta {
            name: Some(name.into()),
            namespace: Some(self.namespace.clone()),
            labels: Some(self.labels()),
            owner_references: self.cluster.controller_owner_ref(&()).map(|owner| vec![owner]),
            ..ObjectMeta::default()
        }
    }
}

fn matching(labels: BTreeMap<String, String>) -> LabelSelector {
    LabelSelector { match_labels: Some(labels), match_expressions: None }
}

/// A pod's name in DNS, which its node announces. The operator knows a node by it, so it is the same in every version.
pub fn announced_hostname(pod: &str, cluster: &str, namespace: &str) -> String {
    format!("{pod}.{}.{namespace}.svc", Shared::NodesService.name(cluster))
}

pub fn role_label(role: Role) -> &'static str {
    match role {
        Role::Primary => "primary",
        Role::Follower => "follower",
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn cluster(spec: Value) -> RedisCluster {
        let mut cluster = RedisCluster::new("demo", serde_json::from_value(spec).unwrap());
        (cluster.metadata.namespace, cluster.metadata.uid) = (Some("shop".into()), Some("uid".into()));
        cluster
    }

    #[test]
    fn the_revision_is_that_of_version_0_1_0() {
        let spec = json!({"resources": {"limits": {"memory": "1Gi"}}, "podTemplate": {"labels": {"team": "cart"}}});
        let as_released = json!([null, spec["resources"], spec["podTemplate"], null, {}]);
        assert_eq!(Objects::new(&cluster(spec), "node:1").revision(), digest(&as_released));
    }

    #[test]
    fn unready_pods_may_be_evicted_unless_one_may_hold_the_only_copy_in_its_memory() {
        let policy = |storage: bool, shard: Value| {
            let mut cluster = cluster(json!({"storage": {"enabled": storage}}));
            cluster.status = serde_json::from_value(json!({"shards": [shard]})).unwrap();
            Objects::new(&cluster, "node:1").disruption_budget(0).body["spec"]["unhealthyPodEvictionPolicy"].take()
        };
        let shard = |has_data: bool| {
            let pod = json!({"pod": "demo-0-1", "answers": true, "hasData": has_data, "reason": ""});
            json!({"index": 0, "followers": [], "slots": "", "slotCount": 0, "notInSync": [pod]})
        };
        assert_eq!(policy(true, shard(true)), "AlwaysAllow");
        assert_eq!(policy(false, shard(false)), "AlwaysAllow");
        assert_eq!(policy(false, shard(true)), "IfHealthyBudget");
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
            "containers": [{"name": "agent", "fieldOfALaterKubernetes": true}],
            "serviceAccountName": "redis",
        }}));
        let template = Objects::new(&cluster, "node:1").stateful_set(0, 2).body["spec"]["template"].take();
        let (labels, pod) = (&template["metadata"]["labels"], &template["spec"]);
        assert_eq!(json!([labels["team"], labels[SHARD_LABEL], labels[ROLE_LABEL]]), json!(["cart", "0", null]));
        assert!(pod["affinity"]["nodeAffinity"].is_object() && pod["affinity"]["podAntiAffinity"].is_object());
        assert_eq!(
            pod["securityContext"],
            json!({"runAsUser": 7, "fsGroup": 65532, "fsGroupChangePolicy": "OnRootMismatch"})
        );
        assert_eq!([&pod["containers"][0]["name"], &pod["containers"][1]["name"]], ["node", "agent"]);
        assert_eq!(pod["containers"][1]["fieldOfALaterKubernetes"], true);
        assert_eq!(pod["serviceAccountName"], "redis");
    }

    #[test]
    fn a_network_policy_with_no_clients_admits_only_the_nodes_and_the_operator() {
        let policy = |spec| Objects::new(&cluster(spec), "node:1").network_policy("system").map(|it| it.body);
        assert_eq!(policy(json!({})), None);
        let closed = policy(json!({"networkPolicy": {"clients": []}})).unwrap();
        let callers = |policy: &Value| policy["spec"]["ingress"][1]["from"].as_array().unwrap().clone();
        let [operator] = &callers(&closed)[..] else { panic!("{closed}") };
        assert_eq!(operator["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"], "system");
        assert_eq!(callers(&policy(json!({"networkPolicy": {}})).unwrap())[1], json!({"podSelector": {}}));
    }

    #[test]
    fn a_network_policy_opens_the_tunnels_of_meshes_to_nodes_and_clients_and_takes_further_rules() {
        let (monitor, further) = (json!({"podSelector": {}}), json!({"ports": [{"port": 4191}]}));
        let cluster = cluster(json!({"networkPolicy": {"monitors": [monitor], "ingress": [further]}}));
        let rules = Objects::new(&cluster, "node:1").network_policy("system").unwrap().body["spec"]["ingress"].take();
        let ports =
            |at: usize| Value::from_iter(rules[at]["ports"].as_array().unwrap().iter().map(|it| it["port"].clone()));
        assert_eq!(ports(0), json!([6379, 16379, 4143, 15008]));
        assert_eq!(ports(1), json!([6379, crate::ports::GATEWAY_PORT, 26379, 4143, 15008]));
        assert_eq!((ports(2), &rules[2]["from"][2]), (json!([9121]), &monitor));
        assert_eq!(rules[3], further);
    }

    #[test]
    fn an_adoption_opens_the_network_policy_to_the_old_nodes_alone() {
        let cluster = cluster(json!({"networkPolicy": {}, "adopt": {"address": "old:6379"}}));
        let mut objects = Objects::new(&cluster, "node:1");
        let rules = |objects: &Objects| objects.network_policy("system").unwrap().body["spec"]["ingress"].take();
        assert_eq!(rules(&objects).as_array().unwrap().len(), 3);
        objects.old_node_ips = ["192.0.2.7", "2001:db8::7"].map(|ip| ip.parse().unwrap()).into();
        let blocks = ["192.0.2.7/32", "2001:db8::7/128"].map(|cidr| json!({"ipBlock": {"cidr": cidr}}));
        assert_eq!(rules(&objects)[3]["from"], json!(blocks));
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
