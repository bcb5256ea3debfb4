//! Workload identity: cloud credentials for a ServiceAccount, with no stored key.
//!
//! The operator asks Kubernetes for a short-lived token of a ServiceAccount in the resource's own namespace, and
//! exchanges it at the cloud's token service. The token's subject is `system:serviceaccount:NAMESPACE:NAME`, and the
//! cloud decides by that. So a resource that names another namespace's role is refused by the cloud.
//!
//! A resource chooses neither the token's audience nor the server that receives the token. If it could, it would ask
//! for the API server's audience and have the token sent to its author. Credentials last as long as one open bucket,
//! and are never shared between resources.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::api::authentication::v1::{TokenRequest, TokenRequestSpec};
use k8s_openapi::api::core::v1::ServiceAccount;
use kube::Api;
use kube::api::PostParams;
use object_store::CredentialProvider;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::token_service::TokenClient;
use crate::scope::plain;

/// The shortest life that Kubernetes grants a token.
const TOKEN_SECONDS: i64 = 600;
/// The life that is asked for a cloud's credential, and the longest that is relied on.
pub const LIFETIME: Duration = Duration::from_secs(3600);

/// One cloud's way from a ServiceAccount's token to a credential for its storage.
pub trait Exchange: Send + Sync + 'static {
    type Credential: Send + Sync;

    fn service_account(&self) -> &str;

    /// The audience that the cloud expects in the token.
    fn audience(&self) -> &str;

    /// Returns the credential, and how long it is valid.
    fn exchange(
        &self,
        client: &TokenClient,
        token: &str,
    ) -> impl Future<Output = Result<(Self::Credential, Duration)>> + Send;
}

/// Supplies the credential for each request, and renews it halfway through its life, since a backup can outlast it.
pub struct Workload<E: Exchange> {
    accounts: Api<ServiceAccount>,
    client: TokenClient,
    exchange: E,
    held: Mutex<Option<Held<E::Credential>>>,
}

struct Held<C> {
    credential: Arc<C>,
    renew_at: Instant,
}

impl<E: Exchange> Workload<E> {
    /// Gets the first credential at once, so that a refusal is not mistaken for one by the storage.
    pub async fn log_in(accounts: Api<ServiceAccount>, client: TokenClient, exchange: E) -> Result<Self> {
        let workload = Self { accounts, client, exchange, held: Mutex::default() };
        workload.credential().await?;
        Ok(workload)
    }

    async fn credential(&self) -> Result<Arc<E::Credential>> {
        let mut held = self.held.lock().await;
        let now = Instant::now();
        if let Some(held) = held.as_ref().filter(|held| now < held.renew_at) {
            return Ok(held.credential.clone());
        }
        let token = self.request_token().await.context("Kubernetes issues no token")?;
        let (credential, lifetime) = self.exchange.exchange(&self.client, &token).await?;
        let credential = Arc::new(credential);
        *held = Some(Held { credential: credential.clone(), renew_at: now + lifetime.min(LIFETIME) / 2 });
        Ok(credential)
    }

    async fn request_token(&self) -> Result<String> {
        let spec = TokenRequestSpec {
            audiences: vec![self.exchange.audience().into()],
            expiration_seconds: Some(TOKEN_SECONDS),
            bound_object_ref: None,
        };
        let request = TokenRequest { spec, ..TokenRequest::default() };
        let name = self.exchange.service_account();
        let answer = self.accounts.create_token_request(name, &PostParams::default(), &request).await.map_err(plain)?;
        Ok(answer.status.context("its answer has no status")?.token)
    }
}

#[async_trait::async_trait]
impl<E: Exchange> CredentialProvider for Workload<E> {
    type Credential = E::Credential;

    async fn get_credential(&self) -> object_store::Result<Arc<E::Credential>> {
        self.credential().await.map_err(|error| object_store::Error::Generic {
            store: "workload identity",
            source: format!("cannot renew the credentials: {error:#}").into(),
        })
    }
}

impl<E: Exchange> fmt::Debug for Workload<E> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "the ServiceAccount {}", self.exchange.service_account())
    }
}
