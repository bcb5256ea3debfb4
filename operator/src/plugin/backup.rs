//! `kubectl slotwise backup`, which makes a RedisClusterBackup with no schedule.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use kube::api::{ListParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::json;
use slotwise_operator::api::RedisClusterBackup;

use crate::Kubernetes;

#[derive(clap::Args)]
pub struct Options {
    /// The RedisCluster. It may be left out if the namespace has only one.
    cluster: Option<String>,
    /// An S3 bucket. By default, the storage is that of the cluster's newest RedisClusterBackup.
    #[arg(long, requires = "secret")]
    bucket: Option<String>,
    /// The Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[arg(long, requires = "bucket")]
    secret: Option<String>,
    /// The server's URL, if it is not Amazon's.
    #[arg(long, requires = "bucket")]
    endpoint: Option<String>,
    /// The bucket's region.
    #[arg(long, default_value = "us-east-1")]
    region: String,
    /// The folder in the bucket.
    #[arg(long)]
    prefix: Option<String>,
    /// The most seconds to wait. With 0 it does not.
    #[arg(long, default_value_t = 3600)]
    timeout: u32,
}

pub async fn take(kubernetes: &Kubernetes, options: Options) -> Result<()> {
    let cluster = kubernetes.cluster(options.cluster.as_deref()).await?.name_any();
    let backups = Api::<RedisClusterBackup>::default_namespaced(kubernetes.client.clone());
    let (mut spec, prefix) = match &options.bucket {
        Some(bucket) => {
            let Options { secret, endpoint, region, .. } = &options;
            let s3 = json!({"bucket": bucket, "secretName": secret, "endpoint": endpoint, "region": region});
            (json!({"s3": s3}), options.prefix)
        }
        None => {
            let own =
                backups.list(&ListParams::default()).await?.into_iter().filter(|it| it.spec.cluster_name == cluster);
            let newest = own.max_by_key(ResourceExt::creation_timestamp);
            let spec = newest
                .with_context(|| format!("{cluster} has no RedisClusterBackup: give --bucket and --secret"))?
                .spec;
            (json!(spec.bucket), options.prefix.or(spec.prefix))
        }
    };
    spec["clusterName"] = json!(cluster);
    spec["prefix"] = json!(prefix);
    let mut backup = RedisClusterBackup::new("", serde_json::from_value(spec)?);
    (backup.metadata.name, backup.metadata.generate_name) = (None, Some(format!("{cluster}-")));
    let name = backups.create(&PostParams::default(), &backup).await?.name_any();
    println!("redisclusterbackup/{name} created");
    for _ in 0..options.timeout {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let status = backups.get(&name).await?.status.unwrap_or_default();
        if let Some(stored) = status.backups.first() {
            println!("{} bytes are in {}", stored.bytes, stored.path);
            return Ok(());
        } else if let Some(failure) = status.conditions.iter().find(|condition| condition.reason == "Failed") {
            bail!("{}. The operator tries again until rdcb/{name} is deleted", failure.message);
        }
    }
    if options.timeout == 0 { Ok(()) } else { bail!("rdcb/{name} is not complete yet") }
}
