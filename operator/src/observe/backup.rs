//! Finds the backup that `spec.restore` names, and reads what its manifest says of the data.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::api::{RedisClusterBackup, Restore};
use crate::bucket::Storage;
use crate::bucket::manifest::Shard;
use crate::observation::{BackupShard, Observation, Origin};
use crate::scope::{Scope, plain};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The storage, and the backup's folder unless plain files are to be restored.
pub async fn locate(scope: &Scope<'_>, restore: &Restore) -> Result<(Storage, Option<String>)> {
    let (mut bucket, mut folder) = (restore.s3.clone(), restore.path.clone());
    if let Some(name) = &restore.backup {
        let backup = scope.api::<RedisClusterBackup>().get(name).await.map_err(plain)?;
        let newest = backup.status.and_then(|status| status.path_to_restore());
        (bucket, folder) =
            (Some(backup.spec.s3), Some(folder.or(newest).with_context(|| format!("{name} has no backup yet"))?));
    }
    let storage =
        Storage::open(scope.client, &scope.objects.namespace, &bucket.context("no storage is named")?).await?;
    Ok((storage, folder.map(|folder| folder.trim_end_matches('/').into())))
}

/// Nothing where there is no manifest to read. The step that loads the data then says why.
pub async fn shards(scope: &Scope<'_>, seen: &Observation) -> Option<Vec<BackupShard>> {
    let is_due = matches!(seen.wishes.origin, Origin::Restore { .. })
        && seen.shape.places().all(|place| seen.pods.get(&place).is_some_and(|pod| pod.view.is_ok()));
    let restore = scope.cluster.spec.restore.as_ref().filter(|_| is_due)?;
    let read = async {
        let (storage, folder) = locate(scope, restore).await.ok()?;
        storage.manifest(&folder?).await.ok()?.shards.iter().map(Shard::contents).collect::<Result<_>>().ok()
    };
    tokio::time::timeout(TIMEOUT, read).await.ok()?
}
