//! The NetworkPolicy.

use std::net::IpAddr;

use k8s_openapi::api::networking::v1::{
    IPBlock, NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use serde_json::{Value, json};

use super::{MANAGER, Manifest, Objects, Shared, matching};
use crate::api::Fragment;
use crate::ports::{BUS_PORT, CLIENT_PORT, GATEWAY_PORT, HTTP_PORT, SENTINEL_PORT};

/// Linkerd and Istio's ambient mode carry a connection to any port through one of these. With no mesh, nothing listens
/// on them.
const MESH_PORTS: [u16; 2] = [4143, 15008];
/// In Istio's ambient mode the kubelet's probes come from these link-local addresses.
const AMBIENT_PROBE_SOURCES: [&str; 2] = ["169.254.7.127/32", "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"];

impl Objects<'_> {
    /// Outside a mesh the probes need no rule, since a pod's own Kubernetes Node can always reach it.
    pub(super) fn network_policy(&self, operator_namespace: &str) -> Option<Manifest> {
        let wanted = self.cluster.spec.network_policy.as_ref()?;
        let pods = |selector| NetworkPolicyPeer { pod_selector: Some(selector), ..NetworkPolicyPeer::default() };
        let labelled = |name: &str, value: &str| matching([(name.into(), value.into())].into());
        let operator = NetworkPolicyPeer {
            namespace_selector: Some(labelled("kubernetes.io/metadata.name", operator_namespace)),
            ..pods(labelled("app.kubernetes.io/name", MANAGER))
        };
        // One list with the operator in it, because a rule whose list is empty would admit everyone.
        let mut callers = vec![operator];
        if wanted.clients.is_none() {
            callers.push(pods(LabelSelector::default()));
        }
        let block = |cidr: &str| NetworkPolicyPeer {
            ip_block: Some(IPBlock { cidr: cidr.into(), except: None }),
            ..NetworkPolicyPeer::default()
        };
        let node_ports = [&[CLIENT_PORT, BUS_PORT][..], &MESH_PORTS].concat();
        let client_ports = [&[CLIENT_PORT, GATEWAY_PORT, SENTINEL_PORT][..], &MESH_PORTS].concat();
        let mut rules = vec![
            rule(vec![pods(matching(self.cluster_labels()))], &node_ports),
            rule(callers, &client_ports),
            rule(AMBIENT_PROBE_SOURCES.map(block).into(), &[HTTP_PORT]),
        ];
        if self.cluster.adoption().is_some() && !self.old_node_ips.is_empty() {
            let alone = |ip: &IpAddr| block(&format!("{ip}/{}", if ip.is_ipv4() { 32 } else { 128 }));
            rules.push(rule(self.old_node_ips.iter().map(alone).collect(), &node_ports));
        }
        let policy = NetworkPolicy {
            metadata: self.metadata(&self.name_of(Shared::NetworkPolicy)),
            spec: Some(NetworkPolicySpec {
                pod_selector: matching(self.cluster_labels()).into(),
                policy_types: Some(vec!["Ingress".into()]),
                ingress: Some(rules),
                egress: None,
            }),
        };
        Some(Manifest::with_additions(&policy, |body| {
            let rules = &mut body["spec"]["ingress"];
            append(&mut rules[1]["from"], wanted.clients.as_deref().unwrap_or_default());
            append(&mut rules[2]["from"], &wanted.monitors);
            append(rules, &wanted.ingress);
        }))
    }
}

fn rule(from: Vec<NetworkPolicyPeer>, ports: &[u16]) -> NetworkPolicyIngressRule {
    let port = |&number: &u16| NetworkPolicyPort {
        port: Some(IntOrString::Int(number.into())),
        protocol: Some("TCP".into()),
        end_port: None,
    };
    NetworkPolicyIngressRule { from: Some(from), ports: Some(ports.iter().map(port).collect()) }
}

fn append(list: &mut Value, additions: &[Fragment]) {
    if let Value::Array(items) = list {
        items.extend(additions.iter().map(|addition| json!(addition)));
    }
}
