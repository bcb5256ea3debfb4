//! The steps that write to the Kubernetes API.

use anyhow::{Context, Result, bail};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, Preconditions};
use kube::core::Status;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::{passwords, secrets};
use crate::api::{Cause, RedisCluster};
use crate::connection::Passwords;
use crate::objects::{MANAGER, NUDGE_ANNOTATION, ROLE_LABEL, is_applied, role_label};
use crate::observation::Role;
use crate::observe::Provided;
use crate::plan::{ACCEPT_LOSS_ANNOTATION, Object};
use crate::scope::{Namespaced, Scope, plain};
use crate::secrets::Certificates;
use crate::sizing::MIB;

/// Makes sure of the objects that depend on nothing but the spec.
pub async fn provide_shared_objects(scope: &Scope<'_>) -> Result<Provided> {
    let mut refusal = None;
    if !scope.cluster.spec.paused {
        apply::<Service>(scope, scope.objects.client_service()).await?;
        apply::<Service>(scope, scope.objects.headless_service()).await?;
        apply::<ConfigMap>(scope, scope.objects.config_map()).await?;
        let policy = scope.objects.network_policy(scope.client.default_namespace());
        let bad_policy = provide_optional::<NetworkPolicy>(scope, &scope.objects.name, policy).await.err();
        refusal = bad_policy.map(|error| Cause::new("InvalidNetworkPolicy", format!("spec.networkPolicy: {error:#}")));
        for (name, service) in scope.objects.optional_services() {
            let bad_service = provide_optional::<Service>(scope, &name, service).await.err();
            refusal = refusal.or(bad_service.map(|error| Cause::new("InvalidService", format!("{error:#}"))));
        }
    }
    let (passwords, bad_password) = passwords::provide(scope).await?;
    let (secrets, bad_secret) = secrets::provide(scope).await?;
    let tls = secrets.mounted.certificates.as_ref().map(Certificates::context).transpose()?.map(Into::into);
    Ok(Provided {
        passwords: Passwords { tls, ..passwords },
        secrets,
        trouble: bad_password.or(bad_secret).or(refusal),
    })
}

/// An object of this name that the resource does not own is the user's, and is never removed.
async fn provide_optional<K: Namespaced>(scope: &Scope<'_>, name: &str, wanted: Option<Value>) -> Result<()> {
    if let Some(object) = wanted {
        return apply::<K>(scope, object).await;
    }
    let live = scope.api::<K>().get_opt(name).await.map_err(plain)?;
    let mut owners = live.iter().flat_map(ResourceExt::owner_references);
    if owners.any(|owner| Some(&owner.uid) == scope.cluster.metadata.uid.as_ref()) {
        unless_gone(scope.api::<K>().delete(name, &DeleteParams::default()).await)?;
    }
    Ok(())
}

pub async fn apply_shard(scope: &Scope<'_>, shard: u16, pods: u16) -> Result<()> {
    let mut set = scope.objects.stateful_set(shard, pods);
    // The template of the claims cannot be changed. Those that it makes too small are grown like any other.
    let live = scope.api::<StatefulSet>().get_opt(&scope.objects.shard_name(shard)).await.map_err(plain)?;
    if let Some(templates) = live.and_then(|live| live.spec?.volume_claim_templates) {
        set["spec"]["volumeClaimTemplates"] = json!(templates);
    }
    apply::<StatefulSet>(scope, set).await?;
    apply::<PodDisruptionBudget>(scope, scope.objects.disruption_budget(shard)).await
}

/// The StatefulSet goes last, since it is what shows that the shard is still there.
pub async fn remove_shard(scope: &Scope<'_>, shard: u16) -> Result<()> {
    let (name, params) = (scope.objects.shard_name(shard), DeleteParams::background());
    unless_gone(scope.api::<PodDisruptionBudget>().delete(&name, &params).await)?;
    unless_gone(scope.api::<StatefulSet>().delete(&name, &params).await)
}

pub async fn clear_override(scope: &Scope<'_>) -> Result<()> {
    let version = &scope.cluster.metadata.resource_version;
    let patch = json!({"metadata": {"resourceVersion": version, "annotations": {ACCEPT_LOSS_ANNOTATION: null}}});
    unless_gone(scope.api::<RedisCluster>().patch(&scope.objects.name, &merge_params(), &Patch::Merge(patch)).await)
}

pub async fn label_pod(scope: &Scope<'_>, pod: &Object, role: Option<Role>) -> Result<()> {
    let patch = json!({"metadata": {"uid": pod.uid, "labels": {ROLE_LABEL: role.map(role_label)}}});
    let name = pod.place.pod_name(&scope.objects.name);
    unless_gone(scope.api::<Pod>().patch(&name, &merge_params(), &Patch::Merge(patch)).await)
}

pub async fn nudge_pods(scope: &Scope<'_>, version: &str) -> Result<()> {
    let (pods, patch) = (scope.api::<Pod>(), json!({"metadata": {"annotations": {NUDGE_ANNOTATION: version}}}));
    for pod in pods.list_metadata(&ListParams::default().labels(&scope.objects.selector())).await.map_err(plain)? {
        unless_gone(pods.patch(&pod.name_any(), &merge_params(), &Patch::Merge(&patch)).await)?;
    }
    Ok(())
}

pub async fn delete_pod(scope: &Scope<'_>, pod: &Object) -> Result<()> {
    unless_gone(scope.api::<Pod>().delete(&pod.place.pod_name(&scope.objects.name), &only(pod)).await)
}

pub async fn mark_volume(scope: &Scope<'_>, volume: &Object, annotations: Value) -> Result<()> {
    patch_volume(scope, volume, json!({"metadata": {"annotations": annotations}})).await
}

pub async fn own_volume(scope: &Scope<'_>, volume: &Object, owned: bool) -> Result<()> {
    let removal = json!({"$patch": "delete", "uid": scope.cluster.metadata.uid});
    let owner = if owned { json!(scope.cluster.owner_ref(&())) } else { removal };
    patch_volume(scope, volume, json!({"metadata": {"ownerReferences": [owner]}})).await
}

pub async fn grow_volume(scope: &Scope<'_>, volume: &Object, bytes: u64) -> Result<()> {
    let size = if bytes.is_multiple_of(MIB) { format!("{}Mi", bytes / MIB) } else { bytes.to_string() };
    match patch_volume(scope, volume, json!({"spec": {"resources": {"requests": {"storage": size}}}})).await {
        Err(error) if error.to_string().contains("must support resize") => bail!(
            "its StorageClass cannot expand volumes. Set allowVolumeExpansion on the class if its driver supports \
             that, or else remove spec.storage.maxSize, set spec.storage.size back, and add shards ({error})"
        ),
        outcome => outcome,
    }
}

async fn patch_volume(scope: &Scope<'_>, volume: &Object, mut patch: Value) -> Result<()> {
    patch["metadata"]["uid"] = json!(volume.uid);
    let patch = Patch::Strategic(patch);
    if !scope.cluster.spec.storage.enabled {
        let name = volume.place.pod_name(&scope.objects.name);
        return scope.api::<Pod>().patch(&name, &merge_params(), &patch).await.map(drop).map_err(plain);
    }
    let name = scope.objects.claim_name(volume.place);
    scope.api::<PersistentVolumeClaim>().patch(&name, &merge_params(), &patch).await.map(drop).map_err(plain)
}

pub async fn delete_volume(scope: &Scope<'_>, volume: &Object) -> Result<()> {
    let name = scope.objects.claim_name(volume.place);
    unless_gone(scope.api::<PersistentVolumeClaim>().delete(&name, &only(volume)).await)
}

/// Applies an object, unless that would change nothing or the name is someone else's.
async fn apply<K: Namespaced>(scope: &Scope<'_>, desired: Value) -> Result<()> {
    let name = desired["metadata"]["name"].as_str().context("an object has no name")?;
    let label = || format!("{} {name}", K::kind(&()));
    if let Some(live) = scope.api::<K>().get_opt(name).await.map_err(plain).with_context(label)? {
        scope.check_ours(&live)?;
        if is_applied(&desired, &serde_json::to_value(live)?) {
            return Ok(());
        }
    }
    let params = PatchParams::apply(MANAGER).force();
    scope.api::<K>().patch(name, &params, &Patch::Apply(&desired)).await.map_err(plain).with_context(label)?;
    Ok(())
}

fn merge_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}

fn only(object: &Object) -> DeleteParams {
    DeleteParams::default().preconditions(Preconditions { uid: Some(object.uid.clone()), resource_version: None })
}

/// An object that has gone, or made way for another of its name, needs nothing more.
fn unless_gone<T>(result: kube::Result<T>) -> Result<()> {
    // A deletion with another UID is a conflict, but a patch with one is an attempt to change that field.
    let has_other_uid =
        |status: &Status| status.details.iter().flat_map(|it| &it.causes).any(|it| it.field == "metadata.uid");
    match result {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() || has_other_uid(&status) => {
            Ok(())
        }
        result => result.map(drop).map_err(plain),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_of_a_replaced_object_is_no_failure_but_another_invalid_one_is() {
        let invalid = |field: &str| {
            let status = json!({"code": 422, "reason": "Invalid", "details": {"causes": [{"field": field}]}});
            unless_gone::<()>(Err(kube::Error::Api(serde_json::from_value(status).unwrap())))
        };
        assert!(invalid("metadata.uid").is_ok() && invalid("metadata.labels").is_err());
    }
}
