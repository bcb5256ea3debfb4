//! The commands that patch the resource.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};
use slotwise_operator::api::{AdoptionStage, Condition, DEGRADED, READY, RedisCluster};
use slotwise_operator::observation::Place;
use slotwise_operator::plan::{ACCEPT_LOSS_ANNOTATION, PREFER_ANNOTATION};
use slotwise_operator::report;

use crate::Kubernetes;

const POLL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Failover {
    /// The pod, such as demo-0-1.
    pod: String,
    /// Lets the operator choose that shard's primary again.
    #[arg(long)]
    release: bool,
    /// The most seconds to wait.
    #[arg(long, default_value_t = 120)]
    timeout: u32,
}

async fn patch(kubernetes: &Kubernetes, cluster: &RedisCluster, change: Value) -> Result<()> {
    kubernetes.clusters().patch(&cluster.name_any(), &PatchParams::default(), &Patch::Merge(change)).await?;
    Ok(())
}

/// It fails if the resource has changed since it was read, since the value was made from that.
async fn annotate(kubernetes: &Kubernetes, cluster: &RedisCluster, name: &str, value: &str) -> Result<()> {
    let annotations = json!({name: Some(value).filter(|value| !value.is_empty())});
    patch(
        kubernetes,
        cluster,
        json!({"metadata": {"resourceVersion": cluster.resource_version(), "annotations": annotations}}),
    )
    .await
}

pub async fn fail_over(kubernetes: &Kubernetes, Failover { pod, release, timeout }: Failover) -> Result<()> {
    let name = pod.rsplitn(3, '-').nth(2).unwrap_or_default();
    let place = Place::of_pod(name, &pod).with_context(|| format!("{pod} is not a pod's name, such as demo-0-1"))?;
    let cluster = kubernetes.cluster(Some(name)).await?;
    let shard = |cluster: RedisCluster| cluster.status?.shards.into_iter().find(|shard| shard.index == place.shard);
    let is_copy = shard(cluster.clone()).is_some_and(|it| it.followers.iter().chain(&it.primary).any(|it| *it == pod));
    let reason = shard(cluster.clone()).and_then(|it| Some(format!(": {}", it.trouble_of(&pod)?.reason)));
    ensure!(is_copy || release, "{pod} is not an in-sync copy of its shard{}", reason.unwrap_or_default());
    let preferred = cluster.annotations().get(PREFER_ANNOTATION).into_iter().flat_map(|pods| pods.split(','));
    let others = preferred.filter(|other| Place::of_pod(name, other.trim()).is_some_and(|it| it.shard != place.shard));
    let pods: Vec<_> = others.chain((!release).then_some(pod.as_str())).collect();
    annotate(kubernetes, &cluster, PREFER_ANNOTATION, &pods.join(",")).await?;
    if release {
        println!("The operator chooses the primary of shard {} again.", place.shard);
        return Ok(());
    }
    for _ in 0..(Duration::from_secs(timeout.into()).as_millis() / POLL.as_millis()) {
        if shard(kubernetes.cluster(Some(name)).await?).is_some_and(|shard| shard.primary.as_ref() == Some(&pod)) {
            println!("{pod} is the primary of shard {}, and stays so until you add --release.", place.shard);
            return Ok(());
        }
        tokio::time::sleep(POLL).await;
    }
    bail!("{pod} has not taken over yet, and will once it can: see `kubectl slotwise status {name}`")
}

pub async fn restart(kubernetes: &Kubernetes, name: Option<&str>) -> Result<()> {
    let cluster = kubernetes.cluster(name).await?;
    let annotations = json!({"slotwise.dev/restarted-at": report::now()});
    patch(kubernetes, &cluster, json!({"spec": {"podTemplate": {"annotations": annotations}}})).await?;
    println!("The pods restart one by one. To wait: kubectl wait --for=condition={READY} rdc/{}", cluster.name_any());
    Ok(())
}

pub async fn adopt(kubernetes: &Kubernetes, name: &str, stage: AdoptionStage) -> Result<()> {
    let cluster = kubernetes.cluster(Some(name)).await?;
    ensure!(cluster.adoption().is_some(), "{name} is not adopting a cluster");
    patch(kubernetes, &cluster, json!({"spec": {"adopt": {"stage": stage}}})).await?;
    println!("The stage is {stage:?}. To watch: kubectl slotwise status {name} --watch");
    Ok(())
}

pub async fn accept_loss(kubernetes: &Kubernetes, name: Option<&str>, yes: bool) -> Result<()> {
    let cluster = kubernetes.cluster(name).await?;
    let trouble = cluster.status.as_ref().and_then(|status| Condition::holding(&status.conditions, DEGRADED));
    let asked = trouble.and_then(|trouble| trouble.message.rsplit_once(": kubectl annotate "));
    let words = asked.and_then(|(_, command)| command.split_once(&format!("{ACCEPT_LOSS_ANNOTATION}=")));
    let ((loss, _), (_, words)) = asked.zip(words).context("the operator is not waiting for an override")?;
    ensure!(yes, "{loss}: add --yes");
    annotate(kubernetes, &cluster, ACCEPT_LOSS_ANNOTATION, words).await?;
    println!("{loss}: allowed.");
    Ok(())
}
