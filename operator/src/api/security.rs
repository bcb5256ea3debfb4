//! The parts of the spec that say who may reach the cluster, and how.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::SecretKey;
use super::pod_template::Fragment;

const ONE_WORD: &str = r"^[^\x00-\x20\x7f]+$";

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager makes it. A change restarts nothing.
    #[schemars(length(max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub secret_name: String,

    /// Whether clients show a certificate that `ca.crt` has signed: None, Optional or Required.
    #[serde(default)]
    pub client_certificates: ClientCertificates,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
pub enum ClientCertificates {
    #[default]
    None,
    Optional,
    Required,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The name to log in with.
    #[schemars(length(max = 64), pattern(r"^[A-Za-z0-9][-._@A-Za-z0-9]*$"))]
    #[schemars(extend("x-kubernetes-validations" = [
        json!({"rule": "self != 'default'", "message": "the default user has spec.passwordSecret"}),
    ]))]
    pub name: String,

    /// Secrets with its passwords. Any of them will do, so that clients can move from one to another.
    #[schemars(length(min = 1, max = 4))]
    pub password_secrets: Vec<SecretKey>,

    /// Commands and categories to allow or forbid, such as `+@read` and `-keys`. Later ones win.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 64), pattern(r"^[-+]@?[a-z][-a-z0-9_|]*$")))]
    pub commands: Vec<String>,

    /// Patterns of the keys that it may read and write.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 256), pattern(ONE_WORD)))]
    pub keys: Vec<String>,

    /// Patterns of the keys that it may only read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 256), pattern(ONE_WORD)))]
    pub read_only_keys: Vec<String>,

    /// Patterns of the channels that it may use.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 256), pattern(ONE_WORD)))]
    pub channels: Vec<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
pub struct NetworkPolicy {
    /// Who may reach the client, gateway and Sentinel ports, as in a NetworkPolicy's `from`. Left out, it is the namespace's pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub clients: Option<Vec<Fragment>>,

    /// Who may read the metrics, in the same form.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub monitors: Vec<Fragment>,

    /// Further rules, as in a NetworkPolicy's `ingress`, such as for the ports of a sidecar.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub ingress: Vec<Fragment>,
}
