//! An S3-compatible bucket. Its credentials come from a Secret and nowhere else.

pub mod manifest;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{Certificate, ClientOptions, GetResult, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart};

use self::manifest::Manifest;
use crate::api::Bucket;
use crate::scope::plain;

/// An object has at most 10,000 parts, so a shard's file can have 80 GB.
const PART_BYTES: usize = 8 << 20;
/// How long the server may be silent.
const PATIENCE: Duration = Duration::from_secs(120);
const RETRIES: usize = 5;
const MAX_MANIFEST: u64 = 4 << 20;

pub struct Storage(Box<dyn ObjectStore>);

impl Storage {
    pub async fn open(client: &Client, namespace: &str, bucket: &Bucket) -> Result<Self> {
        let secret = Api::<Secret>::namespaced(client.clone(), namespace).get_opt(&bucket.secret_name).await;
        let opened = secret.map_err(plain)?.context("it does not exist").and_then(|secret| {
            Self::with(bucket, &secret.data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0)).collect())
        });
        opened.with_context(|| format!("cannot use the bucket with the Secret {}", bucket.secret_name))
    }

    fn with(bucket: &Bucket, secret: &BTreeMap<String, Vec<u8>>) -> Result<Self> {
        // They go into headers, where the library takes any other character for a bug of ours.
        let word = |key: &str| {
            let bytes = secret.get(key).with_context(|| format!("the key `{key}` is missing"))?.trim_ascii();
            ensure!(!bytes.is_empty() && bytes.iter().all(u8::is_ascii_graphic), "`{key}` is not one word of ASCII");
            Ok(String::from_utf8_lossy(bytes).into_owned())
        };
        // The image has no certificates of its own.
        let authorities = match secret.get("ca.crt") {
            Some(pem) => Certificate::from_pem_bundle(pem),
            None => webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(|der| Certificate::from_der(der)).collect(),
        };
        let options = ClientOptions::new().with_allow_http(true).with_timeout_disabled().with_read_timeout(PATIENCE);
        let options = authorities.map_err(brief)?.into_iter().fold(options, ClientOptions::with_root_certificate);
        let mut builder = AmazonS3Builder::new()
            .with_client_options(options.with_no_system_certificates(true))
            .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() })
            // Not every compatible server has the request that deletes many objects.
            .with_disable_bulk_delete(true)
            .with_bucket_name(&bucket.bucket)
            .with_region(&bucket.region)
            .with_access_key_id(word("AWS_ACCESS_KEY_ID")?)
            .with_secret_access_key(word("AWS_SECRET_ACCESS_KEY")?);
        if secret.contains_key("AWS_SESSION_TOKEN") {
            builder = builder.with_token(word("AWS_SESSION_TOKEN")?);
        }
        if let Some(endpoint) = &bucket.endpoint {
            let is_url = endpoint.parse::<http::Uri>().is_ok() && reqwest::Url::parse(endpoint).is_ok();
            ensure!(is_url, "the endpoint is no URL");
            builder = builder.with_endpoint(endpoint.trim_end_matches('/'));
        }
        Ok(Self(Box::new(builder.build().map_err(brief)?)))
    }

    #[cfg(test)]
    pub fn in_memory() -> Self {
        Self(Box::new(object_store::memory::InMemory::new()))
    }

    pub async fn get(&self, path: &str) -> Result<GetResult> {
        self.0.get(&Path::parse(path)?).await.map_err(brief)
    }

    pub async fn put(&self, path: &str, bytes: Vec<u8>) -> Result<()> {
        self.0.put(&Path::parse(path)?, bytes.into()).await.map(drop).map_err(brief)
    }

    /// The object appears only when the upload is finished.
    pub async fn upload(&self, path: &str) -> Result<WriteMultipart> {
        let upload = self.0.put_multipart(&Path::parse(path)?).await.map_err(brief)?;
        Ok(WriteMultipart::new_with_chunk_size(upload, PART_BYTES))
    }

    pub async fn delete(&self, path: &str) -> Result<()> {
        self.0.delete(&Path::parse(path)?).await.map_err(brief)
    }

    /// Every object under a folder, with its path from there and its size.
    pub async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let folder = Path::parse(folder)?;
        let objects: Vec<_> = self.0.list(Some(&folder)).try_collect().await.map_err(brief)?;
        let relative = |path: &Path| Some(Path::from_iter(path.prefix_match(&folder)?).to_string());
        Ok(objects.iter().filter_map(|object| Some((relative(&object.location)?, object.size))).collect())
    }

    /// That of the backup in this folder.
    pub async fn manifest(&self, folder: &str) -> Result<Manifest> {
        let object = self.get(&format!("{folder}/{}", manifest::FILE)).await?;
        ensure!(object.meta.size <= MAX_MANIFEST, "it is longer than {MAX_MANIFEST} bytes");
        Manifest::parse(&object.bytes().await.map_err(brief)?)
    }
}

/// The cause alone. The library's words have times and request ids, which would change a status at every attempt.
pub fn brief(error: object_store::Error) -> anyhow::Error {
    let cause = anyhow::Error::from(error).root_cause().to_string();
    let code = cause.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
    let text: String =
        code.map_or(cause.clone(), |code| format!("the storage says {code}")).chars().take(300).collect();
    anyhow!(text)
}
