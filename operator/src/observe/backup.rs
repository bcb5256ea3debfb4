//! Finds the backup that `spec.restore` names, and reads what its manifest says of the data.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::api::{IfNoBackup, RedisClusterBackup, Restore};
use crate::backup::search;
use crate::bucket::Storage;
use crate::bucket::manifest::Shard;
use crate::observation::{BackupShard, Observation, Origin};
use crate::scope::{Scope, plain};

const TIMEOUT: Duration = Duration::from_secs(10);
const SEARCH_TIMEOUT: Duration = Duration::from_secs(120);

/// What a restore is to load.
#[derive(Debug, PartialEq, Eq)]
pub enum Source {
    /// The backup in this folder.
    Backup(String),
    /// The plain RDB files that the spec lists.
    Files,
    /// The bucket has no backup, and the spec allows an empty cluster then.
    Nothing,
}

pub async fn locate(client: &Client, namespace: &str, restore: &Restore) -> Result<(Storage, Source)> {
    let named = restore.path.as_ref().map(|path| Source::Backup(path.trim_end_matches('/').into()));
    let Some(name) = &restore.backup else {
        return Ok((Storage::open(client, namespace, &restore.bucket).await?, named.unwrap_or(Source::Files)));
    };
    let resource = Api::<RedisClusterBackup>::namespaced(client.clone(), namespace).get(name).await.map_err(plain)?;
    let storage = Storage::open(client, namespace, &resource.spec.bucket).await?;
    if let Some(source) = named.or_else(|| resource.status.as_ref()?.newest_with_keys().map(Source::Backup)) {
        return Ok((storage, source));
    }
    let search = search::newest(&storage, &resource, namesakes(client, &resource));
    let found = tokio::time::timeout(SEARCH_TIMEOUT, search).await.context("the bucket is too slow").flatten();
    match found.with_context(|| format!("cannot find the newest backup of {name}"))? {
        Some(folder) => Ok((storage, Source::Backup(folder))),
        None if restore.if_no_backup == Some(IfNoBackup::StartEmpty) => Ok((storage, Source::Nothing)),
        None => bail!(
            "{name} has no backup yet. Check its bucket and prefix, or set restore.ifNoBackup to StartEmpty if this is \
             the first start"
        ),
    }
}

/// The resources of the same name in all namespaces.
async fn namesakes(client: &Client, resource: &RedisClusterBackup) -> Result<Vec<RedisClusterBackup>> {
    let same_name = ListParams::default().fields(&format!("metadata.name={}", resource.name_any()));
    let list = Api::all(client.clone()).list(&same_name).await.map_err(plain);
    Ok(list.context("the operator cannot look into other namespaces")?.items)
}

/// Nothing where there is no manifest to read. The step that loads the data then says why.
pub async fn shards(scope: &Scope<'_>, seen: &Observation) -> Option<Vec<BackupShard>> {
    let is_due = matches!(seen.wishes.origin, Origin::Restore { .. })
        && seen.shape.places().all(|place| seen.pods.get(&place).is_some_and(|pod| pod.view.is_ok()));
    let restore = scope.cluster.spec.restore.as_ref().filter(|_| is_due)?;
    let read = async {
        let (storage, source) = locate(scope.client, &scope.objects.namespace, restore).await.ok()?;
        let Source::Backup(folder) = source else { return None };
        storage.manifest(&folder).await.ok()?.shards.iter().map(Shard::contents).collect::<Result<_>>().ok()
    };
    tokio::time::timeout(TIMEOUT, read).await.ok()?
}
