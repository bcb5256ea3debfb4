//! Tells people what happens: the status, events and the log.

mod status;

use anyhow::{Context, Result};
use k8s_openapi::api::core::v1::{Event, EventSource};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time};
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams, PostParams};
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde_json::json;
use tracing::{info, warn};

use crate::api::{Cause, DEGRADED, NEARLY_FULL, READY, RedisClusterStatus};
use crate::metrics;
use crate::objects::MANAGER;
use crate::scope::{Namespaced, Scope, plain};

pub use status::{after_failure, of_plan};

/// The longest message of an event, in bytes.
const MESSAGE_LIMIT: usize = 1024;

/// The time, as conditions give it.
pub fn now() -> String {
    Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}

/// Writes the status if it has changed, with an event for becoming Ready and for each new kind of trouble.
pub(crate) async fn publish(scope: &Scope<'_>, mut status: RedisClusterStatus) -> Result<()> {
    status.config = scope.objects.settings.accepted.clone();
    status.managed_settings = scope.objects.settings.managed();
    status.write_ack = Some(scope.cluster.write_ack());
    status.operator_lease = Some(format!("{}/{}", scope.client.default_namespace(), scope.lease));
    metrics::note_refresh(scope.cluster);
    let before = scope.cluster.status.clone().unwrap_or_default();
    if status == before {
        return Ok(());
    }
    write_status(&scope.api(), scope.cluster, &status).await.map_err(plain).context("cannot write the status")?;
    for now in status.conditions.iter().filter(|condition| condition.status == "True") {
        let is_new = !before.conditions.iter().any(|old| (&old.kind, &old.reason) == (&now.kind, &now.reason));
        match now.kind.as_str() {
            READY if is_new => event(scope, "Normal", &now.reason, &now.message).await,
            DEGRADED | NEARLY_FULL if is_new => event(scope, "Warning", &now.reason, &now.message).await,
            _ => {}
        }
    }
    Ok(())
}

/// Replaces the status of this very resource, and never that of a new one of the same name.
///
/// A reconcile may still be running when its resource is deleted and applied again. With the old cluster's id in its
/// status, the new one would count as formed, and as having lost its data. The status subresource ignores a UID in an
/// apply or a merge patch, so the patch tests it.
pub(crate) async fn write_status<K: Namespaced>(
    api: &Api<K>,
    resource: &K,
    status: &impl Serialize,
) -> kube::Result<()> {
    let operations = json!([
        {"op": "test", "path": "/metadata/uid", "value": resource.uid()},
        {"op": "add", "path": "/status", "value": status},
    ]);
    let params = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }.validation_strict();
    let patch = Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
    api.patch_status(&resource.name_any(), &params, &patch).await.map(drop)
}

/// Records a step that was taken.
pub(crate) async fn announce(scope: &Scope<'_>, step: &Cause) {
    event(scope, "Normal", step.reason, &step.message).await;
}

/// An event that cannot be written holds nothing up.
async fn event(scope: &Scope<'_>, kind: &str, reason: &str, message: &str) {
    info!("{message}");
    let now = Time(Timestamp::now());
    let event = Event {
        metadata: ObjectMeta { generate_name: Some(format!("{}-", scope.objects.name)), ..ObjectMeta::default() },
        involved_object: scope.cluster.object_ref(&()),
        type_: Some(kind.into()),
        reason: Some(reason.into()),
        message: Some(message[..message.floor_char_boundary(MESSAGE_LIMIT)].into()),
        source: Some(EventSource { component: Some(MANAGER.into()), host: None }),
        count: Some(1),
        first_timestamp: Some(now.clone()),
        last_timestamp: Some(now),
        ..Event::default()
    };
    if let Err(error) = scope.api().create(&PostParams::default(), &event).await {
        warn!("cannot write an event: {error}");
    }
}
