//! Reads a cluster. It asks the API server, not a cache: a plan must see what the last one did.

pub mod backup;
pub mod identity;
pub mod node;
mod old_nodes;
mod secrets;
mod slot_bytes;
pub mod upgrade;
pub mod usage;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use slotwise_protocol::tie_break::Loan;

use crate::api::{Cause, Condition, NEARLY_FULL, Retention, bytes_of};
use crate::connection::Passwords;
use crate::objects::{
    CLUSTER_ID_ANNOTATION, CONTAINER, COPY_OF_ANNOTATION, HOLDER_KEY, HOST_ANNOTATION, MEMORY_LIMIT_ANNOTATION,
    NODE_ID_ANNOTATION, REPLACED_BY_ANNOTATION, RETIRED_ANNOTATION, REVISION_ANNOTATION, ROLE_LABEL, TICKET_KEY,
    ZONE_LABEL, is_applied, role_label,
};
use crate::observation::{
    CastingVoteRecord, Drift, Host, Marks, Observation, Origin, Phase, Place, Pod, Role, Shape, View, Volume, Wishes,
    Workload,
};
use crate::plan::{ACCEPT_LOSS_ANNOTATION, PREFER_ANNOTATION};
use crate::ports::CLIENT_PORT;
use crate::scope::{Namespaced, Scope, plain};
use crate::secrets::Secrets;

/// A person sets the first, and a cloud's controller the second once the machine is stopped.
const TAINTS_OF_STOPPED_HOSTS: [&str; 2] =
    ["node.kubernetes.io/out-of-service", "node.cloudprovider.kubernetes.io/shutdown"];

/// What a reconcile has in hand before it looks at the nodes.
pub struct Provided {
    pub passwords: Passwords,
    pub secrets: Secrets,
    /// Why a part of the spec is not in force.
    pub trouble: Option<Cause>,
}

pub async fn observe(scope: &Scope<'_>, provided: &Provided) -> Result<Observation> {
    let (cluster, objects) = (scope.cluster, &scope.objects);
    let casting_vote = casting_vote(scope).await?;
    let workloads = workloads(scope).await?;
    let pods = list::<core::Pod>(scope).await?;
    let pods = pods.iter().filter_map(|pod| Some((Place::of_pod(&objects.name, &pod.name_any())?, pod)));
    let pods_as_volumes = pods.clone().map(|(place, pod)| (place, marked(scope, pod)));
    let pods = join_all(pods.map(async |(place, pod)| (place, read_pod(scope, pod, provided).await))).await;
    let claims = list::<core::PersistentVolumeClaim>(scope).await?;
    let volumes = claims.iter().filter_map(|c| Some((objects.place_of_claim(&c.name_any())?, volume(scope, c))));
    let volumes: BTreeMap<_, _> =
        if cluster.spec.storage.enabled { volumes.collect() } else { pods_as_volumes.collect() };

    let marked_hosts = volumes.values().filter_map(|volume| volume.marks.as_ref()?.host.as_ref());
    let hosts: BTreeSet<_> = pods.iter().filter_map(|(_, pod)| pod.host.as_ref()).chain(marked_hosts).collect();
    let hosts = try_join_all(hosts.into_iter().map(|name| host(scope, name))).await?;
    let mut seen = Observation {
        name: objects.name.clone(),
        namespace: objects.namespace.clone(),
        uid: cluster.uid().unwrap_or_default(),
        cluster_id: cluster.status.as_ref().and_then(|status| status.cluster_id.clone()),
        shape: Shape { shards: cluster.spec.replicas, followers: cluster.spec.followers_per_shard },
        wishes: wishes(scope, provided),
        workloads,
        pods: pods.into_iter().collect(),
        volumes,
        hosts: hosts.into_iter().collect(),
        old_nodes: Ok(Vec::new()),
        backup: None,
        casting_vote,
        was_nearly_full: cluster.status.iter().any(|it| Condition::holding(&it.conditions, NEARLY_FULL).is_some()),
    };
    let old_address = cluster.adoption().map(|adopt| adopt.address.as_str());
    complete(&mut seen, old_address, &provided.passwords).await;
    seen.backup = backup::shards(scope, &seen).await;
    Ok(seen)
}

/// Takes an observation with whatever answered at the pods' addresses, and makes it one that the planner may trust.
/// `old_address` is that of a cluster that is being adopted.
pub async fn complete(seen: &mut Observation, old_address: Option<&str>, passwords: &Passwords) {
    identity::screen(seen);
    if let Some(address) = old_address {
        seen.old_nodes = old_nodes::read(address, seen, passwords).await;
    }
    upgrade::compare_offsets(seen.views_mut());
    slot_bytes::add(seen, passwords).await;
}

async fn list<K: Namespaced>(scope: &Scope<'_>) -> Result<Vec<K>> {
    let found = scope.api::<K>().list(&ListParams::default().labels(&scope.objects.selector())).await;
    Ok(found.map_err(plain).with_context(|| format!("cannot list {}", K::plural(&())))?.items)
}

fn wishes(scope: &Scope, provided: &Provided) -> Wishes {
    let spec = &scope.cluster.spec;
    let words =
        |name| scope.cluster.annotations().get(name).into_iter().flat_map(|words| words.split(',')).map(str::trim);
    let has_begun = scope.cluster.status.as_ref().is_some_and(|status| status.restoring);
    let bad_config = scope.objects.settings.refusal.as_ref().map(|refusal| Cause::new("InvalidConfig", refusal));
    Wishes {
        paused: spec.paused,
        hibernated: spec.hibernated,
        origin: match scope.cluster.adoption() {
            Some(adopt) => Origin::Adoption(adopt.stage),
            None if scope.cluster.is_being_restored() => Origin::Restore { has_begun },
            None => Origin::Fresh,
        },
        adopts: spec.adopt.is_some(),
        is_backing_up: scope.is_backing_up,
        preferred: words(PREFER_ANNOTATION).filter_map(|pod| Place::of_pod(&scope.objects.name, pod)).collect(),
        owns_volumes: spec.storage.enabled && spec.storage.when_deleted == Retention::Delete,
        volume_bytes: bytes_of(&spec.storage.size).unwrap_or(0),
        max_volume_bytes: spec.storage.max_size.as_deref().and_then(bytes_of).filter(|_| spec.storage.enabled),
        sizes: scope.objects.settings.sizes.clone(),
        accepted_losses: words(ACCEPT_LOSS_ANNOTATION).map(String::from).collect(),
        refusal: bad_config.or_else(|| provided.trouble.clone()),
        is_cache: !spec.storage.enabled,
        revision: scope.objects.revision(),
        unsaved_users: provided.secrets.unsaved_users(),
        has_new_certificates: provided.secrets.next_certificates().is_some(),
    }
}

async fn casting_vote(scope: &Scope<'_>) -> Result<Option<CastingVoteRecord>> {
    let name = scope.objects.casting_vote_name();
    let found = scope.api::<core::ConfigMap>().get_opt(&name).await.map_err(plain);
    let Some(record) = found.with_context(|| format!("cannot read the ConfigMap {name}"))? else { return Ok(None) };
    scope.check_ours(&record)?;
    let data = record.data.clone().unwrap_or_default();
    let read =
        |holder: &String| Some(Loan { holder: holder.parse().ok()?, ticket: data.get(TICKET_KEY)?.parse().ok()? });
    let loan = data
        .get(HOLDER_KEY)
        .map(|holder| read(holder).with_context(|| format!("the ConfigMap {name} is damaged: delete it")));
    Ok(Some(CastingVoteRecord { version: record.resource_version().unwrap_or_default(), loan: loan.transpose()? }))
}

async fn workloads(scope: &Scope<'_>) -> Result<BTreeMap<u16, Workload>> {
    let budgets = list::<PodDisruptionBudget>(scope).await?;
    let mut workloads = BTreeMap::new();
    for set in list::<StatefulSet>(scope).await? {
        let Some(shard) = scope.objects.shard_of(&set.name_any()) else { continue };
        scope.check_ours(&set)?;
        let pods = set.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(1).try_into().unwrap_or(u16::MAX);
        let budget = budgets.iter().find(|budget| budget.metadata.name == set.metadata.name);
        let current = is_applied(&scope.objects.stateful_set(shard, pods), &serde_json::to_value(&set)?)
            && is_applied(&scope.objects.disruption_budget(shard), &serde_json::to_value(budget)?);
        workloads.insert(shard, Workload { pods, current });
    }
    Ok(workloads)
}

fn volume(scope: &Scope, claim: &core::PersistentVolumeClaim) -> Volume {
    let storage = |amounts: &BTreeMap<String, Quantity>| bytes_of(&amounts.get("storage")?.0);
    let requests = claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref());
    Volume {
        claimed: requests.and_then(storage).unwrap_or(0),
        granted: claim.status.as_ref().and_then(|status| storage(status.capacity.as_ref()?)),
        ..marked(scope, claim)
    }
}

fn marked(scope: &Scope, object: &impl ResourceExt) -> Volume {
    let mark = |name| object.annotations().get(name);
    let id = |name| mark(name).and_then(|id| id.parse().ok());
    Volume {
        uid: object.uid().unwrap_or_default(),
        marks: id(NODE_ID_ANNOTATION).map(|node| Marks {
            node,
            cluster_id: mark(CLUSTER_ID_ANNOTATION).cloned(),
            host: mark(HOST_ANNOTATION).cloned(),
            copy_of: id(COPY_OF_ANNOTATION),
            replaced_by: id(REPLACED_BY_ANNOTATION),
            memory_limit: mark(MEMORY_LIMIT_ANNOTATION).and_then(|bytes| bytes.parse().ok()),
        }),
        retired: mark(RETIRED_ANNOTATION).is_some_and(|value| value == "true"),
        owned: object.owner_references().iter().any(|owner| Some(&owner.uid) == scope.cluster.metadata.uid.as_ref()),
        deleting: object.meta().deletion_timestamp.is_some(),
        ..Volume::default()
    }
}

async fn host(scope: &Scope<'_>, name: &str) -> Result<(String, Host)> {
    let found = Api::<core::Node>::all(scope.client.clone()).get_opt(name).await;
    let Some(host) = found.map_err(plain).with_context(|| format!("cannot read the host {name}"))? else {
        return Ok((name.into(), Host { zone: None, gone: true }));
    };
    let mut taints = host.spec.iter().flat_map(|spec| spec.taints.iter().flatten());
    let gone = taints.any(|taint| TAINTS_OF_STOPPED_HOSTS.contains(&taint.key.as_str()));
    Ok((name.into(), Host { zone: host.labels().get(ZONE_LABEL).cloned(), gone }))
}

async fn read_pod(scope: &Scope<'_>, pod: &core::Pod, provided: &Provided) -> Pod {
    let status = pod.status.clone().unwrap_or_default();
    let conditions = status.conditions.unwrap_or_default();
    let container = status.container_statuses.into_iter().flatten().find(|container| container.name == CONTAINER);
    let container = container.unwrap_or_default();
    let memory_end = memory_end(&container);
    let memory_limit = limit(pod, "memory");
    let state = container.state.unwrap_or_default();
    let mut drift = Drift::default();
    let (phase, view) = match status.pod_ip.and_then(|ip| ip.parse().ok()) {
        _ if pod.metadata.deletion_timestamp.is_some() => (Phase::Terminating, Err("is terminating".to_owned())),
        Some(ip) if state.running.is_some() => {
            let view = read_node(ip, provided, scope.objects.settings.live(memory_limit)).await.map(|(view, found)| {
                drift = found;
                view
            });
            (Phase::Running, view.map_err(|error| format!("{error:#}")))
        }
        _ => {
            let last_end = container.last_state.and_then(|last| last.terminated).filter(|_| state.waiting.is_some());
            // The kubelet makes up an ending, with no time, for a container that it has lost sight of.
            let end = state.terminated.or(last_end).filter(|end| end.finished_at.is_some());
            let phase = if end.is_some() { Phase::Ended } else { Phase::Waiting };
            let unmet = conditions.iter().find(|condition| condition.status == "False").and_then(|c| c.reason.clone());
            let reason = state.waiting.and_then(|waiting| waiting.reason).or(end.and_then(|end| end.reason)).or(unmet);
            (phase, Err(format!("is not running ({})", reason.as_deref().unwrap_or("Pending"))))
        }
    };
    let label = pod.labels().get(ROLE_LABEL);
    Pod {
        uid: pod.uid().unwrap_or_default(),
        label: [Role::Primary, Role::Follower].into_iter().find(|&role| label.is_some_and(|l| l == role_label(role))),
        phase,
        ready: conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True"),
        host: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
        outdated: pod.annotations().get(REVISION_ANNOTATION) != Some(&scope.objects.revision()),
        view,
        drift,
        memory_limit,
        ephemeral_limit: limit(pod, "ephemeral-storage"),
        memory_end,
    }
}

/// Both come over one connection, so that the check of the view's identity holds for the secrets too.
async fn read_node(ip: IpAddr, provided: &Provided, settings: BTreeMap<String, String>) -> Result<(View, Drift)> {
    let mut node = node::connect((ip, CLIENT_PORT).into(), &provided.passwords).await?;
    let view = node::ask_view(&mut node, ip, settings).await?;
    Ok((view, secrets::ask_drift(&mut node, &provided.passwords, &provided.secrets).await?))
}

/// A limit of the node's container, in bytes. Kubernetes takes 0 for none.
fn limit(pod: &core::Pod, resource: &str) -> Option<u64> {
    let container = pod.spec.as_ref()?.containers.iter().find(|container| container.name == CONTAINER)?;
    bytes_of(&container.resources.as_ref()?.limits.as_ref()?.get(resource)?.0).filter(|&bytes| bytes > 0)
}

/// How the container last ended, if that was for lack of memory. The message of a failed one is the end of its log.
fn memory_end(container: &core::ContainerStatus) -> Option<String> {
    let end = [&container.state, &container.last_state].into_iter().find_map(|it| it.as_ref()?.terminated.as_ref())?;
    if end.reason.as_deref() == Some("OOMKilled") {
        return Some("was killed for lack of memory (OOMKilled)".into());
    }
    let last_line = end.message.as_deref()?.trim_end().lines().next_back()?;
    let is_too_large = end.exit_code != 0 && last_line.replace('-', " ").contains("memory limit");
    is_too_large.then(|| "exits at its start, since its data does not fit in its memory limit".into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_end_for_lack_of_memory_is_told_from_other_crashes() {
        let cause = |reason: &str, log: &str| {
            let end = json!({"terminated": {"exitCode": 1, "reason": reason, "message": log}});
            let status = json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": end});
            memory_end(&serde_json::from_value(status).unwrap()).unwrap_or_default()
        };
        assert!(cause("OOMKilled", "").contains("OOMKilled"));
        assert!(cause("Error", "Loading\nThe data does not fit in the memory limit\n").contains("does not fit"));
        assert_eq!(cause("Error", "The memory limit is 1gb\nnodes.conf is damaged\n"), "");
    }
}
