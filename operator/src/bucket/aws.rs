//! Amazon S3 and compatible servers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use object_store::aws::{AmazonS3Builder, AwsCredential, AwsCredentialProvider, Checksum};
use object_store::{ObjectStore, StaticCredentialProvider};

use super::access::{Credentials, Transport, checked_endpoint};
use super::identity::{Exchange, LIFETIME};
use super::secret::{BucketSecret, header_word};
use super::token_service::{TokenClient, TokenServices};
use super::{brief, xml_text};
use crate::api::{AwsIdentity, S3Bucket};

pub fn open(s3: &S3Bucket, credentials: Credentials<AssumeRole>, transport: Transport) -> Result<Box<dyn ObjectStore>> {
    let credentials: AwsCredentialProvider = match credentials {
        Credentials::Static(secret) => Arc::new(StaticCredentialProvider::new(static_keys(secret)?)),
        Credentials::Workload(workload) => workload,
    };
    let mut builder = AmazonS3Builder::new()
        .with_credentials(credentials)
        .with_client_options(transport.options)
        .with_retry(transport.retry)
        // Not every compatible server has the request that deletes many objects.
        .with_disable_bulk_delete(true)
        .with_bucket_name(&s3.bucket)
        .with_region(&s3.region);
    if s3.checksum.unwrap_or(s3.endpoint.is_none()) {
        builder = builder.with_checksum_algorithm(Checksum::SHA256);
    }
    if let Some(endpoint) = &s3.endpoint {
        builder = builder.with_endpoint(checked_endpoint(endpoint)?);
    }
    Ok(Box::new(builder.build().map_err(brief)?))
}

fn static_keys(secret: &BucketSecret) -> Result<AwsCredential> {
    Ok(AwsCredential {
        key_id: secret.word("AWS_ACCESS_KEY_ID")?,
        secret_key: secret.word("AWS_SECRET_ACCESS_KEY")?,
        token: secret.has("AWS_SESSION_TOKEN").then(|| secret.word("AWS_SESSION_TOKEN")).transpose()?,
    })
}

/// The call `AssumeRoleWithWebIdentity` of STS, as IAM roles for service accounts (IRSA) use it.
pub struct AssumeRole {
    identity: AwsIdentity,
    url: String,
}

impl AssumeRole {
    pub fn of(s3: &S3Bucket, services: &TokenServices) -> Result<Option<Self>> {
        let Some(identity) = s3.workload_identity.clone() else { return Ok(None) };
        let url = services.aws.clone().map_or_else(|| regional_sts(&s3.region), Ok)?;
        Ok(Some(Self { identity, url }))
    }
}

/// The region becomes part of a host name, so it must look like `eu-west-1`. With `s3` or `s3-eu-west-1` in its
/// place, the host would be somebody's bucket named `sts`.
fn regional_sts(region: &str) -> Result<String> {
    let is_region = region.rsplit_once('-').is_some_and(|(name, number)| {
        name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-') && number.parse::<u8>().is_ok()
    });
    ensure!(is_region, "workloadIdentity needs a region of AWS, and `{region}` is none");
    let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    Ok(format!("https://sts.{region}.{domain}"))
}

impl Exchange for AssumeRole {
    type Credential = AwsCredential;

    fn service_account(&self) -> &str {
        &self.identity.service_account_name
    }

    fn audience(&self) -> &str {
        "sts.amazonaws.com"
    }

    async fn exchange(&self, client: &TokenClient, token: &str) -> Result<(AwsCredential, Duration)> {
        let seconds = LIFETIME.as_secs().to_string();
        let fields = [
            ("Action", "AssumeRoleWithWebIdentity"),
            ("Version", "2011-06-15"),
            ("RoleArn", &self.identity.role_arn),
            ("RoleSessionName", "slotwise-operator"),
            ("DurationSeconds", &seconds),
        ];
        let answer = client.post_form(&self.url, &fields, "WebIdentityToken", token).await?;
        let field = |name| {
            let text =
                xml_text(&answer, name).with_context(|| format!("the token service's answer has no `{name}`"))?;
            header_word(name, text.as_bytes())
        };
        let credential = AwsCredential {
            key_id: field("AccessKeyId")?,
            secret_key: field("SecretAccessKey")?,
            token: Some(field("SessionToken")?),
        };
        Ok((credential, LIFETIME))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_leads_only_to_a_host_of_sts() {
        assert_eq!(regional_sts("us-gov-west-1").unwrap(), "https://sts.us-gov-west-1.amazonaws.com");
        assert_eq!(regional_sts("cn-north-1").unwrap(), "https://sts.cn-north-1.amazonaws.com.cn");
        for other in ["s3", "s3-eu-west-1", "auto", "example.com/eu-west-1"] {
            assert!(regional_sts(other).is_err(), "{other}");
        }
    }
}
