//! Whether anybody still refreshes a cluster's status. At rest the operator writes nothing but its Lease.

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::{Api, Client, ResourceExt};
use slotwise_operator::api::{Condition, READY, RedisClusterStatus};

/// Longer than a standby needs to take the Lease and look at a cluster.
const LONGEST_SILENCE: SignedDuration = SignedDuration::from_secs(30);

/// Why the status is stale, if it is. A user who may not read the Lease learns it only once a pod contradicts the
/// status.
pub async fn staleness(client: &Client, status: &RedisClusterStatus, pods: &[Pod]) -> Option<String> {
    let now = Timestamp::now();
    let unrenewed = async {
        let (namespace, name) = status.operator_lease.as_ref()?.split_once('/')?;
        let lease = Api::<Lease>::namespaced(client.clone(), namespace).get_opt(name).await.ok()?;
        match lease.and_then(|lease| lease.spec?.renew_time) {
            Some(renewed) if now.duration_since(renewed.0) <= LONGEST_SILENCE => None,
            Some(renewed) => Some(format!("No operator has run for {} s", now.duration_since(renewed.0).as_secs())),
            None => Some("No operator runs".into()),
        }
    };
    unrenewed.await.or_else(|| {
        Condition::holding(&status.conditions, READY)?;
        let pod =
            pods.iter().find(|pod| unready_since(pod).is_some_and(|at| now.duration_since(at) > LONGEST_SILENCE))?;
        Some(format!("No operator has noticed that {} is not ready", pod.name_any()))
    })
}

fn unready_since(pod: &Pod) -> Option<Timestamp> {
    let ready = pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == "Ready")?;
    ready.last_transition_time.as_ref().filter(|_| ready.status != "True").map(|time| time.0)
}
