//! Where backups are stored, and how the operator authenticates there.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::backup::NAME;

const URL: &str = r"^https?://[-.:\[\]A-Za-z0-9]+(/[-._~/A-Za-z0-9]*)?$";
const GOOGLE_PROVIDER: &str =
    r"^projects/[-a-z0-9]+/locations/[-a-z0-9]+/(clusters|workloadIdentityPools/[-a-z0-9]+/providers)/[-a-z0-9]+$";
const UUID: &str = r"^[0-9A-Fa-f]{8}(-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}$";

/// A CEL expression for how many of the fields of [`Bucket`] are set.
pub(super) const BUCKET_COUNT: &str = "((has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0))";

// These fields are flattened into the resources that name a bucket, whose rules allow at most one of them.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, Serialize)]
pub struct Bucket {
    /// A bucket of Amazon S3, or of a compatible server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Bucket>,

    /// A bucket of Google Cloud Storage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gcs: Option<GcsBucket>,

    /// A container of Azure Blob Storage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub azure: Option<AzureContainer>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [credentials_rule()]))]
pub struct S3Bucket {
    /// The bucket, which must exist.
    #[schemars(length(max = 63), pattern(NAME))]
    pub bucket: String,

    /// The server's URL. By default, that of Amazon S3.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,

    /// The bucket's region.
    #[serde(default = "default_region")]
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9][-A-Za-z0-9]*$"))]
    pub region: String,

    /// Whether uploads carry a SHA-256 checksum, which Object Lock requires. By default they do unless `endpoint` is
    /// set, because some compatible servers refuse it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksum: Option<bool>,

    /// A Secret with `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`, and perhaps `AWS_SESSION_TOKEN` and `ca.crt`.
    /// With `workloadIdentity`, only `ca.crt` is read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub secret_name: Option<String>,

    /// Assumes an IAM role as a ServiceAccount, in place of static keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload_identity: Option<AwsIdentity>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AwsIdentity {
    /// A ServiceAccount of this namespace.
    #[schemars(length(max = 253), pattern(NAME))]
    pub service_account_name: String,

    /// The role, whose trust policy must name the ServiceAccount.
    #[schemars(length(max = 2048), pattern(r"^arn:[!-~]+$"))]
    pub role_arn: String,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [credentials_rule()]))]
pub struct GcsBucket {
    /// The bucket, which must exist.
    #[schemars(length(max = 222), pattern(r"^[a-z0-9][-._a-z0-9]*[a-z0-9]$"))]
    pub bucket: String,

    /// The server's URL. By default, that of Google Cloud Storage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,

    /// A Secret with a Google service account's key as `credentials.json`, and perhaps `ca.crt`. With
    /// `workloadIdentity`, only `ca.crt` is read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub secret_name: Option<String>,

    /// Authenticates as a ServiceAccount, in place of a static key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload_identity: Option<GoogleIdentity>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct GoogleIdentity {
    /// A ServiceAccount of this namespace.
    #[schemars(length(max = 253), pattern(NAME))]
    pub service_account_name: String,

    /// On GKE, `projects/ID/locations/LOCATION/clusters/NAME`. Elsewhere,
    /// `projects/NUMBER/locations/global/workloadIdentityPools/POOL/providers/NAME`.
    #[schemars(length(max = 256), pattern(GOOGLE_PROVIDER))]
    pub provider: String,

    /// The email address of a Google service account to impersonate. By default, the ServiceAccount itself is the
    /// principal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 254), pattern(r"^[-.a-z0-9]+@[-.a-z0-9]+$"))]
    pub impersonate: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [credentials_rule()]))]
pub struct AzureContainer {
    /// The storage account.
    #[schemars(length(max = 24), pattern(r"^[a-z0-9]+$"))]
    pub account: String,

    /// The container, which must exist.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9][-a-z0-9]*[a-z0-9]$"))]
    pub container: String,

    /// The URL of the account's Blob service. By default, that in Azure's public cloud.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,

    /// A Secret with `AZURE_STORAGE_KEY` or `AZURE_STORAGE_SAS_TOKEN`, and perhaps `ca.crt`. With `workloadIdentity`,
    /// only `ca.crt` is read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(NAME))]
    pub secret_name: Option<String>,

    /// Authenticates to Microsoft Entra ID as a ServiceAccount, in place of a static key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload_identity: Option<AzureIdentity>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AzureIdentity {
    /// A ServiceAccount of this namespace.
    #[schemars(length(max = 253), pattern(NAME))]
    pub service_account_name: String,

    /// The Microsoft Entra tenant.
    #[schemars(length(max = 36), pattern(UUID))]
    pub tenant_id: String,

    /// The managed identity or application, which must have a federated credential for the ServiceAccount.
    #[schemars(length(max = 36), pattern(UUID))]
    pub client_id: String,
}

fn credentials_rule() -> Value {
    json!({"rule": "has(self.secretName) || has(self.workloadIdentity)", "message": "give secretName or workloadIdentity"})
}

fn default_region() -> String {
    "us-east-1".into()
}
