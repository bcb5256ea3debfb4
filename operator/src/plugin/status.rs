//! `kubectl slotwise status`. Lag and memory come from each pod's metrics, through the API server.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use serde::Serialize;
use slotwise_operator::api::{Condition, DEGRADED, FAULT_TOLERANT, NEARLY_FULL, READY, RedisCluster, ShardStatus};
use slotwise_operator::objects::{CLUSTER_LABEL, SHARD_LABEL, ZONE_LABEL};
use slotwise_operator::ports::HTTP_PORT;
use slotwise_protocol::Slot;

use crate::{Kubernetes, freshness, picture};

const PATIENCE: Duration = Duration::from_secs(3);
const PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    /// The RedisCluster. It may be left out if the namespace has only one.
    cluster: Option<String>,
    /// Goes on showing it, with the progress of a reshard.
    #[arg(short, long)]
    watch: bool,
    /// Prints one JSON object, or with --watch one on each line.
    #[arg(short, long, value_parser = ["json"])]
    output: Option<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub name: String,
    pub state: String,
    pub message: String,
    /// What is broken.
    pub trouble: Option<String>,
    /// The memory or the volume that is nearly full.
    pub warning: Option<String>,
    /// The single loss that the cluster would not survive.
    pub weakness: Option<String>,
    pub slots_to_move: usize,
    pub shards: Vec<Shard>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Shard {
    pub index: u16,
    pub slots: String,
    pub slot_count: u16,
    pub pods: Vec<Member>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    pub name: String,
    /// `primary`, `follower` if it has a copy of the data, or else `joining` or `down`.
    pub role: &'static str,
    /// Why the operator does not count it as a complete copy.
    pub not_in_sync: Option<String>,
    pub zone: Option<String>,
    pub lag_bytes: Option<u64>,
    pub keys: Option<u64>,
    pub memory_bytes: Option<u64>,
    pub max_memory_bytes: Option<u64>,
}

pub async fn show(kubernetes: &Kubernetes, options: Options) -> Result<()> {
    let (mut out, mut peak, mut shown) = (std::io::stdout(), 0, String::new());
    loop {
        let status = read(kubernetes, &kubernetes.cluster(options.cluster.as_deref()).await?).await?;
        peak = if status.slots_to_move == 0 { 0 } else { status.slots_to_move.max(peak) };
        let text = match (&options.output, options.watch) {
            (Some(_), true) => serde_json::to_string(&status)?,
            (Some(_), false) => serde_json::to_string_pretty(&status)?,
            (None, true) if out.is_terminal() => format!("\x1b[H\x1b[2J{}", picture::draw(&status, Some(peak))),
            (None, watch) => picture::draw(&status, watch.then_some(peak)),
        };
        // A reader that has gone, such as `head`, is no error.
        if (text != shown && writeln!(out, "{text}").is_err()) || !options.watch {
            return Ok(());
        }
        shown = text;
        tokio::time::sleep(PERIOD).await;
    }
}

async fn read(kubernetes: &Kubernetes, cluster: &RedisCluster) -> Result<Status> {
    let (name, status) = (cluster.name_any(), cluster.status.clone().unwrap_or_default());
    let selection = ListParams::default().labels(&format!("{CLUSTER_LABEL}={name}"));
    let pods = Api::<Pod>::default_namespaced(kubernetes.client.clone()).list(&selection).await?.items;
    let ready = status.conditions.iter().find(|condition| condition.kind == READY);
    let share =
        |index| if index < cluster.spec.replicas { Slot::COUNT.div_ceil(cluster.spec.replicas.into()) } else { 0 };
    let state = ready.map_or("Unknown", |ready| &ready.reason);
    let (state, message) = match freshness::staleness(&kubernetes.client, &status, &pods).await {
        Some(why) => ("Stale", format!("{why}, so what follows may no longer be true. The last state was {state}")),
        None => (state, ready.map_or("The operator has not looked at it yet", |ready| &ready.message).into()),
    };
    let weakness = status.conditions.iter().find(|it| it.kind == FAULT_TOLERANT && it.status == "False");
    Ok(Status {
        state: state.into(),
        message,
        weakness: weakness.map(|it| it.message.clone()),
        trouble: Condition::holding(&status.conditions, DEGRADED).map(|it| format!("{}: {}", it.reason, it.message)),
        warning: Condition::holding(&status.conditions, NEARLY_FULL).map(|it| format!("{}: {}", it.reason, it.message)),
        slots_to_move: status.shards.iter().map(|it| usize::from(it.slot_count).saturating_sub(share(it.index))).sum(),
        shards: join_all(status.shards.iter().map(|shard| read_shard(kubernetes, shard, &pods))).await,
        name,
    })
}

async fn read_shard(kubernetes: &Kubernetes, shard: &ShardStatus, pods: &[Pod]) -> Shard {
    let own = pods.iter().filter(|pod| pod.labels().get(SHARD_LABEL) == Some(&shard.index.to_string()));
    let read = join_all(own.map(|pod| read_pod(kubernetes, shard, pod))).await;
    let head = read.iter().find(|(member, _)| member.role == "primary").and_then(|(_, offset)| *offset);
    let with_lag = |(member, offset): (Member, Option<u64>)| {
        let lag_bytes =
            head.zip(offset).filter(|_| member.role != "primary").map(|(head, own)| head.saturating_sub(own));
        Member { lag_bytes, ..member }
    };
    Shard {
        index: shard.index,
        slots: shard.slots.clone(),
        slot_count: shard.slot_count,
        pods: read.into_iter().map(with_lag).collect(),
    }
}

/// With its offset. What the user has no right to read is left out.
async fn read_pod(kubernetes: &Kubernetes, shard: &ShardStatus, pod: &Pod) -> (Member, Option<u64>) {
    let (client, name) = (&kubernetes.client, pod.name_any());
    let path = format!("/api/v1/namespaces/{}/pods/{name}:{HTTP_PORT}/proxy/metrics", client.default_namespace());
    let trouble = shard.trouble_of(&name);
    let scrape = async {
        // The API server asks whoever has the pod's address, and only the operator can tell who that is.
        if trouble.is_some_and(|trouble| !trouble.answers) {
            return None;
        }
        client.request_text(http::Request::get(path).body(Vec::new()).ok()?).await.ok()
    };
    let page = tokio::time::timeout(PATIENCE, scrape).await.ok().flatten().unwrap_or_default();
    let metric = |name: &str| page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
    let zone = async {
        let host = Api::<Node>::all(client.clone()).get_metadata(pod.spec.as_ref()?.node_name.as_ref()?).await.ok()?;
        host.labels().get(ZONE_LABEL).cloned()
    };
    let member = Member {
        role: match () {
            () if shard.primary.as_ref() == Some(&name) => "primary",
            () if shard.followers.contains(&name) || trouble.is_some_and(|trouble| trouble.has_data) => "follower",
            () if trouble.map_or(page.is_empty(), |trouble| !trouble.answers) => "down",
            () => "joining",
        },
        not_in_sync: trouble.map(|trouble| trouble.reason.clone()),
        zone: zone.await,
        keys: metric("redis_db_keys{db=\"db0\"}").or(metric("redis_up").map(|_| 0)),
        memory_bytes: metric("redis_memory_used_bytes"),
        max_memory_bytes: metric("redis_memory_max_bytes").filter(|bytes| *bytes > 0),
        lag_bytes: None,
        name,
    };
    (member, metric("redis_master_repl_offset"))
}
