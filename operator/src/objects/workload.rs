//! A shard's StatefulSet and its PodDisruptionBudget.

use std::collections::BTreeMap;

use k8s_openapi::api::apps::v1::{StatefulSet, StatefulSetSpec, StatefulSetUpdateStrategy};
use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, PodTemplateSpec, VolumeResourceRequirements,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::{Value, json};

use super::{
    DATA_VOLUME, INSTANCE_LABEL, Manifest, Objects, REVISION_ANNOTATION, ROLE_LABEL, SHARD_LABEL, Shared, matching,
};

impl Objects<'_> {
    /// `OnDelete` and `Parallel`, because only the operator knows the roles and so the order in which to restart.
    pub fn stateful_set(&self, shard: u16, pods: u16) -> Manifest {
        let claims = self.cluster.spec.storage.enabled.then(|| vec![self.claim(shard)]);
        let spec = StatefulSetSpec {
            replicas: Some(pods.into()),
            service_name: self.name_of(Shared::NodesService).into(),
            pod_management_policy: Some("Parallel".into()),
            update_strategy: Some(StatefulSetUpdateStrategy { type_: Some("OnDelete".into()), rolling_update: None }),
            selector: self.shard_selector(shard),
            template: PodTemplateSpec {
                metadata: Some(self.pod_metadata(shard)),
                spec: Some(self.pod(&self.shard_selector(shard))),
            },
            volume_claim_templates: claims,
            ..StatefulSetSpec::default()
        };
        let set = StatefulSet { metadata: self.shard_metadata(shard), spec: Some(spec), status: None };
        Manifest::with_additions(&set, |body| self.customize(&mut body["spec"]["template"]["spec"]))
    }

    /// One for each shard and no more: a pod under two budgets cannot be evicted at all.
    pub fn disruption_budget(&self, shard: u16) -> Manifest {
        let may_evict = !self.shards_with_deleted_pvcs.contains(&shard);
        let policy = if may_evict && self.may_evict_unready_pods(shard) { "AlwaysAllow" } else { "IfHealthyBudget" };
        let spec = PodDisruptionBudgetSpec {
            max_unavailable: Some(IntOrString::Int(may_evict.into())),
            selector: Some(self.shard_selector(shard)),
            unhealthy_pod_eviction_policy: Some(policy.into()),
            min_available: None,
        };
        Manifest::of(&PodDisruptionBudget { metadata: self.shard_metadata(shard), spec: Some(spec), status: None })
    }

    /// A pod that will never be ready must not hold up a drain for ever, and its data stays on its volume. In a cache,
    /// though, the follower of a primary that has crashed is not ready, and has the only copy in its memory.
    fn may_evict_unready_pods(&self, shard: u16) -> bool {
        let spec = &self.cluster.spec;
        let mut shards = self.cluster.status.iter().flat_map(|status| &status.shards);
        spec.storage.enabled || spec.followers_per_shard == 0 || !shards.any(|it| it.index == shard && it.has_data())
    }

    pub fn shard_labels(&self, shard: u16) -> BTreeMap<String, String> {
        let mut labels = self.labels();
        labels.insert(SHARD_LABEL.into(), shard.to_string());
        labels
    }

    fn shard_metadata(&self, shard: u16) -> ObjectMeta {
        ObjectMeta { labels: Some(self.shard_labels(shard)), ..self.metadata(&self.shard_name(shard)) }
    }

    fn shard_selector(&self, shard: u16) -> LabelSelector {
        let mut labels = self.cluster_labels();
        labels.insert(SHARD_LABEL.into(), shard.to_string());
        matching(labels)
    }

    fn pod_metadata(&self, shard: u16) -> ObjectMeta {
        let template = &self.cluster.spec.pod_template;
        let mut labels = template.labels.clone();
        labels.remove(ROLE_LABEL);
        labels.extend(self.shard_labels(shard));
        let mut annotations = template.annotations.clone();
        annotations.insert(REVISION_ANNOTATION.into(), self.revision());
        ObjectMeta { labels: Some(labels), annotations: Some(annotations), ..ObjectMeta::default() }
    }

    /// Lays `spec.podTemplate`, whose fields are named as a pod's are, over the operator's own pod.
    fn customize(&self, pod: &mut Value) {
        let Value::Object(template) = json!(self.cluster.spec.pod_template) else { return };
        for (field, theirs) in template.into_iter().filter(|(field, _)| field != "labels" && field != "annotations") {
            match (&mut pod[&field], theirs) {
                (Value::Array(ours), Value::Array(theirs)) => ours.extend(theirs),
                (Value::Object(ours), Value::Object(theirs)) if field == "affinity" => ours.extend(theirs),
                // The node reads its Secrets and writes its volume through that group, whichever user it runs as.
                (Value::Object(ours), Value::Object(theirs)) if field == "securityContext" => {
                    ours.retain(|name, _| name.starts_with("fsGroup") && !theirs.contains_key("fsGroup"));
                    ours.extend(theirs);
                }
                (ours, theirs) => *ours = theirs,
            }
        }
    }

    pub fn claim_labels(&self, shard: u16) -> BTreeMap<String, String> {
        let mut labels = self.shard_labels(shard);
        labels.remove(INSTANCE_LABEL);
        labels
    }

    fn claim(&self, shard: u16) -> PersistentVolumeClaim {
        let storage = &self.cluster.spec.storage;
        let labels = self.claim_labels(shard);
        let requests = [("storage".into(), Quantity(storage.size.clone()))].into();
        PersistentVolumeClaim {
            metadata: ObjectMeta { name: Some(DATA_VOLUME.into()), labels: Some(labels), ..ObjectMeta::default() },
            spec: Some(PersistentVolumeClaimSpec {
                access_modes: Some(vec!["ReadWriteOnce".into()]),
                resources: Some(VolumeResourceRequirements { requests: Some(requests), limits: None }),
                storage_class_name: storage.storage_class_name.clone(),
                ..PersistentVolumeClaimSpec::default()
            }),
            status: None,
        }
    }
}
