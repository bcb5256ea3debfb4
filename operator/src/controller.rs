//! Watches for changes, and runs one reconcile at a time for each cluster.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures::StreamExt;
use futures::future::{join, join_all};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::{Instrument, debug, error_span, warn};

use crate::api::RedisCluster;
use crate::objects::{CLUSTER_LABEL, Objects};
use crate::observe::observe;
use crate::plan::{Cause, Progress, plan};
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

pub(crate) struct Context {
    pub client: Client,
    pub node_image: String,
    pub backups: backup::Running,
}

/// Watches the given namespaces, or all if there are none.
pub async fn run(client: Client, node_image: String, namespaces: &[String]) {
    let context = Arc::new(Context { client, node_image, backups: backup::Running::default() });
    let watch_both =
        async |namespace| join(watch(context.clone(), namespace), backup::watch(context.clone(), namespace)).await;
    match namespaces {
        [] => _ = watch_both(None).await,
        some => drop(join_all(some.iter().map(|namespace| watch_both(Some(namespace.as_str())))).await),
    }
}

impl Context {
    pub fn scope<'a>(&'a self, cluster: &'a RedisCluster) -> Scope<'a> {
        let (objects, is_backing_up) = (Objects::new(cluster, &self.node_image), self.backups.includes(cluster));
        Scope { client: &self.client, cluster, objects, is_backing_up }
    }

    pub fn api<K: Namespaced>(&self, namespace: Option<&str>) -> Api<K> {
        namespace.map_or_else(|| Api::all(self.client.clone()), |name| Api::namespaced(self.client.clone(), name))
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

pub(crate) async fn log_failure<T>(result: Result<T, controller::Error<kube::Error, watcher::Error>>) {
    match result {
        Err(error @ controller::Error::ObjectNotFound(_)) => debug!("{error}"),
        Err(error) => warn!("{:#}", anyhow::Error::from(error)),
        Ok(_) => {}
    }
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

/// The API server's own words, without the dump of its reply that the library adds.
pub(crate) fn plain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow!(status.message),
        error => error.into(),
    }
}

/// A kind of object that lives in a namespace.
pub(crate) trait Namespaced:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Serialize
{
}

impl<K> Namespaced for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned + Serialize
{
}

/// The cluster that a reconcile is about.
pub(crate) struct Scope<'a> {
    pub client: &'a Client,
    pub cluster: &'a RedisCluster,
    pub objects: Objects<'a>,
    pub is_backing_up: bool,
}

impl Scope<'_> {
    pub fn api<K: Namespaced>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.objects.namespace)
    }

    /// Refuses an object that only shares a name with one of ours.
    pub fn check_ours<K: Namespaced>(&self, object: &K) -> Result<()> {
        let is_ours = object.labels().get(CLUSTER_LABEL) == Some(&self.objects.name);
        ensure!(is_ours, "{} {} exists and is not this cluster's", K::kind(&()), object.name_any());
        self.check_not_left_over(object)
    }

    /// Refuses an object of an earlier resource of this name, which the garbage collector is about to delete.
    pub fn check_not_left_over<K: Namespaced>(&self, object: &K) -> Result<()> {
        let is_left_over = object.owner_references().iter().any(|owner| is_predecessor(owner, self.cluster));
        ensure!(!is_left_over, "{} {} still belongs to another RedisCluster", K::kind(&()), object.name_any());
        Ok(())
    }
}

fn is_predecessor(owner: &OwnerReference, cluster: &RedisCluster) -> bool {
    owner.kind == RedisCluster::kind(&())
        && owner.name == cluster.name_any()
        && Some(&owner.uid) != cluster.metadata.uid.as_ref()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_earlier_resource_of_the_same_name_leaves_objects_over() {
        let cluster = |name: &str, uid: &str| {
            let mut cluster = RedisCluster::new(name, serde_json::from_str("{}").unwrap());
            cluster.metadata.uid = Some(uid.into());
            cluster
        };
        let owners = [cluster("copy", "old"), cluster("copy", "new"), cluster("demo", "other")];
        let verdicts = owners.map(|owner| is_predecessor(&owner.owner_ref(&()).unwrap(), &cluster("copy", "new")));
        assert_eq!(verdicts, [true, false, false]);
    }
}
