//! The NetworkPolicy.

use serde_json::{Value, json};

use super::{BUS_PORT, CLIENT_PORT, CLUSTER_LABEL, MANAGER, Objects, stamped};

impl Objects<'_> {
    /// The probes need no rule, since a pod's own host can always reach it.
    pub fn network_policy(&self, operator_namespace: &str) -> Option<Value> {
        let clients = &self.cluster.spec.network_policy.as_ref()?.clients;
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
        Some(stamped(json!({
            "apiVersion": "networking.k8s.io/v1",
            "kind": "NetworkPolicy",
            "metadata": self.metadata(&self.name),
            "spec": {
                "podSelector": nodes,
                "policyTypes": ["Ingress"],
                "ingress": [
                    {"from": [{"podSelector": nodes}], "ports": [port(CLIENT_PORT), port(BUS_PORT)]},
                    {"from": callers, "ports": [port(CLIENT_PORT)]},
                ],
            },
        })))
    }
}
