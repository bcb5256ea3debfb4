//! The NetworkPolicy.

use serde_json::{Value, json};

use super::{CLUSTER_LABEL, MANAGER, Objects, stamped};
use crate::api::NetworkPolicy;
use crate::ports::{BUS_PORT, CLIENT_PORT, GATEWAY_PORT, HTTP_PORT, SENTINEL_PORT};

impl Objects<'_> {
    /// The probes need no rule, since a pod's own host can always reach it.
    pub fn network_policy(&self, operator_namespace: &str) -> Option<Value> {
        let NetworkPolicy { clients, monitors } = self.cluster.spec.network_policy.as_ref()?;
        let nodes = json!({"matchLabels": {CLUSTER_LABEL: self.name}});
        let operator = json!({
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
            "podSelector": {"matchLabels": {"app.kubernetes.io/name": MANAGER}},
        });
        // One list with the operator in it, because a rule whose list is empty would admit everyone.
        let mut callers = vec![operator];
        match clients {
            Some(clients) => callers.extend(clients.iter().map(|client| json!(client))),
            None => callers.push(json!({"podSelector": {}})),
        }
        let port = |number| json!({"port": number, "protocol": "TCP"});
        let mut rules = vec![
            json!({"from": [{"podSelector": nodes}], "ports": [port(CLIENT_PORT), port(BUS_PORT)]}),
            json!({"from": callers, "ports": [port(CLIENT_PORT), port(GATEWAY_PORT), port(SENTINEL_PORT)]}),
        ];
        rules.extend((!monitors.is_empty()).then(|| json!({"from": monitors, "ports": [port(HTTP_PORT)]})));
        // The old nodes could be anywhere, and must reach the bus.
        rules.extend(self.cluster.adoption().map(|_| json!({"ports": [port(CLIENT_PORT), port(BUS_PORT)]})));
        Some(stamped(json!({
            "apiVersion": "networking.k8s.io/v1",
            "kind": "NetworkPolicy",
            "metadata": self.metadata(&self.name),
            "spec": {
                "podSelector": nodes,
                "policyTypes": ["Ingress"],
                "ingress": rules,
            },
        })))
    }
}
