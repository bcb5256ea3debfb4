//! The Services.

use serde_json::{Value, json};

use super::{CLUSTER_LABEL, Objects, stamped};
use crate::ports::{BUS_PORT, CLIENT_PORT, SENTINEL_PORT};

/// No pod has it, so a Service that asks for it leads nowhere.
const RESTORED_LABEL: &str = "slotwise.dev/restored";

impl Objects<'_> {
    pub fn client_service(&self) -> Value {
        stamped(self.service(&self.name, json!({"name": "redis", "port": CLIENT_PORT, "protocol": "TCP"})))
    }

    /// It lists unready pods too, since nodes need each other to become ready.
    pub fn headless_service(&self) -> Value {
        stamped(json!({
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": self.metadata(&self.headless_name()),
            "spec": {
                "clusterIP": "None",
                "publishNotReadyAddresses": true,
                "selector": {CLUSTER_LABEL: self.name},
                "ports": [
                    {"name": "redis", "port": CLIENT_PORT, "protocol": "TCP"},
                    {"name": "bus", "port": BUS_PORT, "protocol": "TCP"},
                ],
            },
        }))
    }

    /// Each by its name, if the spec wants it. Their ports go by name, which leaves out the pods that lack them so far.
    pub fn optional_services(&self) -> [(String, Option<Value>); 2] {
        let [gateway, sentinel] = ["gateway", "sentinel"].map(|kind| format!("{}-{kind}", self.name));
        let port = |name: &str, port: u16| json!({"name": name, "port": port, "targetPort": name, "protocol": "TCP"});
        let of_gateway = self.cluster.spec.gateway.as_ref().map(|exposure| {
            let mut service = self.service(&gateway, port("gateway", CLIENT_PORT));
            service["metadata"]["annotations"] = json!(exposure.annotations);
            service["spec"]["type"] = json!(exposure.service_type);
            service["spec"]["loadBalancerSourceRanges"] = json!(exposure.load_balancer_source_ranges);
            stamped(service)
        });
        let of_sentinel = self
            .cluster
            .spec
            .sentinel
            .as_ref()
            .map(|_| stamped(self.service(&sentinel, port("sentinel", SENTINEL_PORT))));
        [(gateway, of_gateway), (sentinel, of_sentinel)]
    }

    /// It selects by no role: those labels are missing from pods that start while the operator is down.
    fn service(&self, name: &str, port: Value) -> Value {
        let mut selector = json!({CLUSTER_LABEL: self.name});
        if self.cluster.is_being_restored() {
            selector[RESTORED_LABEL] = json!("true");
        }
        let spec = json!({"selector": selector, "ports": [port]});
        json!({"apiVersion": "v1", "kind": "Service", "metadata": self.metadata(name), "spec": spec})
    }
}
