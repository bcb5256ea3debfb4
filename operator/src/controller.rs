//! Watches for changes, and runs one reconcile at a time for each cluster.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use futures::future::{join, join_all};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Client, ResourceExt};
use tracing::{Instrument, error_span, warn};

use crate::api::{Cause, RedisCluster};
use crate::context::{Backups, Context, log_failure};
use crate::objects::CLUSTER_LABEL;
use crate::observe::observe;
use crate::plan::{Progress, plan};
use crate::scope::Scope;
use crate::{act, backup, metrics, report};

/// When to look again. Nodes announce nothing to Kubernetes, so even a cluster at rest is polled.
const AFTER_STEPS: Duration = Duration::from_millis(50);
const WHILE_WAITING: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(3);
const AT_REST: Duration = Duration::from_secs(10);
/// Pods change in bursts, and one look serves for a whole burst.
const DEBOUNCE: Duration = Duration::from_millis(100);

/// Trying again reads the whole backup again.
const AFTER_FAILED_RESTORE: Duration = Duration::from_secs(30);

/// Watches the given namespaces, or all if there are none.
pub async fn run(client: Client, node_image: String, namespaces: &[String]) {
    let context = Arc::new(Context { client, node_image, backups: Backups::default() });
    let watch_both =
        async |namespace| join(watch(context.clone(), namespace), backup::watch(context.clone(), namespace)).await;
    match namespaces {
        [] => _ = watch_both(None).await,
        some => drop(join_all(some.iter().map(|namespace| watch_both(Some(namespace.as_str())))).await),
    }
}

async fn watch(context: Arc<Context>, namespace: Option<&str>) {
    let ours = watcher::Config::default().labels(CLUSTER_LABEL);
    let cluster_of = |pod: PartialObjectMeta<Pod>| {
        Some(ObjectRef::new(pod.labels().get(CLUSTER_LABEL)?).within(pod.metadata.namespace.as_ref()?))
    };
    let controller = Controller::new(context.api::<RedisCluster>(namespace), watcher::Config::default());
    metrics::watch_clusters(controller.store());
    controller
        .with_config(controller::Config::default().debounce(DEBOUNCE))
        .owns(context.api::<StatefulSet>(namespace), ours.clone())
        .watches(context.api::<PartialObjectMeta<Pod>>(namespace), ours, cluster_of)
        .run(reconcile, |_, _, _| Action::requeue(AFTER_FAILURE), context)
        .for_each(log_failure)
        .await;
}

async fn reconcile(cached: Arc<RedisCluster>, context: Arc<Context>) -> kube::Result<Action> {
    let (name, namespace) = (cached.name_any(), cached.namespace().unwrap_or_default());
    // The cached copy may predate the last status, or the deletion after which nothing must be made again.
    let cluster = context.api::<RedisCluster>(Some(&namespace)).get_opt(&name).await?;
    let Some(cluster) = cluster.filter(|cluster| cluster.metadata.deletion_timestamp.is_none()) else {
        return Ok(Action::await_change());
    };
    let (scope, _timer) = (context.scope(&cluster), metrics::time_reconcile());
    let pass = async {
        advance(&scope).await.unwrap_or_else(|error| {
            warn!("{error:#}");
            AFTER_FAILURE
        })
    };
    Ok(Action::requeue(pass.instrument(error_span!(parent: None, "cluster", %namespace, %name)).await))
}

/// Observes, plans, acts and reports, and returns how long to wait before doing so again.
async fn advance(scope: &Scope<'_>) -> Result<Duration> {
    let observed = async {
        let provided = act::provide_shared_objects(scope).await?;
        anyhow::Ok((observe(scope, &provided).await?, provided))
    };
    let (seen, provided) = match observed.await {
        Ok(observed) => observed,
        Err(error) => {
            let failure = Cause::new("CannotReconcile", format!("{error:#}"));
            report::publish(scope, report::after_failure(scope.cluster, failure, &report::now())).await?;
            return Err(error);
        }
    };
    let plan = plan(&seen);
    let failure = act::carry_out(scope, &provided, &plan).await.err();
    report::publish(scope, report::of_plan(scope.cluster, &seen, &plan, failure.as_ref(), &report::now())).await?;
    Ok(match plan.progress {
        _ if failure.as_ref().is_some_and(|cause| cause.reason == act::RESTORE_FAILED) => AFTER_FAILED_RESTORE,
        _ if failure.is_some() => AFTER_FAILURE,
        _ if !plan.steps.is_empty() || !plan.upkeep.is_empty() => AFTER_STEPS,
        Progress::Working(_) => WHILE_WAITING,
        Progress::Blocked(_) => AFTER_FAILURE,
        Progress::Settled | Progress::Idle(_) => AT_REST,
    })
}
