//! Which of the objects that the operator applies are as the spec has them.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Namespace;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ApiResource, DynamicObject, ListParams};
use kube::{Api, Client, ResourceExt};

use super::events;
use crate::api::Cause;
use crate::applied::is_current;
use crate::objects::{PodUser, RESTARTED_AT_ANNOTATION, Shared, was_applied};
use crate::observation::{Observation, Place, Workload};
use crate::recent::Recent;
use crate::scope::{Namespaced, Scope, plain};

const REFUSAL_CURE: &str = "Remove that obstacle. A StatefulSet tries again at growing intervals, and at once when it \
    is annotated";

pub async fn pod_user(client: &Client, namespace: &str) -> Result<PodUser> {
    let found = Api::<Namespace>::all(client.clone()).get_metadata(namespace).await.map_err(plain);
    Ok(PodUser::in_namespace(found.with_context(|| format!("cannot read the Namespace {namespace}"))?.annotations()))
}

/// The StatefulSet of each shard.
pub struct Sets(Vec<(u16, DynamicObject)>);

impl Sets {
    /// They are read before the pods. A StatefulSet that is seen at its final size then has no pod that is not seen.
    pub async fn read(scope: &Scope<'_>) -> Result<Self> {
        let mut sets = Vec::new();
        for set in list::<StatefulSet>(scope).await? {
            let Some(shard) = scope.objects.shard_of(&set.name_any()) else { continue };
            scope.check_ours("StatefulSet", &set.metadata)?;
            sets.push((shard, set));
        }
        Ok(Self(sets))
    }

    pub async fn add_to(&self, scope: &Scope<'_>, recent: &mut Recent, seen: &mut Observation) -> Result<()> {
        let budgets = list::<PodDisruptionBudget>(scope).await?;
        let workloads = self.0.iter().map(async |(shard, set)| (*shard, workload(scope, *shard, set, &budgets).await));
        seen.workloads = join_all(workloads).await.into_iter().collect();
        // A PodDisruptionBudget whose StatefulSet was deleted by hand still has to go with its shard.
        let budgets = budgets.iter().filter(|budget| !scope.is_left_over(&budget.metadata));
        for shard in budgets.filter_map(|budget| scope.objects.shard_of(&budget.name_any())) {
            seen.workloads.entry(shard).or_insert(Workload { pods: 0, current: false });
        }
        self.mark_restarts(seen);

        let places = |(&shard, set): (&u16, &Workload)| (0..set.pods).map(move |ordinal| Place { shard, ordinal });
        let missing = seen.workloads.iter().flat_map(places).filter(|place| !seen.pods.contains_key(place));
        let overdue = recent.overdue_pods(&missing.collect::<BTreeSet<_>>());
        for (shard, set) in self.0.iter().filter(|(shard, _)| overdue.iter().any(|place| place.shard == *shard)) {
            let why = match events::newest_warning(scope, &set.metadata, Some("FailedCreate")).await {
                Some(warning) => format!("is refused ({warning}). {REFUSAL_CURE}"),
                None => format!("has not been made. See `kubectl describe statefulset {}`", set.name_any()),
            };
            let places = overdue.iter().filter(|place| place.shard == *shard);
            seen.refused_pods.extend(places.map(|&place| (place, why.clone())));
        }
        Ok(())
    }

    /// A StatefulSet whose strategy is `OnDelete` does nothing about `kubectl rollout restart`, so the operator does.
    fn mark_restarts(&self, seen: &mut Observation) {
        for (shard, set) in &self.0 {
            let annotations = &set.data["spec"]["template"]["metadata"]["annotations"];
            let Some(wanted) = annotations[RESTARTED_AT_ANNOTATION].as_str() else { continue };
            for (_, pod) in seen.pods.iter_mut().filter(|(place, _)| place.shard == *shard) {
                pod.outdated |= pod.restarted_at.as_deref() != Some(wanted);
            }
        }
    }
}

async fn workload(scope: &Scope<'_>, shard: u16, set: &DynamicObject, budgets: &[DynamicObject]) -> Workload {
    let pods = set.data["spec"]["replicas"].as_u64().unwrap_or(1).try_into().unwrap_or(u16::MAX);
    let Some(budget) = budgets.iter().find(|budget| budget.metadata.name == set.metadata.name) else {
        return Workload { pods, current: false };
    };
    let current = is_current(scope, &scope.objects.stateful_set(shard, pods), set).await
        && is_current(scope, &scope.objects.disruption_budget(shard), budget).await;
    Workload { pods, current }
}

async fn list<K: Namespaced>(scope: &Scope<'_>) -> Result<Vec<DynamicObject>> {
    let ours = ListParams::default().labels(&scope.objects.selector());
    let found = scope.any_api(&ApiResource::erase::<K>(&())).list(&ours).await;
    Ok(found.map_err(plain).with_context(|| format!("cannot list {}", K::plural(&())))?.items)
}

enum State {
    AsWanted,
    Unwritten,
    Unwanted,
    /// The spec asks for it, and another object has its name.
    Taken(Cause),
}

/// Adds the Services, the ConfigMap and the NetworkPolicy.
pub async fn add_shared(scope: &Scope<'_>, seen: &mut Observation) -> Result<()> {
    let states = try_join_all(Shared::APPLIED.map(|object| state(scope, object))).await?;
    for (object, state) in Shared::APPLIED.into_iter().zip(states) {
        match state {
            State::AsWanted => {}
            State::Unwritten => _ = seen.unwritten.insert(object),
            State::Unwanted => _ = seen.unwanted.insert(object),
            State::Taken(cause) => _ = seen.wishes.refusal.get_or_insert(cause),
        }
    }
    Ok(())
}

async fn state(scope: &Scope<'_>, object: Shared) -> Result<State> {
    let (kind, name) = (object.kind(), scope.objects.name_of(object));
    let live = scope.any_api(&kind).get_opt(&name).await.map_err(plain);
    let live = live.with_context(|| format!("cannot read the {} {name}", kind.kind))?;
    Ok(match (scope.objects.shared(object, scope.client.default_namespace()), live) {
        (Some(_), None) => State::Unwritten,
        (Some(wanted), Some(live)) => match scope.check_ours(&kind.kind, &live.metadata) {
            Ok(()) if is_current(scope, &wanted, &live).await => State::AsWanted,
            Ok(()) => State::Unwritten,
            Err(error) if object.is_optional() => State::Taken(Cause::new(object.failure_reason(), error.to_string())),
            Err(error) => return Err(error),
        },
        // Any other object of this name is the user's, and is never removed.
        (None, Some(live)) if scope.owns(&live.metadata) || (scope.labels(&live.metadata) && was_applied(&live)) => {
            State::Unwanted
        }
        (None, _) => State::AsWanted,
    })
}
