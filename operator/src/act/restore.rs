//! Loading a backup, or plain RDB files, into a cluster that has never served. Each primary is sent the files that may
//! have keys of its slots, and keeps those.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use futures::future::try_join_all;
use slotwise_protocol::{Epoch, SlotSet};

use super::copies::catch_up;
use super::{Nodes, myself};
use crate::api::{RedisClusterBackup, Restore};
use crate::bucket::manifest::{self, Tally};
use crate::bucket::{Storage, brief};
use crate::connection::{Command, Connection};
use crate::observe::node::Info;
use crate::plan::Target;
use crate::scope::{Scope, plain};

/// How long a node may take over one key, or to sync its AOF.
const PATIENCE: Duration = Duration::from_secs(300);

struct File {
    path: String,
    slots: SlotSet,
    /// Its size and SHA-256, where a manifest gives them.
    expected: Option<(u64, String)>,
}

/// What must be the same on a primary before and after. No connection is held between, since `timeout` would close it.
#[derive(PartialEq)]
struct Progress {
    run_id: String,
    slots: SlotSet,
    epoch: Epoch,
    evicted: Option<u64>,
}

/// With `spec.restore` removed, it only empties what an earlier attempt has left.
pub async fn restore(scope: &Scope<'_>, nodes: &Nodes<'_>, shards: &[Vec<Target>]) -> Result<()> {
    let source = match &scope.cluster.spec.restore {
        Some(restore) => Some(locate(scope, restore).await?),
        None => None,
    };
    let mut primaries = Vec::new();
    for shard in shards {
        let target = *shard.first().context("a shard has no primary")?;
        let mut node = nodes.connect(&target).await?;
        node.pipeline(["FLUSHALL", "FUNCTION FLUSH"].map(Command::new)).await?;
        primaries.push((target, progress(&mut node).await?));
    }
    let owners: Vec<_> = primaries.iter().map(|(target, before)| (*target, before.slots.clone())).collect();
    manifest::check_cover(owners.iter().map(|(_, slots)| slots))?;
    if let Some((storage, files)) = &source {
        for file in files {
            load(nodes, &owners, storage, file).await.with_context(|| file.path.clone())?;
        }
    }
    for ((primary, before), shard) in primaries.iter().zip(shards) {
        for follower in &shard[1..] {
            catch_up(&mut nodes.connect(follower).await?, &mut nodes.connect(primary).await?).await?;
        }
        let after = progress(&mut nodes.connect(primary).await?).await?;
        ensure!(after.evicted == before.evicted, "the data does not fit in maxmemory");
        ensure!(after == *before, "a primary has changed meanwhile");
    }
    Ok(())
}

async fn progress(node: &mut Connection) -> Result<Progress> {
    let (line, info) = (myself(node).await?, Info(node.text(Command::new("INFO server stats")).await?));
    let run_id = info.get("run_id").context("the primary gives no run_id")?.to_owned();
    Ok(Progress { run_id, slots: line.slots, epoch: line.config_epoch, evicted: info.number("evicted_keys") })
}

async fn locate(scope: &Scope<'_>, restore: &Restore) -> Result<(Storage, Vec<File>)> {
    let (mut bucket, mut folder) = (restore.s3.clone(), restore.path.clone());
    if let Some(name) = &restore.backup {
        let backup = scope.api::<RedisClusterBackup>().get(name).await.map_err(plain)?;
        let newest = backup.status.and_then(|status| status.path_to_restore());
        (bucket, folder) =
            (Some(backup.spec.s3), Some(folder.or(newest).with_context(|| format!("{name} has no backup yet"))?));
    }
    let storage =
        Storage::open(scope.client, &scope.objects.namespace, &bucket.context("no storage is named")?).await?;
    let files = match folder.as_deref().map(|folder| folder.trim_end_matches('/')) {
        Some(folder) => listed(&storage, folder).await.with_context(|| format!("{folder}/{}", manifest::FILE))?,
        None => restore
            .files
            .iter()
            .map(|path| File { path: path.clone(), slots: SlotSet::full(), expected: None })
            .collect(),
    };
    Ok((storage, files))
}

async fn listed(storage: &Storage, folder: &str) -> Result<Vec<File>> {
    let file = |shard: manifest::Shard| {
        Ok(File {
            path: format!("{folder}/{}", shard.file),
            slots: shard.slots()?,
            expected: Some((shard.bytes, shard.sha256)),
        })
    };
    storage.manifest(folder).await?.shards.into_iter().map(file).collect()
}

async fn load(nodes: &Nodes<'_>, owners: &[(Target, SlotSet)], storage: &Storage, file: &File) -> Result<()> {
    let object = storage.get(&file.path).await?;
    let (size, mut links, mut tally) = (object.meta.size, Vec::new(), Tally::default());
    if let Some((bytes, _)) = file.expected {
        ensure!(size == bytes, "it has {size} bytes, and the manifest says {bytes}");
    }
    for (target, _) in Vec::from_iter(owners.iter().filter(|(_, slots)| slots.overlaps(&file.slots))) {
        let mut link = nodes.connect(target).await?;
        link.call(Command::new("CLUSTER IMPORTRDB").arg(size)).await?;
        link.set_patience(PATIENCE);
        links.push(link);
    }
    let mut pieces = object.into_stream();
    while let Some(piece) = pieces.try_next().await.map_err(brief)? {
        tally.add(&piece);
        try_join_all(links.iter_mut().map(|link| link.send_bytes(&piece))).await?;
    }
    ensure!(tally.bytes == size, "the storage has sent {} of its {size} bytes", tally.bytes);
    // Each node is heard out, so that none is still loading when the next attempt empties it.
    let verdicts = futures::future::join_all(links.iter_mut().map(|link| link.replies(1))).await;
    let is_damaged = file.expected.as_ref().is_some_and(|(_, sha256)| *sha256 != tally.sha256());
    ensure!(!is_damaged, "it is damaged: its SHA-256 is not the manifest's");
    verdicts.into_iter().try_for_each(|verdict| verdict.map(drop))
}

#[cfg(test)]
mod tests {
    use slotwise_testkit::Node;

    use super::*;
    use crate::connection::{Password, Passwords};

    async fn look(node: &Node) -> Progress {
        let passwords = Passwords { current: Password::new(b"secret").unwrap(), former: Vec::new(), tls: None };
        let mut link = Connection::open_at((node.ip(), node.port()).into(), &passwords, PATIENCE).await.unwrap();
        progress(&mut link).await.unwrap()
    }

    #[tokio::test]
    async fn a_new_connection_shows_whether_a_primary_has_restarted() {
        let mut node = Node::start("--cluster-enabled yes --requirepass secret");
        let before = look(&node).await;
        assert!(look(&node).await == before);
        node.kill();
        node.launch();
        assert!(look(&node).await != before);
    }
}
