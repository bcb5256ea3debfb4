//! Azure Blob Storage.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use object_store::azure::{AzureAccessKey, AzureCredential, AzureCredentialProvider, MicrosoftAzureBuilder, split_sas};
use object_store::{ObjectStore, StaticCredentialProvider};

use super::access::{Credentials, Transport, checked_endpoint};
use super::brief;
use super::identity::Exchange;
use super::secret::BucketSecret;
use super::token_service::{TokenClient, TokenServices, oauth_token};
use crate::api::{AzureContainer, AzureIdentity};

const KEY: &str = "AZURE_STORAGE_KEY";
const SAS: &str = "AZURE_STORAGE_SAS_TOKEN";

pub fn open(
    blob: &AzureContainer,
    credentials: Credentials<ClientAssertion>,
    transport: Transport,
) -> Result<Box<dyn ObjectStore>> {
    let credentials: AzureCredentialProvider = match credentials {
        Credentials::Static(secret) => Arc::new(StaticCredentialProvider::new(static_credential(secret)?)),
        Credentials::Workload(workload) => workload,
    };
    let mut builder = MicrosoftAzureBuilder::new()
        .with_credentials(credentials)
        .with_client_options(transport.options)
        .with_retry(transport.retry)
        .with_account(&blob.account)
        .with_container_name(&blob.container);
    if let Some(endpoint) = &blob.endpoint {
        builder = builder.with_endpoint(checked_endpoint(endpoint)?.into());
    }
    Ok(Box::new(builder.build().map_err(brief)?))
}

/// The library's own errors are dropped, because they quote a part of the value.
fn static_credential(secret: &BucketSecret) -> Result<AzureCredential> {
    match (secret.has(KEY), secret.has(SAS)) {
        (true, false) => {
            let key = AzureAccessKey::try_new(&secret.word(KEY)?).ok();
            Ok(AzureCredential::AccessKey(key.with_context(|| format!("`{KEY}` is not Base64"))?))
        }
        (false, true) => {
            let pairs = split_sas(&secret.word(SAS)?).ok();
            Ok(AzureCredential::SASToken(pairs.with_context(|| format!("`{SAS}` is not a query string"))?))
        }
        _ => bail!("it must have exactly one of the keys `{KEY}` and `{SAS}`"),
    }
}

/// Microsoft Entra Workload ID: the client credentials grant, with the ServiceAccount's token as the assertion.
pub struct ClientAssertion {
    identity: AzureIdentity,
    url: String,
}

impl ClientAssertion {
    pub fn of(blob: &AzureContainer, services: &TokenServices) -> Option<Self> {
        let identity = blob.workload_identity.clone()?;
        let url = format!("{}/{}/oauth2/v2.0/token", services.azure.trim_end_matches('/'), identity.tenant_id);
        Some(Self { identity, url })
    }
}

impl Exchange for ClientAssertion {
    type Credential = AzureCredential;

    fn service_account(&self) -> &str {
        &self.identity.service_account_name
    }

    fn audience(&self) -> &str {
        "api://AzureADTokenExchange"
    }

    async fn exchange(&self, client: &TokenClient, token: &str) -> Result<(AzureCredential, Duration)> {
        let fields = [
            ("grant_type", "client_credentials"),
            ("client_id", &self.identity.client_id),
            ("scope", "https://storage.azure.com/.default"),
            ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
        ];
        let (bearer, lifetime) = oauth_token(&client.post_form(&self.url, &fields, "client_assertion", token).await?)?;
        Ok((AzureCredential::BearerToken(bearer), lifetime))
    }
}
