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

use crate::act::Failure;
use crate::api::{Cause, Condition, DEGRADED, RedisCluster};
use crate::background::Background;
use crate::context::{Context, log_failure};
use crate::objects::CLUSTER_LABEL;
use crate::observe::{self, Provided};
use crate::plan::{Plan, Progress, Step, plan};
use crate::recent::Recent;
use crate::scope::Scope;
use crate::{act, backup, metrics, report};

/// When to look again. Nodes announce nothing to Kubernetes, so even a cluster at rest is polled.
const AFTER_STEPS: Duration = Duration::from_millis(50);
const WHILE_WAITING: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(3);
const AT_REST: Duration = Duration::from_secs(10);
/// Pods change in bursts, and one look serves for a whole burst.
const DEBOUNCE: Duration = Duration::from_millis(100);
/// How long a reconcile stays to see long work end. Most moves of slots do in that time, and the next follows at once.
const WATCH: Duration = Duration::from_millis(500);

/// Watches the given namespaces, or all if there are none.
pub async fn run(client: Client, node_image: String, lease: String, namespaces: &[String]) {
    let context = Arc::new(Context::new(client, node_image, lease));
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
    let (mut recent, _timer) = (context.recents.take(&cluster), metrics::time_reconcile());
    let pass = async {
        advance(&context, &cluster, &mut recent).await.unwrap_or_else(|error| {
            warn!("{error:#}");
            AFTER_FAILURE
        })
    };
    let pause = pass.instrument(error_span!(parent: None, "cluster", %namespace, %name)).await;
    context.recents.put(&cluster, recent);
    Ok(Action::requeue(pause))
}

/// Observes, plans, acts and reports, and returns how long to wait before doing so again.
async fn advance(context: &Context, cluster: &RedisCluster, recent: &mut Recent) -> Result<Duration> {
    let mut scope = context.scope(cluster);
    let observed = async {
        scope.objects.pod_user = observe::objects::pod_user(scope.client, &scope.objects.namespace).await?;
        let provided = observe::provide(&scope, &mut recent.secrets).await?;
        anyhow::Ok((observe::observe_all(&mut scope, &provided, recent).await?, provided))
    };
    let (seen, provided) = match observed.await {
        Ok(observed) => observed,
        Err(error) => {
            if cluster.spec.paused {
                recent.background = Background::default();
            }
            let failure = Cause::new("CannotReconcile", format!("{error:#}"));
            report::publish(&scope, report::after_failure(cluster, failure, &report::now())).await?;
            return Err(error);
        }
    };
    let plan = plan(&seen);
    let outcome = carry_out(context, &scope, provided, &plan, &mut recent.background).await;
    let has_failed = outcome.is_err();
    let failure = lasting_failure(cluster, recent, outcome).or_else(|| recent.background.failure().cloned());
    report::publish(&scope, report::of_plan(cluster, &seen, &plan, failure.as_ref(), &report::now())).await?;
    if recent.background.is_running() {
        recent.background.watch(WATCH).await;
        return Ok(AFTER_STEPS);
    }
    Ok(match plan.progress {
        _ if has_failed && failure.is_some() => AFTER_FAILURE,
        _ if has_failed => WHILE_WAITING,
        _ if !plan.steps.is_empty() || !plan.upkeep.is_empty() => AFTER_STEPS,
        Progress::Working(_) => WHILE_WAITING,
        Progress::Blocked(_) => AFTER_FAILURE,
        Progress::Settled | Progress::Idle(_) | Progress::Paused(_) => AT_REST,
    })
}

async fn carry_out(
    context: &Context,
    scope: &Scope<'_>,
    provided: Provided,
    plan: &Plan,
    background: &mut Background,
) -> Result<(), Failure> {
    let is_at_work = matches!(plan.progress, Progress::Working(_));
    if plan.ends_long_work || (!is_at_work && !background.is_running()) {
        *background = Background::default();
    }
    let upkeep = act::take_each(scope, &provided, &plan.upkeep).await;
    match &plan.progress {
        Progress::Working(purpose) if plan.steps.iter().any(Step::is_long) => {
            // A context of its own: the shared one holds this work, which must end when that is dropped.
            let own = Context::new(context.client.clone(), context.node_image.clone(), context.lease.clone());
            let (cluster, steps) = (scope.cluster.clone(), plan.steps.clone());
            let work = async move { act::take_in_order(&own.scope(&cluster), &provided, &steps).await };
            background.start(purpose.clone(), scope.cluster.metadata.generation, work.in_current_span());
            upkeep
        }
        _ => act::take_in_order(scope, &provided, &plan.steps).await.and(upkeep),
    }
}

/// A step fails when its pod is evicted just then, and nothing is broken. So the status tells only of a step that has
/// failed twice in a row.
fn lasting_failure(cluster: &RedisCluster, recent: &mut Recent, outcome: Result<(), Failure>) -> Option<Cause> {
    let earlier = recent.failed_step.take();
    let Failure { step, cause } = outcome.err()?;
    let degraded = cluster.status.as_ref().and_then(|status| Condition::holding(&status.conditions, DEGRADED));
    let is_lasting = earlier.as_ref() == Some(&step) || degraded.is_some_and(|told| told.reason == cause.reason);
    recent.failed_step = Some(step);
    is_lasting.then_some(cause)
}
