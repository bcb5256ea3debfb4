//! What one namespace may use to open a bucket: its own Secrets and its own ServiceAccounts.
//!
//! `object_store` falls back to the machine's metadata service, or to files in the home folder, when it is given no
//! credentials. That would lend the operator's identity to every namespace. So each cloud's module gets a
//! [`Credentials`], which has no third case, and always passes explicit credentials to the library.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kube::{Api, Client};
use object_store::{Certificate, ClientOptions, ObjectStore, RetryConfig};

use super::identity::{Exchange, Workload};
use super::secret::BucketSecret;
use super::token_service::{TokenClient, TokenServices};
use super::{aws, azure, brief, google};
use crate::api::Bucket;

/// How long the server may be silent.
const READ_TIMEOUT: Duration = Duration::from_secs(120);
const RETRIES: usize = 5;

pub struct Access<'a> {
    pub client: &'a Client,
    pub namespace: &'a str,
    pub token_services: TokenServices,
}

pub enum Credentials<'a, E: Exchange> {
    Static(&'a BucketSecret),
    Workload(Arc<Workload<E>>),
}

/// How requests are sent, in any cloud. The HTTP client takes its proxy from the operator's environment.
pub struct Transport {
    pub options: ClientOptions,
    pub retry: RetryConfig,
}

impl Access<'_> {
    pub async fn open(&self, bucket: &Bucket) -> Result<Box<dyn ObjectStore>> {
        let services = &self.token_services;
        match (&bucket.s3, &bucket.gcs, &bucket.azure) {
            (Some(s3), None, None) => {
                let exchange = aws::AssumeRole::of(s3, services)?;
                self.open_with(s3.secret_name.as_deref(), exchange, |login, transport| aws::open(s3, login, transport))
                    .await
            }
            (None, Some(gcs), None) => {
                let exchange = google::Federation::of(gcs, services)?;
                let secret = gcs.secret_name.as_deref();
                self.open_with(secret, exchange, |login, transport| google::open(gcs, login, transport)).await
            }
            (None, None, Some(blob)) => {
                let exchange = azure::ClientAssertion::of(blob, services);
                let secret = blob.secret_name.as_deref();
                self.open_with(secret, exchange, |login, transport| azure::open(blob, login, transport)).await
            }
            _ => bail!("give exactly one of s3, gcs and azure"),
        }
    }

    async fn open_with<E: Exchange>(
        &self,
        secret_name: Option<&str>,
        exchange: Option<E>,
        build: impl FnOnce(Credentials<E>, Transport) -> Result<Box<dyn ObjectStore>>,
    ) -> Result<Box<dyn ObjectStore>> {
        let failure = match (&exchange, secret_name) {
            (Some(exchange), _) => {
                format!("cannot use the bucket as the ServiceAccount {}", exchange.service_account())
            }
            (None, Some(name)) => format!("cannot use the bucket with the Secret {name}"),
            (None, None) => bail!("give secretName or workloadIdentity"),
        };
        let open = async {
            let secret = match secret_name {
                Some(name) => BucketSecret::read(&Api::namespaced(self.client.clone(), self.namespace), name).await?,
                None => BucketSecret::default(),
            };
            let transport = Transport::new(secret.authorities())?;
            let Some(exchange) = exchange else { return build(Credentials::Static(&secret), transport) };
            ensure!(
                secret_name.is_none() || secret.authorities().is_some(),
                "beside workloadIdentity the Secret only supplies `ca.crt`, and it has none: remove secretName"
            );
            let accounts = Api::namespaced(self.client.clone(), self.namespace);
            let workload = Workload::log_in(accounts, TokenClient::new(secret.authorities())?, exchange).await?;
            build(Credentials::Workload(Arc::new(workload)), transport)
        };
        open.await.context(failure)
    }
}

impl Transport {
    fn new(private_authorities: Option<&[u8]>) -> Result<Self> {
        // The image has no certificates of its own.
        let authorities = match private_authorities {
            Some(pem) => Certificate::from_pem_bundle(pem),
            None => webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|der| Certificate::from_der(der)).collect(),
        };
        let authorities: Vec<_> = authorities.map_err(brief).context("`ca.crt` is not PEM")?;
        ensure!(!authorities.is_empty(), "`ca.crt` has no certificate");
        let options = ClientOptions::new()
            .with_allow_http(true)
            .with_timeout_disabled()
            .with_read_timeout(READ_TIMEOUT)
            .with_no_system_certificates(true);
        Ok(Self {
            options: authorities.into_iter().fold(options, ClientOptions::with_root_certificate),
            retry: RetryConfig { max_retries: RETRIES, ..RetryConfig::default() },
        })
    }
}

/// A bucket's `endpoint` without its last slash. `object_store` would panic at one that it cannot parse.
pub fn checked_endpoint(endpoint: &str) -> Result<&str> {
    ensure!(endpoint.parse::<http::Uri>().is_ok() && reqwest::Url::parse(endpoint).is_ok(), "the endpoint is no URL");
    Ok(endpoint.trim_end_matches('/'))
}
