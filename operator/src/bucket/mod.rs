//! A bucket of S3, Google Cloud Storage or Azure Blob Storage, opened with the credentials of one namespace.

mod access;
mod aws;
mod azure;
mod google;
mod identity;
pub mod manifest;
mod secret;
#[cfg(test)]
mod tests;
mod token_service;

use anyhow::{Result, anyhow, ensure};
use futures::{StreamExt, TryStreamExt};
use kube::Client;
use object_store::path::Path;
use object_store::{GetResult, ObjectStore, ObjectStoreExt, WriteMultipart};

use self::access::Access;
use self::manifest::Manifest;
use self::token_service::TokenServices;
use crate::api::Bucket;

/// An object of S3 or Google has at most 10,000 parts, so a shard's file can have 80 GB.
const PART_BYTES: usize = 8 << 20;
const MAX_MANIFEST: u64 = 4 << 20;
/// The most objects under one folder. A thousand backups of a hundred shards have 101,000.
const MAX_OBJECTS: usize = 250_000;
/// The most characters of a server's error that are passed on.
const MAX_MESSAGE: usize = 300;

pub struct Storage(Box<dyn ObjectStore>);

impl Storage {
    /// `namespace` is that of the resource which names the bucket.
    pub async fn open(client: &Client, namespace: &str, bucket: &Bucket) -> Result<Self> {
        Access { client, namespace, token_services: TokenServices::from_environment() }.open(bucket).await.map(Self)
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
        let objects: Vec<_> = self.0.list(Some(&folder)).take(MAX_OBJECTS + 1).try_collect().await.map_err(brief)?;
        ensure!(objects.len() <= MAX_OBJECTS, "the folder has more than {MAX_OBJECTS} objects");
        let relative = |path: &Path| Some(Path::from_iter(path.prefix_match(&folder)?).to_string());
        Ok(objects.iter().filter_map(|object| Some((relative(&object.location)?, object.size))).collect())
    }

    /// The names of the folders directly in this one, which is empty for the top of the bucket.
    pub async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let listing = self.0.list_with_delimiter(Some(&Path::parse(folder)?)).await.map_err(brief)?;
        Ok(listing.common_prefixes.iter().filter_map(Path::filename).map(String::from).collect())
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
    let text = xml_text(&cause, "Code").map_or(cause.clone(), |code| format!("the storage says {code}"));
    anyhow!(text.chars().take(MAX_MESSAGE).collect::<String>())
}

/// The text of the first element of this name.
fn xml_text<'a>(xml: &'a str, element: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{element}>"))?;
    rest.split_once('<').map(|(text, _)| text)
}
