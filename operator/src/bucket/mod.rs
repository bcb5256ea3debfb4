//! An S3-compatible bucket. Its credentials come from a Secret and nowhere else.

pub mod manifest;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures::TryStreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{Certificate, ClientOptions, GetResult, ObjectStore, ObjectStoreExt, RetryConfig, WriteMultipart};

use crate::api::Bucket;
use crate::scope::plain;

/// An object has at most 10,000 parts, so a shard's file can have 80 GB.
const PART_BYTES: usize = 8 << 20;
/// How long the server may be silent.
const PATIENCE: Duration = Duration::from_secs(120);
const RETRIES: usize = 5;

pub struct Storage(AmazonS3);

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
        Ok(Self(builder.build().map_err(brief)?))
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

    /// Deletes the backups in a folder but for the newest whole ones. Their names sort by time.
    pub async fn keep_newest(&self, folder: &str, count: usize) -> Result<()> {
        let (folder, mut backups) = (Path::parse(folder)?, BTreeMap::<String, Vec<Path>>::new());
        for object in self.0.list(Some(&folder)).try_collect::<Vec<_>>().await.map_err(brief)? {
            let name =
                object.location.prefix_match(&folder).and_then(|mut rest| Some(rest.next()?.as_ref().to_owned()));
            backups.entry(name.unwrap_or_default()).or_default().push(object.location);
        }
        let (is_manifest, mut kept) = (|path: &Path| path.filename() == Some(manifest::FILE), 0);
        for mut files in backups.into_values().rev() {
            if kept < count && files.iter().any(is_manifest) {
                kept += 1;
                continue;
            }
            files.sort_by_key(|path| !is_manifest(path));
            for path in files {
                self.0.delete(&path).await.map_err(brief)?;
            }
        }
        Ok(())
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
