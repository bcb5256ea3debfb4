//! Reads a cluster. It asks the API server, not a cache: a plan must see what the last one did.

pub mod backup;
mod drift;
mod events;
pub mod identity;
mod listing;
pub mod node;
pub mod objects;
mod old_nodes;
mod passwords;
mod pods;
mod refusals;
pub mod secrets;
mod slot_bytes;
pub mod upgrade;
pub mod usage;
mod volumes;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use futures::future::{join_all, try_join_all};
use k8s_openapi::api::core::v1 as core;
use kube::{Api, ResourceExt};
use slotwise_protocol::tie_break::Loan;

use self::listing::Listing;
use self::objects::Sets;
use self::secrets::{OwnSecrets, Remembered, Unwritten};
use crate::api::{Cause, Condition, DEGRADED, NEARLY_FULL, Retention, bytes_of};
use crate::connection::Passwords;
use crate::objects::{HOLDER_KEY, Shared, TICKET_KEY, ZONE_LABEL};
use crate::observation::{CastingVoteRecord, Host, Observation, Origin, Place, Shape, Wishes};
use crate::plan::world::World;
use crate::plan::{ACCEPT_LOSS_ANNOTATION, OF_ABSENT_PODS, PREFER_ANNOTATION, held_places};
use crate::recent::Recent;
use crate::scope::{Scope, plain};
use crate::secrets::{Certificates, Secrets};

/// A person sets the first, and a cloud's controller the second once the machine is stopped.
const TAINTS_OF_STOPPED_HOSTS: [&str; 2] =
    ["node.kubernetes.io/out-of-service", "node.cloudprovider.kubernetes.io/shutdown"];

/// The secrets that a reconcile works with. The planner sees none of them.
pub struct Provided {
    pub passwords: Passwords,
    pub secrets: Secrets,
    /// The operator's Secrets that do not hold these yet.
    pub unwritten: BTreeMap<Shared, Unwritten>,
    /// The generated password is lost while nodes run, so `passwords` has one that they do not know.
    pub is_locked_out: bool,
    /// Why a part of the spec is not in force.
    pub trouble: Option<Cause>,
}

/// Reads the Secrets. What is missing from the operator's own is generated, and a step of the plan stores it.
pub async fn provide(scope: &Scope<'_>, remembered: &mut Remembered) -> Result<Provided> {
    let mut own = OwnSecrets { scope, remembered, unwritten: BTreeMap::new() };
    let (passwords, bad_password) = passwords::provide(&mut own).await?;
    let (secrets, bad_secret) = secrets::provide(&mut own).await?;
    let tls = secrets.mounted.certificates.as_ref().map(Certificates::context).transpose()?.map(Into::into);
    let mut unwritten = own.unwritten;
    // Running pods would read a new secret at their next restart, and the operator cannot give it to the others.
    let is_locked_out = unwritten.get(&Shared::Password).is_some_and(|password| password.is_invented)
        && has_running_nodes(scope).await?;
    if is_locked_out {
        unwritten.clear();
    }
    let passwords = Passwords { tls, ..passwords };
    Ok(Provided { passwords, secrets, unwritten, is_locked_out, trouble: bad_password.or(bad_secret) })
}

async fn has_running_nodes(scope: &Scope<'_>) -> Result<bool> {
    Ok(Listing::read(scope).await?.pods.values().any(|pod| {
        let is_running = pod.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Running"));
        is_running && pod.metadata.deletion_timestamp.is_none()
    }))
}

/// All that the planner needs.
pub async fn observe_all(scope: &mut Scope<'_>, provided: &Provided, recent: &mut Recent) -> Result<Observation> {
    // It is read first. Work that ends during the observation may have left the nodes as they are seen, half done.
    let long_work = recent.background.under_way(scope.cluster.metadata.generation);
    let sets = Sets::read(scope).await?;
    let mut seen = read_pods_and_volumes(scope, provided).await?;
    seen.long_work = long_work;
    complete(&mut seen, old_address(scope), &provided.passwords).await;
    if seen.long_work.is_none() {
        seen.backup = backup::shards(scope, &seen).await;
    }
    scope.objects.shards_with_deleted_pvcs = held_places(&World::new(&seen)).map(|place| place.shard).collect();
    sets.add_to(scope, recent, &mut seen).await?;
    if scope.cluster.adoption().is_some() {
        scope.objects.old_node_ips = seen.old_node_ips();
    }
    objects::add_shared(scope, &mut seen).await?;
    Ok(seen)
}

/// The pods, their volumes and their nodes, without the objects that the operator applies.
pub async fn observe(scope: &Scope<'_>, provided: &Provided) -> Result<Observation> {
    let mut seen = read_pods_and_volumes(scope, provided).await?;
    complete(&mut seen, old_address(scope), &provided.passwords).await;
    Ok(seen)
}

fn old_address<'a>(scope: &Scope<'a>) -> Option<&'a str> {
    scope.cluster.adoption().map(|adopt| adopt.address.as_str())
}

async fn read_pods_and_volumes(scope: &Scope<'_>, provided: &Provided) -> Result<Observation> {
    let (cluster, objects) = (scope.cluster, &scope.objects);
    let casting_vote = casting_vote(scope).await?;
    let listed = Listing::read(scope).await?;
    let pods = listed.pods.iter().map(async |(&place, pod)| (place, pods::read(scope, place, pod, provided).await));
    let pods = join_all(pods).await;
    let volumes: BTreeMap<_, _> = if cluster.spec.storage.enabled {
        let claims = listed.claims.iter().map(async |(&place, it)| (place, volumes::read(scope, place, it).await));
        join_all(claims).await.into_iter().collect()
    } else {
        listed.pods.iter().map(|(&place, pod)| (place, volumes::marked(scope, pod))).collect()
    };

    let marked_hosts = volumes.values().filter_map(|volume| volume.marks.as_ref()?.host.as_ref());
    let hosts: BTreeSet<_> = pods.iter().filter_map(|(_, pod)| pod.host.as_ref()).chain(marked_hosts).collect();
    let hosts = try_join_all(hosts.into_iter().map(|name| host(scope, name))).await?;
    let holding = |kind| Condition::holding(&cluster.status.as_ref()?.conditions, kind);
    Ok(Observation {
        name: objects.name.clone(),
        namespace: objects.namespace.clone(),
        uid: cluster.uid().unwrap_or_default(),
        cluster_id: cluster.status.as_ref().and_then(|status| status.cluster_id.clone()),
        shape: Shape { shards: cluster.spec.replicas, followers: cluster.spec.followers_per_shard },
        wishes: wishes(scope, provided),
        workloads: BTreeMap::new(),
        unwritten: provided.unwritten.keys().copied().collect(),
        unwanted: BTreeSet::new(),
        is_locked_out: provided.is_locked_out,
        refused_pods: BTreeMap::new(),
        long_work: None,
        pods: pods.into_iter().collect(),
        volumes,
        hosts: hosts.into_iter().collect(),
        old_nodes: Ok(Vec::new()),
        backup: None,
        casting_vote,
        was_nearly_full: holding(NEARLY_FULL).is_some(),
        had_absent_pods: holding(DEGRADED).is_some_and(|degraded| OF_ABSENT_PODS.contains(&degraded.reason.as_str())),
    })
}

/// Takes an observation with whatever answered at the pods' addresses, and makes it one that the planner may trust.
/// `old_address` is that of a cluster that is being adopted.
pub async fn complete(seen: &mut Observation, old_address: Option<&str>, passwords: &Passwords) {
    identity::screen(seen);
    if let Some(address) = old_address {
        seen.old_nodes = old_nodes::read(address, seen, passwords).await;
    }
    upgrade::compare_offsets(seen.views_mut());
    if seen.long_work.is_none() {
        slot_bytes::add(seen, passwords).await;
    }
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
    scope.check_ours("ConfigMap", &record.metadata)?;
    let data = record.data.clone().unwrap_or_default();
    let read =
        |holder: &String| Some(Loan { holder: holder.parse().ok()?, ticket: data.get(TICKET_KEY)?.parse().ok()? });
    let loan = data
        .get(HOLDER_KEY)
        .map(|holder| read(holder).with_context(|| format!("the ConfigMap {name} is damaged: delete it")));
    Ok(Some(CastingVoteRecord { version: record.resource_version().unwrap_or_default(), loan: loan.transpose()? }))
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
