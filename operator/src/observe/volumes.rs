//! Reads the PersistentVolumeClaims, or in a cache the pods that stand in for them.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;

use super::events::{newest_warning, quote};
use super::listing::lacks_labels;
use crate::api::bytes_of;
use crate::objects::{
    CLUSTER_ID_ANNOTATION, COPY_OF_ANNOTATION, HOST_ANNOTATION, INSTANCE_LABEL, MEMORY_LIMIT_ANNOTATION,
    NODE_ID_ANNOTATION, REPLACED_BY_ANNOTATION, RETIRED_ANNOTATION,
};
use crate::observation::{Marks, Place, Volume};
use crate::scope::Scope;

const RESIZE_ERRORS: [&str; 2] = ["ControllerResizeError", "NodeResizeError"];

pub async fn read(scope: &Scope<'_>, place: Place, claim: &PersistentVolumeClaim) -> Volume {
    let (spec, status) = (claim.spec.clone().unwrap_or_default(), claim.status.clone().unwrap_or_default());
    let storage = |amounts: Option<BTreeMap<String, Quantity>>| bytes_of(&amounts?.get("storage")?.0);
    let claimed = storage(spec.resources.and_then(|resources| resources.requests)).unwrap_or(0);
    let granted = storage(status.capacity);
    let condition = |kinds: &[&str]| {
        let mut holding = status.conditions.iter().flatten().filter(|condition| condition.status == "True");
        holding.find(|it| kinds.contains(&it.type_.as_str())).map(|it| quote(&it.type_, it.message.as_deref()))
    };
    let is_unbound = spec.volume_name.as_ref().is_none_or(String::is_empty);
    let failure = match condition(&RESIZE_ERRORS) {
        _ if is_unbound => newest_warning(scope, &claim.metadata, Some("ProvisioningFailed")).await,
        _ if granted.is_none_or(|granted| granted >= claimed) => None,
        None if condition(&["FileSystemResizePending"]).is_some() => None,
        None => newest_warning(scope, &claim.metadata, Some("VolumeResizeFailed")).await,
        error => error,
    };
    let is_blank =
        is_unbound && spec.data_source.is_none() && spec.data_source_ref.is_none() && spec.selector.is_none();
    Volume {
        claimed,
        granted,
        failure,
        resize_waits_for: condition(&["FileSystemResizePending"]),
        is_blank_leftover: is_blank && claim.creation_timestamp() < scope.cluster.creation_timestamp(),
        has_instance_label: claim.labels().contains_key(INSTANCE_LABEL),
        lacks_labels: lacks_labels(scope, place, claim),
        ..marked(scope, claim)
    }
}

/// What the operator has written on a PVC, or on the pod of a cache.
pub fn marked(scope: &Scope, object: &impl ResourceExt) -> Volume {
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
        owned: scope.owns(object.meta()),
        deleting: object.meta().deletion_timestamp.is_some(),
        is_left_over: scope.is_left_over(object.meta()),
        ..Volume::default()
    }
}
