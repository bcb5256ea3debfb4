//! The steps that write to the Kubernetes API.

use anyhow::{Context, Result, bail};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, Preconditions};
use kube::core::Status;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::secrets;
use crate::api::RedisCluster;
use crate::applied::apply;
use crate::objects::{INSTANCE_LABEL, MANAGER, NUDGE_ANNOTATION, ROLE_LABEL, Shared, role_label};
use crate::observation::Role;
use crate::observe::Provided;
use crate::plan::{ACCEPT_LOSS_ANNOTATION, Object};
use crate::scope::{Scope, plain};
use crate::sizing::MIB;

pub async fn write_shared(scope: &Scope<'_>, provided: &Provided, object: Shared) -> Result<()> {
    if let Some(secret) = provided.unwritten.get(&object) {
        return secrets::write(scope, object, secret).await;
    }
    let wanted = scope.objects.shared(object, scope.client.default_namespace());
    apply(scope, &wanted.context("the spec does not ask for it")?).await
}

pub async fn remove_shared(scope: &Scope<'_>, object: Shared) -> Result<()> {
    unless_gone(scope.any_api(&object.kind()).delete(&scope.objects.name_of(object), &DeleteParams::default()).await)
}

pub async fn apply_shard(scope: &Scope<'_>, shard: u16, pods: u16) -> Result<()> {
    apply(scope, &scope.objects.stateful_set(shard, pods)).await?;
    apply(scope, &scope.objects.disruption_budget(shard)).await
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
    set_pod_labels(scope, pod, json!({ROLE_LABEL: role.map(role_label)})).await
}

pub async fn relabel_pod(scope: &Scope<'_>, pod: &Object) -> Result<()> {
    set_pod_labels(scope, pod, json!(scope.objects.shard_labels(pod.place.shard))).await
}

async fn set_pod_labels(scope: &Scope<'_>, pod: &Object, labels: Value) -> Result<()> {
    let patch = json!({"metadata": {"uid": pod.uid, "labels": labels}});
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

pub async fn unlabel_volume(scope: &Scope<'_>, volume: &Object) -> Result<()> {
    patch_volume(scope, volume, json!({"metadata": {"labels": {INSTANCE_LABEL: null}}})).await
}

pub async fn relabel_volume(scope: &Scope<'_>, volume: &Object) -> Result<()> {
    patch_volume(scope, volume, json!({"metadata": {"labels": scope.objects.claim_labels(volume.place.shard)}})).await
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
