//! The Secret of a bucket: static credentials, and the certificate authorities of a private server.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use crate::scope::plain;

const AUTHORITIES: &str = "ca.crt";

#[derive(Default)]
pub struct BucketSecret(BTreeMap<String, Vec<u8>>);

impl BucketSecret {
    pub async fn read(api: &Api<Secret>, name: &str) -> Result<Self> {
        let secret = api.get_opt(name).await.map_err(plain)?.context("the Secret does not exist")?;
        Ok(Self(secret.data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0)).collect()))
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn bytes(&self, key: &str) -> Result<&[u8]> {
        Ok(self.0.get(key).with_context(|| format!("the key `{key}` is missing"))?)
    }

    /// A value that is safe in an HTTP header.
    pub fn word(&self, key: &str) -> Result<String> {
        header_word(key, self.bytes(key)?)
    }

    /// PEM certificates.
    pub fn authorities(&self) -> Option<&[u8]> {
        self.0.get(AUTHORITIES).map(Vec::as_slice)
    }
}

/// Checks a credential that goes into an HTTP header, where `object_store` would panic at any other character.
pub fn header_word(name: &str, value: &[u8]) -> Result<String> {
    let value = value.trim_ascii();
    ensure!(!value.is_empty() && value.iter().all(u8::is_ascii_graphic), "`{name}` is not one word of ASCII");
    Ok(String::from_utf8_lossy(value).into_owned())
}
