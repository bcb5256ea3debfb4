//! What Kubernetes says of an object in its events. Some causes are told nowhere else.

use k8s_openapi::api::core::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::api::ListParams;
use tracing::warn;

use crate::scope::Scope;

/// The most of Kubernetes' words that go into the status, in bytes.
const QUOTE_LIMIT: usize = 500;

/// The reason and message of the newest warning, or of the newest with this reason. Events that cannot be read hold
/// nothing up.
pub async fn newest_warning(scope: &Scope<'_>, about: &ObjectMeta, reason: Option<&str>) -> Option<String> {
    let mut fields = format!("type=Warning,involvedObject.uid={}", about.uid.as_ref()?);
    fields.extend(reason.map(|reason| format!(",reason={reason}")));
    let found = scope.api::<Event>().list(&ListParams::default().fields(&fields)).await;
    let events = found.inspect_err(|error| warn!("cannot list events: {error}")).ok()?;
    let time = |event: &Event| {
        let repeated = event.series.as_ref().and_then(|series| series.last_observed_time.as_ref());
        repeated.or(event.event_time.as_ref()).map(|time| time.0).or(event.last_timestamp.as_ref().map(|time| time.0))
    };
    let newest = events.into_iter().max_by_key(time)?;
    Some(quote(newest.reason.as_deref()?, newest.message.as_deref()))
}

/// A reason of Kubernetes with its message, on one line and of bounded length.
pub fn quote(reason: &str, message: Option<&str>) -> String {
    let Some(message) = message.filter(|message| !message.is_empty()) else { return reason.into() };
    let line = message[..message.floor_char_boundary(QUOTE_LIMIT)].replace(char::is_control, " ");
    format!("{reason}: {}", line.trim_end_matches(['.', ' ']))
}
