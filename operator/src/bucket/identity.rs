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
use tracing::warn;

use super::token_service::TokenClient;
use crate::scope::plain;

/// The shortest life that Kubernetes grants a token.
const TOKEN_SECONDS: i64 = 600;
/// The life that is asked for a cloud's credential, and the longest that is relied on.
pub const LIFETIME: Duration = Duration::from_secs(3600);
/// How long after a failed renewal the next one is tried.
const RETRY: Duration = Duration::from_secs(60);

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
    expires_at: Instant,
}

impl<C> Held<C> {
    fn new(credential: C, requested_at: Instant, lifetime: Duration) -> Self {
        let lifetime = lifetime.min(LIFETIME);
        Self {
            credential: Arc::new(credential),
            renew_at: requested_at + lifetime / 2,
            expires_at: requested_at + lifetime,
        }
    }

    /// Puts a failed renewal off, so that a short outage of the token service does not fail a long backup. Returns
    /// `false` if the credential is too near its expiry for that.
    fn postpone_renewal(&mut self, now: Instant) -> bool {
        let outlasts_retry = now + 2 * RETRY < self.expires_at;
        if outlasts_retry {
            self.renew_at = now + RETRY;
        }
        outlasts_retry
    }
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
        match self.obtain().await {
            Ok((credential, lifetime)) => Ok(held.insert(Held::new(credential, now, lifetime)).credential.clone()),
            Err(error) => {
                let Some(held) = held.as_mut() else { return Err(error) };
                if !held.postpone_renewal(Instant::now()) {
                    return Err(error);
                }
                warn!("cannot renew the bucket's credentials yet: {error:#}");
                Ok(held.credential.clone())
            }
        }
    }

    async fn obtain(&self) -> Result<(E::Credential, Duration)> {
        let token = self.request_token().await.context("Kubernetes issues no token")?;
        self.exchange.exchange(&self.client, &token).await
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_renewed_halfway_and_outlives_failed_renewals_until_near_its_expiry() {
        let start = Instant::now();
        let minute = |number: u64| start + Duration::from_secs(60 * number);
        let mut held = Held::new((), start, Duration::MAX);
        assert_eq!(held.renew_at, minute(30));
        assert!(held.postpone_renewal(minute(30)));
        assert_eq!(held.renew_at, minute(31));
        assert!(!held.postpone_renewal(minute(58)));
    }
}
