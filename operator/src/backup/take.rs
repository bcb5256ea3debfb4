//! Taking one backup.
//!
//! A shard's file holds exactly its slots if no move touches the shard from before its follower has caught up until
//! after the snapshot has begun. The backup is whole if those slots, shard by shard, are every slot once.

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use futures::future::join_all;
use object_store::WriteMultipart;
use slotwise_protocol::resp::Frame;
use slotwise_protocol::{Epoch, SlotSet};
use tokio::time::{Instant, sleep};

use super::snapshot::Snapshot;
use crate::act::{Nodes, catch_up, myself, provide_shared_objects};
use crate::api::{RedisCluster, StoredBackup};
use crate::bucket::manifest::{self, Manifest, Shard, Tally};
use crate::bucket::{Storage, brief};
use crate::connection::{Command, Connection};
use crate::context::Context;
use crate::observation::Observation;
use crate::observe::node::Info;
use crate::observe::observe;
use crate::plan::Target;
use crate::plan::world::{Member, World};
use crate::report;

const SHARDS_AT_ONCE: usize = 2;
const PARTS_AT_ONCE: usize = 2;
/// How long a move that is under way may take to end.
const MOVE_PATIENCE: Duration = Duration::from_secs(600);
/// It is longer than a reconcile takes from looking for a backup to ordering a move.
const POLL: Duration = Duration::from_secs(1);
const SYNC_PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
struct Source {
    primary: Target,
    /// One that is in sync, if there is any.
    follower: Option<Target>,
}

/// What changes whenever a primary's slots do, or a move is tried.
#[derive(PartialEq)]
struct Standing {
    slots: SlotSet,
    epoch: Epoch,
    moves: Frame,
}

pub async fn take(context: &Context, cluster: &RedisCluster, storage: &Storage, folder: &str) -> Result<StoredBackup> {
    ensure!(cluster.has_formed(), "the cluster has not formed yet");
    // A paused cluster is only read.
    let mut cluster = cluster.clone();
    cluster.spec.paused = true;
    let scope = context.scope(&cluster);
    let (provided, deadline) = (provide_shared_objects(&scope).await?, Instant::now() + MOVE_PATIENCE);
    let nodes = Nodes { passwords: &provided.passwords };
    let sources = loop {
        sleep(POLL).await;
        if let Some(sources) = still_sources(&nodes, &observe(&scope, &provided).await?).await? {
            break sources;
        }
        ensure!(Instant::now() < deadline, "slots do not stop moving");
    };
    let (started_at, name) = (report::now(), &scope.objects.name);
    let path = format!("{folder}/{}", started_at.replace(['-', ':'], ""));
    let mut shards: Vec<Shard> = Vec::new();
    for batch in sources.chunks(SHARDS_AT_ONCE) {
        let copies = Vec::from_iter(batch.iter().map(|source| copy_shard(&nodes, *source, storage, &path, name)));
        // Each is heard out, since an upload that is dropped leaves its parts in the bucket.
        for shard in join_all(copies).await {
            shards.push(shard?);
        }
    }
    let bytes = shards.iter().map(|shard| shard.bytes as i64).sum();
    let manifest =
        Manifest { version: manifest::VERSION, cluster: name.clone(), started_at: started_at.clone(), shards };
    let text = serde_json::to_vec_pretty(&manifest)?;
    Manifest::parse(&text).context("slots have moved during the backup")?;
    storage.put(&format!("{path}/{}", manifest::FILE), text).await.context("cannot write the manifest")?;
    Ok(StoredBackup { path, started_at, bytes })
}

/// Nothing while slots move.
async fn still_sources(nodes: &Nodes<'_>, seen: &Observation) -> Result<Option<Vec<Source>>> {
    let world = World::new(seen);
    let source = |primary: Member| {
        let follower = world.members().find(|member| member.is_copy_of(primary));
        Source { primary: primary.target(), follower: follower.map(Member::target) }
    };
    let sources: Vec<_> = world.members().filter(|member| member.has_slots()).map(source).collect();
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
        if source.follower.is_some() {
            catch_up(&mut node, &mut primary).await?;
        }
        node.set_patience(SYNC_PATIENCE);
        let snapshot = Snapshot::start(node).await?;
        ensure!(standing(&mut primary).await?.as_ref() == Some(&before), "its shard has changed meanwhile");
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
