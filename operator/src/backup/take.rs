//! Taking one backup.
//!
//! A shard's file holds exactly its slots if no move touches the shard from before its follower has caught up until
//! after the snapshot has begun. The backup is whole if those slots, shard by shard, are every slot once.

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use futures::future::join_all;
use object_store::WriteMultipart;
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{CopyState, Epoch, SlotSet};
use tokio::time::{Instant, sleep};

use super::snapshot::Snapshot;
use super::sources::{self, Source};
use crate::act::{Nodes, catch_up, myself};
use crate::api::{RedisCluster, StoredBackup};
use crate::bucket::manifest::{self, Manifest, Shard, Tally};
use crate::bucket::{Storage, brief};
use crate::connection::{Command, Connection};
use crate::context::Context;
use crate::observation::Observation;
use crate::observe::node::{Info, ask_report};
use crate::observe::{observe, provide, usage};
use crate::plan::world::World;
use crate::report;

const SHARDS_AT_ONCE: usize = 2;
const PARTS_AT_ONCE: usize = 2;
/// How long a move that is under way may take to end.
const MOVE_PATIENCE: Duration = Duration::from_secs(600);
/// The pause before each look. It lets a move that is just being ordered begin, which would otherwise fail the backup.
/// It also keeps two attempts from starting in the same second, and so from sharing a folder.
const POLL: Duration = Duration::from_secs(1);
const SYNC_PATIENCE: Duration = Duration::from_secs(120);

/// What changes whenever a primary's slots do, or a move is tried.
#[derive(PartialEq)]
struct Standing {
    slots: SlotSet,
    epoch: Epoch,
    moves: Frame,
}

pub async fn take(context: &Context, cluster: &RedisCluster, storage: &Storage, folder: &str) -> Result<StoredBackup> {
    ensure!(cluster.has_formed(), "the cluster has not formed yet");
    let scope = context.scope(cluster);
    let provided = provide(&scope, &mut Default::default()).await?;
    take_observed(&Nodes { passwords: &provided.passwords }, || observe(&scope, &provided), storage, folder).await
}

/// The part that needs no Kubernetes but for `observe`.
pub async fn take_observed<F: Future<Output = Result<Observation>>>(
    nodes: &Nodes<'_>,
    observe: impl Fn() -> F,
    storage: &Storage,
    folder: &str,
) -> Result<StoredBackup> {
    let deadline = Instant::now() + MOVE_PATIENCE;
    let (started_at, seen, sources) = loop {
        sleep(POLL).await;
        // The time comes first. The observation then shows that no primary had been replaced by that time.
        let started_at = report::now();
        let seen = observe().await?;
        if let Some(sources) = still_sources(nodes, &seen).await? {
            break (started_at, seen, sources);
        }
        ensure!(Instant::now() < deadline, "slots do not stop moving");
    };
    let name = &seen.name;
    let path = format!("{folder}/{}", started_at.replace(['-', ':'], ""));
    let mut shards: Vec<Shard> = Vec::new();
    for batch in sources.chunks(SHARDS_AT_ONCE) {
        let copies = Vec::from_iter(batch.iter().map(|source| copy_shard(nodes, *source, storage, &path, name)));
        // Each is heard out, since an upload that is dropped leaves its parts in the bucket.
        for shard in join_all(copies).await {
            shards.push(shard?);
        }
    }
    let world = World::new(&seen);
    let manifest = Manifest {
        version: manifest::VERSION,
        cluster: name.clone(),
        namespace: Some(seen.namespace.clone()),
        cluster_id: world.cluster_id().map(String::from),
        empty: !world.members().any(|member| member.has_slots() && member.view.has_keys),
        started_at,
        shards,
    };
    let text = serde_json::to_vec_pretty(&manifest)?;
    Manifest::parse(&text).context("slots have moved during the backup")?;
    storage.put(&format!("{path}/{}", manifest::FILE), text).await.context("cannot write the manifest")?;
    Ok(manifest.summary(&path))
}

/// Nothing while slots move.
async fn still_sources(nodes: &Nodes<'_>, seen: &Observation) -> Result<Option<Vec<Source>>> {
    let world = World::new(seen);
    let sources = sources::choose(&world)?;
    let (mut is_still, mut owned) = (true, Vec::new());
    for source in &sources {
        match standing(&mut nodes.connect(&source.primary).await?).await? {
            Some(standing) => owned.push(standing.slots),
            None => is_still = false,
        }
    }
    match manifest::check_cover(owned.iter()) {
        Ok(()) => Ok(Some(sources)),
        Err(_) if !is_still || world.silent_volumes().next().is_none() && !sources.is_empty() => Ok(None),
        Err(error) => Err(error.context("not every primary answers")),
    }
}

/// Nothing while it has keys of slots that are not its own, or lacks any of its own.
async fn standing(primary: &mut Connection) -> Result<Option<Standing>> {
    let moves = primary.call(Command::new("CLUSTER GETSLOTMIGRATIONS")).await?;
    let (info, line) = (Info(primary.text(Command::new("CLUSTER INFO")).await?), myself(primary).await?);
    let is_moving =
        ["running", "recorded"].iter().any(|kind| info.get(&format!("cluster_slot_migrations_{kind}")).is_some());
    let is_still = !is_moving && line.migrating.is_empty() && line.importing.is_empty();
    Ok(is_still.then_some(Standing { slots: line.slots, epoch: line.config_epoch, moves }))
}

async fn copy_shard(
    nodes: &Nodes<'_>,
    source: Source,
    storage: &Storage,
    folder: &str,
    cluster: &str,
) -> Result<Shard> {
    let from = source.follower.unwrap_or(source.primary);
    let pod = from.place.pod_name(cluster);
    let copy = async {
        let (mut primary, mut node) = (nodes.connect(&source.primary).await?, nodes.connect(&from).await?);
        let before = standing(&mut primary).await?.context("its slots have begun to move")?;
        // The primary may have restarted since it was chosen. From here on a restart would end the connection.
        let report = ask_report(&mut primary).await?;
        ensure!(report.primary.is_none(), "its shard has a new primary");
        ensure!(report.copy.is_complete(), "its primary is not ready: {}", report.copy.describe());
        let slot_bytes = usage::ask_slot_bytes(&mut primary, report.capabilities).await?;
        let capacity_bytes = usage::ask(&mut primary).await?.capacity();
        if source.follower.is_some() {
            catch_up(&mut node, &mut primary).await?;
        }
        node.set_patience(SYNC_PATIENCE);
        let snapshot = Snapshot::start(node).await?;
        ensure!(standing(&mut primary).await?.as_ref() == Some(&before), "its shard has changed meanwhile");
        // A follower that has only fallen behind since it caught up still has all that the backup promises.
        let copy = ask_report(&mut nodes.connect(&from).await?).await?.copy;
        let is_intact = matches!(copy, CopyState::Complete | CopyState::Behind | CopyState::NotPersisted);
        ensure!(is_intact, "{}", copy.describe());
        let file = format!("{}.rdb", source.primary.place.pod_name(cluster));
        let mut upload = storage.upload(&format!("{folder}/{file}")).await?;
        match pour(snapshot, &mut upload).await {
            Ok(tally) => {
                upload.finish().await.map_err(brief)?;
                Ok(Shard {
                    file,
                    slots: before.slots.to_string(),
                    pod: pod.clone(),
                    bytes: tally.bytes,
                    sha256: tally.sha256(),
                    slot_memory_bytes: slot_bytes.map(|bytes| manifest::list_bytes(&before.slots, &bytes)),
                    capacity_bytes,
                })
            }
            Err(error) => {
                _ = upload.abort().await;
                Err(error)
            }
        }
    };
    copy.await.map_err(|error: anyhow::Error| anyhow!("cannot copy {pod}: {error:#}"))
}

async fn pour(mut snapshot: Snapshot, upload: &mut WriteMultipart) -> Result<Tally> {
    let mut tally = Tally::default();
    while let Some(piece) = snapshot.next().await? {
        upload.wait_for_capacity(PARTS_AT_ONCE).await.map_err(brief)?;
        tally.add(&piece);
        upload.write(&piece);
    }
    Ok(tally)
}
