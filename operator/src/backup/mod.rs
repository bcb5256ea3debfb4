//! The controller of backups. The data passes through the operator in pieces, and is never held whole or parsed here.

mod layout;
mod retention;
mod schedule;
pub mod search;
mod snapshot;
mod sources;
pub mod take;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use chrono::Utc;
use futures::StreamExt;
use kube::runtime::controller::{Action, Controller};
use kube::runtime::watcher;
use kube::{Api, ResourceExt};
use tracing::{Instrument, error_span, info, warn};

use self::schedule::{RETRY, Verdict};
use crate::api::{Cause, Condition, READY, RedisCluster, RedisClusterBackup, RedisClusterBackupStatus, StoredBackup};
use crate::bucket::Storage;
use crate::context::{Context, log_failure};
use crate::scope::plain;
use crate::{metrics, report};

pub async fn watch(context: Arc<Context>, namespace: Option<&str>) {
    let controller = Controller::new(context.api::<RedisClusterBackup>(namespace), watcher::Config::default());
    metrics::watch_backups(controller.store());
    controller.run(reconcile, |_, _, _| Action::requeue(RETRY), context).for_each(log_failure).await;
}

async fn reconcile(cached: Arc<RedisClusterBackup>, context: Arc<Context>) -> kube::Result<Action> {
    let (name, namespace) = (cached.name_any(), cached.namespace().unwrap_or_default());
    let api = context.api::<RedisClusterBackup>(Some(&namespace));
    // The cached copy may predate the status that says that the backup is taken.
    let Some(backup) = api.get_opt(&name).await?.filter(|backup| backup.metadata.deletion_timestamp.is_none()) else {
        return Ok(Action::await_change());
    };
    let span = error_span!(parent: None, "backup", %namespace, %name);
    Ok(advance(&context, &api, &backup).instrument(span).await?.map_or_else(Action::await_change, Action::requeue))
}

/// Returns when to look again.
async fn advance(
    context: &Context,
    api: &Api<RedisClusterBackup>,
    backup: &RedisClusterBackup,
) -> kube::Result<Option<Duration>> {
    let mut status = backup.status.clone().unwrap_or_default();
    match schedule::judge(backup, Utc::now()) {
        Verdict::Retry(wait) => return Ok(Some(wait)),
        Verdict::Rest(is_ready, cause, wait) => {
            return publish(api, backup, status, is_ready, cause).await.map(|()| wait);
        }
        Verdict::Due => {
            publish(api, backup, status.clone(), false, Cause::new("Running", "A backup is being taken")).await?
        }
    }
    let outcome = attempt(context, backup, &mut status.backups).await;
    status.failed_at = outcome.is_err().then(report::now);
    let cause = match &outcome {
        Ok(()) => schedule::completed(&status),
        Err(error) => Cause::new(schedule::FAILED, format!("{error:#}")),
    };
    if outcome.is_ok() {
        info!("{}", cause.message)
    } else {
        warn!("{}", cause.message)
    }
    publish(api, backup, status, outcome.is_ok(), cause).await?;
    Ok(Some(RETRY))
}

async fn attempt(context: &Context, backup: &RedisClusterBackup, kept: &mut Vec<StoredBackup>) -> Result<()> {
    let (spec, namespace) = (&backup.spec, backup.namespace().unwrap_or_default());
    let cluster = context.api::<RedisCluster>(Some(&namespace)).get_opt(&spec.cluster_name).await.map_err(plain)?;
    let cluster = cluster.with_context(|| format!("there is no RedisCluster {}", spec.cluster_name))?;
    let storage = Storage::open(&context.client, &namespace, &spec.bucket).await?;
    let folder = layout::own_folder(backup);
    let taken = context.backups.during(&cluster, take::take(context, &cluster, &storage, &folder)).await;
    // The next attempt deletes what this one could not.
    if let Err(error) = retention::clear_failures(&storage, &folder).await {
        warn!("cannot delete the files of failed backups: {error:#}");
    }
    let taken = taken?;
    match retention::prune(&storage, &folder, &taken, kept, spec.keep.into()).await {
        Ok(left) => {
            ensure!(left.first() == Some(&taken), "files of {} have gone from the bucket", taken.path);
            *kept = left;
        }
        Err(error) => {
            warn!("cannot delete old backups: {error:#}");
            *kept = retention::assume_pruned(&taken, kept, spec.keep.into());
        }
    }
    Ok(())
}

/// `status` as the answer to the present generation of the spec.
fn with_condition(
    backup: &RedisClusterBackup,
    mut status: RedisClusterBackupStatus,
    is_ready: bool,
    cause: &Cause,
) -> RedisClusterBackupStatus {
    let ready = Condition::new(READY, is_ready, cause, backup.metadata.generation, &status.conditions, &report::now());
    status.conditions = vec![ready];
    status.observed_generation = backup.metadata.generation;
    if backup.spec.suspended {
        // No attempt follows that could clear it, and the alert for a failing backup would never end.
        status.failed_at = None;
    }
    status
}

async fn publish(
    api: &Api<RedisClusterBackup>,
    backup: &RedisClusterBackup,
    status: RedisClusterBackupStatus,
    is_ready: bool,
    cause: Cause,
) -> kube::Result<()> {
    let status = with_condition(backup, status, is_ready, &cause);
    // After a failure the time always differs, so a status that said Running is never left in place.
    if backup.status.as_ref() != Some(&status) {
        report::write_status(api, backup, &status).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suspending_a_failing_resource_makes_it_ready_and_ends_its_failure() {
        let backup: RedisClusterBackup = serde_json::from_value(serde_json::json!({
            "metadata": {"generation": 2},
            "spec": {"clusterName": "demo", "suspended": true},
            "status": {"observedGeneration": 1, "failedAt": "2030-05-10T11:59:50Z"},
        }))
        .unwrap();
        let Verdict::Rest(is_ready, cause, None) = schedule::judge(&backup, Utc::now()) else { panic!() };
        let status = with_condition(&backup, backup.status.clone().unwrap(), is_ready, &cause);
        assert_eq!(Condition::holding(&status.conditions, READY).unwrap().reason, "Suspended");
        assert_eq!(status.observed_generation, Some(2));
        assert_eq!(status.failed_at, None);
    }
}
