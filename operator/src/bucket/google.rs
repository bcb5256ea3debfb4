//! Google Cloud Storage.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use object_store::ObjectStore;
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, ServiceAccountKey};
use serde_json::{Value, json};

use super::access::{Credentials, Transport, checked_endpoint};
use super::brief;
use super::identity::{Exchange, LIFETIME};
use super::secret::BucketSecret;
use super::token_service::{TokenClient, TokenServices, access_token, oauth_token};
use crate::api::{GcsBucket, GoogleIdentity};

const KEY_FILE: &str = "credentials.json";
const SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";

pub fn open(
    gcs: &GcsBucket,
    credentials: Credentials<Federation>,
    transport: Transport,
) -> Result<Box<dyn ObjectStore>> {
    let builder = GoogleCloudStorageBuilder::new()
        .with_client_options(transport.options)
        .with_retry(transport.retry)
        .with_bucket_name(&gcs.bucket);
    let mut builder = match credentials {
        Credentials::Static(secret) => builder.with_service_account_key(service_account_key(secret)?),
        Credentials::Workload(workload) => builder.with_credentials(workload),
    };
    if let Some(endpoint) = &gcs.endpoint {
        builder = builder.with_base_url(checked_endpoint(endpoint)?);
    }
    Ok(Box::new(builder.build().map_err(brief)?))
}

/// The key file with only the fields of a key. `object_store` reads others that would redirect its requests, and its
/// errors may quote a value.
fn service_account_key(secret: &BucketSecret) -> Result<String> {
    let file: Value =
        serde_json::from_slice(secret.bytes(KEY_FILE)?).with_context(|| format!("`{KEY_FILE}` is not JSON"))?;
    let mut key = json!({});
    for field in ["client_email", "private_key_id", "private_key"] {
        let missing = || format!("`{KEY_FILE}` is not the key of a service account: it has no `{field}`");
        key[field] = file[field].as_str().with_context(missing)?.into();
    }
    let pem = key["private_key"].as_str().unwrap_or_default();
    ensure!(ServiceAccountKey::from_pem(pem.as_bytes()).is_ok(), "`private_key` is not an RSA key");
    Ok(key.to_string())
}

/// Workload Identity Federation: a token exchange at Google's STS, and then perhaps an impersonation.
pub struct Federation {
    identity: GoogleIdentity,
    /// The audience of the ServiceAccount's token.
    token_audience: String,
    /// The name under which STS knows this Kubernetes cluster.
    sts_audience: String,
    sts_url: String,
    impersonation_url: Option<String>,
}

impl Federation {
    pub fn of(gcs: &GcsBucket, services: &TokenServices) -> Result<Option<Self>> {
        let Some(identity) = gcs.workload_identity.clone() else { return Ok(None) };
        let provider = &identity.provider;
        let (token_audience, sts_audience) = match Vec::from_iter(provider.split('/'))[..] {
            ["projects", project, "locations", _, "clusters", _] => {
                let pool = format!("{project}.svc.id.goog");
                (pool.clone(), format!("identitynamespace:{pool}:https://container.googleapis.com/v1/{provider}"))
            }
            ["projects", _, "locations", _, "workloadIdentityPools", _, "providers", _] => {
                (format!("https://iam.googleapis.com/{provider}"), format!("//iam.googleapis.com/{provider}"))
            }
            _ => bail!("workloadIdentity.provider names neither a GKE cluster nor a workload identity pool's provider"),
        };
        let impersonation_url = identity.impersonate.as_ref().map(|email| {
            format!("{}/v1/projects/-/serviceAccounts/{email}:generateAccessToken", services.google_impersonation)
        });
        let sts_url = format!("{}/v1/token", services.google);
        Ok(Some(Self { identity, token_audience, sts_audience, sts_url, impersonation_url }))
    }
}

impl Exchange for Federation {
    type Credential = GcpCredential;

    fn service_account(&self) -> &str {
        &self.identity.service_account_name
    }

    fn audience(&self) -> &str {
        &self.token_audience
    }

    async fn exchange(&self, client: &TokenClient, token: &str) -> Result<(GcpCredential, Duration)> {
        let fields = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("audience", &self.sts_audience),
            ("scope", SCOPE),
            ("requested_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
        ];
        let (bearer, lifetime) = oauth_token(&client.post_form(&self.sts_url, &fields, "subject_token", token).await?)?;
        let Some(url) = &self.impersonation_url else { return Ok((GcpCredential { bearer }, lifetime)) };
        let request = json!({"scope": [SCOPE], "lifetime": format!("{}s", LIFETIME.as_secs())});
        let answer = client.post_json(url, &request, &bearer).await.context("cannot impersonate")?;
        Ok((GcpCredential { bearer: access_token(&answer, "accessToken")? }, LIFETIME))
    }
}
