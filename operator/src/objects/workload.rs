//! A shard's StatefulSet, its pods and its disruption budget.

use serde_json::{Value, json};

use super::{
    CLUSTER_LABEL, CONTAINER, DATA_VOLUME, Objects, REVISION_ANNOTATION, ROLE_LABEL, SHARD_LABEL, ZONE_LABEL,
    announced_hostname, stamped,
};
use crate::ports::{BUS_PORT, CLIENT_PORT, GATEWAY_PORT, HTTP_PORT, SENTINEL_PORT};
use crate::secrets::{AUTHORITIES_KEY, CERTIFICATE_KEY, CLUSTER_SECRET_KEY, PRIVATE_KEY, USERS_KEY};

/// The user and group of the node image.
const USER: u32 = 65532;
const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";
const SECRETS_VOLUME: &str = "node-secrets";
const SECRETS_FOLDER: &str = "/etc/slotwise/secrets";
/// Loading data never gets a pod killed: it may take a day.
const STARTUP_SECONDS: u32 = 24 * 60 * 60;

impl Objects<'_> {
    /// `OnDelete` and `Parallel`, because only the operator knows the roles and so the order in which to restart.
    pub fn stateful_set(&self, shard: u16, pods: u16) -> Value {
        let (metadata, selector) = (self.shard_metadata(shard), self.shard_selector(shard));
        let labels = &metadata["labels"];
        let claim = json!({"metadata": {"name": DATA_VOLUME, "labels": labels}, "spec": self.claim()});
        stamped(json!({
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": metadata,
            "spec": {
                "replicas": pods,
                "serviceName": self.headless_name(),
                "podManagementPolicy": "Parallel",
                "updateStrategy": {"type": "OnDelete"},
                "selector": selector,
                "template": {"metadata": self.pod_metadata(labels), "spec": self.customized(self.pod(&selector))},
                "volumeClaimTemplates": self.cluster.spec.storage.enabled.then_some(claim).as_slice(),
            },
        }))
    }

    /// One for each shard and no more: a pod under two budgets cannot be evicted at all.
    pub fn disruption_budget(&self, shard: u16) -> Value {
        stamped(json!({
            "apiVersion": "policy/v1",
            "kind": "PodDisruptionBudget",
            "metadata": self.shard_metadata(shard),
            "spec": {"maxUnavailable": 1, "selector": self.shard_selector(shard)},
        }))
    }

    fn shard_metadata(&self, shard: u16) -> Value {
        let mut metadata = self.metadata(&self.shard_name(shard));
        metadata["labels"][SHARD_LABEL] = json!(shard.to_string());
        metadata
    }

    fn shard_selector(&self, shard: u16) -> Value {
        json!({"matchLabels": {CLUSTER_LABEL: self.name, SHARD_LABEL: shard.to_string()}})
    }

    fn pod_metadata(&self, own_labels: &Value) -> Value {
        let template = &self.cluster.spec.pod_template;
        let mut metadata = json!({"labels": own_labels, "annotations": template.annotations});
        for (key, value) in template.labels.iter().filter(|(key, _)| own_labels[key].is_null() && *key != ROLE_LABEL) {
            metadata["labels"][key] = json!(value);
        }
        metadata["annotations"][REVISION_ANNOTATION] = json!(self.revision());
        metadata
    }

    /// Lays `spec.podTemplate`, whose fields are named as a pod's are, over the operator's own pod.
    fn customized(&self, mut pod: Value) -> Value {
        let Value::Object(template) = json!(self.cluster.spec.pod_template) else { return pod };
        for (field, theirs) in template.into_iter().filter(|(field, _)| field != "labels" && field != "annotations") {
            match (&mut pod[&field], theirs) {
                (Value::Array(ours), Value::Array(theirs)) => ours.extend(theirs),
                (Value::Object(ours), Value::Object(theirs)) if field == "affinity" => ours.extend(theirs),
                (ours, theirs) => *ours = theirs,
            }
        }
        pod
    }

    fn claim(&self) -> Value {
        let storage = &self.cluster.spec.storage;
        let mut claim = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": storage.size}}});
        if let Some(class) = &storage.storage_class_name {
            claim["storageClassName"] = json!(class);
        }
        claim
    }

    fn pod(&self, shard: &Value) -> Value {
        let apart = |pods: &Value, key, weight| json!({"weight": weight, "podAffinityTerm": {"topologyKey": key, "labelSelector": pods}});
        // A shard's copies must be apart above all. The rest evens out the voters.
        let cluster = &json!({"matchLabels": {CLUSTER_LABEL: self.name}});
        let mut pod = json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER,
                "runAsGroup": USER,
                "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "affinity": {"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
                apart(shard, HOSTNAME_LABEL, 100),
                apart(shard, ZONE_LABEL, 100),
                apart(cluster, HOSTNAME_LABEL, 10),
                apart(cluster, ZONE_LABEL, 20),
            ]}},
            "containers": [self.container()],
            "volumes": [
                {"name": "config", "configMap": {"name": self.config_name()}},
                // Not the user's Secret, whose deletion would keep pods from starting.
                {"name": "auth", "secret": {
                    "secretName": self.history_name(),
                    "items": [{"key": "0", "path": "password"}],
                    "defaultMode": 0o440,
                }},
                {"name": SECRETS_VOLUME, "secret": {"secretName": self.node_secrets_name(), "defaultMode": 0o440}},
            ],
        });
        // It holds nodes.conf, so a container that restarts is still the same node.
        if let (false, Value::Array(volumes)) = (self.cluster.spec.storage.enabled, &mut pod["volumes"]) {
            volumes.push(json!({"name": DATA_VOLUME, "emptyDir": {}}));
        }
        pod
    }

    /// They are not in the shared file, which pods from before a change of the mounts read too.
    fn secret_options(&self) -> Vec<(&'static str, String)> {
        let file = |key| format!("{SECRETS_FOLDER}/{key}");
        let mut options = vec![("cluster-secret-file", file(CLUSTER_SECRET_KEY)), ("aclfile", file(USERS_KEY))];
        if self.cluster.spec.tls.is_some() {
            options.extend([
                ("port", "0".into()),
                ("tls-port", CLIENT_PORT.to_string()),
                ("tls-cluster", "yes".into()),
                ("tls-replication", "yes".into()),
                ("tls-cert-file", file(CERTIFICATE_KEY)),
                ("tls-key-file", file(PRIVATE_KEY)),
                ("tls-ca-cert-file", file(AUTHORITIES_KEY)),
            ]);
        }
        options
    }

    fn arguments(&self) -> Vec<String> {
        let hostname = announced_hostname("$(POD_NAME)", &self.name, &self.namespace);
        let own = [
            ("cluster-announce-ip", "$(POD_IP)"),
            ("replica-announce-ip", "$(POD_IP)"),
            ("cluster-announce-hostname", hostname.as_str()),
        ];
        let chosen = self.settings.at_start.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let options = own.into_iter().chain(chosen).map(|(name, value)| (name, value.to_owned()));
        let options = options.chain(self.secret_options()).flat_map(|(name, value)| [format!("--{name}"), value]);
        ["/etc/slotwise/config/redis.conf".into()].into_iter().chain(options).collect()
    }

    fn container(&self) -> Value {
        let spec = &self.cluster.spec;
        let resources = self.settings.sizes.in_force.resources.as_ref();
        let field = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
        let ports = [("redis", CLIENT_PORT), ("bus", BUS_PORT), ("http", HTTP_PORT)].into_iter();
        let ports = ports.chain(spec.gateway.iter().map(|_| ("gateway", GATEWAY_PORT)));
        let ports = ports.chain(spec.sentinel.iter().map(|_| ("sentinel", SENTINEL_PORT)));
        json!({
            "name": CONTAINER,
            "image": spec.image.as_deref().unwrap_or(self.default_image),
            "imagePullPolicy": "IfNotPresent",
            "args": self.arguments(),
            "env": [field("POD_IP", "status.podIP"), field("POD_NAME", "metadata.name")],
            "ports": Vec::from_iter(ports.map(|(name, port)| json!({"name": name, "containerPort": port, "protocol": "TCP"}))),
            "startupProbe": probe("/started", 1, STARTUP_SECONDS),
            "livenessProbe": probe("/alive", 10, 6),
            "readinessProbe": probe("/ready", 2, 2),
            "resources": resources.map_or_else(|| json!({}), |resources| json!(resources)),
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": DATA_VOLUME, "mountPath": "/data"},
                {"name": "config", "mountPath": "/etc/slotwise/config", "readOnly": true},
                {"name": "auth", "mountPath": "/etc/slotwise/auth", "readOnly": true},
                {"name": SECRETS_VOLUME, "mountPath": SECRETS_FOLDER, "readOnly": true},
            ],
        })
    }
}

fn probe(path: &str, period_seconds: u32, failures: u32) -> Value {
    json!({
        "httpGet": {"path": path, "port": "http"},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 5,
        "failureThreshold": failures,
    })
}
