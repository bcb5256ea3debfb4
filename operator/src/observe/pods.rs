//! Reads a pod, and asks its node or says why that cannot be asked.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;

use super::events::{newest_warning, quote};
use super::listing::lacks_labels;
use super::{Provided, drift, node};
use crate::api::bytes_of;
use crate::objects::{CONTAINER, RESTARTED_AT_ANNOTATION, REVISION_ANNOTATION, ROLE_LABEL, role_label};
use crate::observation::{Drift, Phase, Place, Pod, Role, View};
use crate::ports::CLIENT_PORT;
use crate::scope::Scope;

/// How long a new pod may take to start before that counts as a fault. It may wait for a new Kubernetes Node, for its
/// disk to be attached and for its image.
const START_ALLOWANCE: SignedDuration = SignedDuration::from_secs(120);
/// The kubelet takes a moment after the grace period to report that the pod has ended.
const END_ALLOWANCE: SignedDuration = SignedDuration::from_secs(15);

pub async fn read(scope: &Scope<'_>, place: Place, pod: &core::Pod, provided: &Provided) -> Pod {
    let status = pod.status.clone().unwrap_or_default();
    let conditions = status.conditions.unwrap_or_default();
    let containers: Vec<_> =
        status.container_statuses.into_iter().chain(status.init_container_statuses).flatten().collect();
    let container = containers.iter().find(|container| container.name == CONTAINER).cloned().unwrap_or_default();
    let now = Timestamp::now();
    let is_young = pod.creation_timestamp().is_none_or(|made| now.duration_since(made.0) < START_ALLOWANCE);
    let is_new = is_young && container.restart_count == 0;
    let is_running = container.state.as_ref().is_some_and(|state| state.running.is_some());
    let memory_limit = limit(pod, "memory");
    let mut drift = Drift::default();
    let (phase, is_in_transit, view) =
        match (&pod.metadata.deletion_timestamp, status.pod_ip.and_then(|ip| ip.parse().ok())) {
            (Some(deadline), _) if now.duration_since(deadline.0) < END_ALLOWANCE => {
                (Phase::Terminating, true, Err("is terminating".into()))
            }
            (Some(_), _) => {
                let why = "is terminating, and overdue. Look at its Kubernetes Node, and at its finalizers";
                (Phase::Terminating, false, Err(why.into()))
            }
            (None, Some(ip)) if is_running => {
                let view =
                    read_node(ip, provided, scope.objects.settings.live(memory_limit)).await.map(|(view, found)| {
                        drift = found;
                        view
                    });
                let is_starting = is_new && container.started != Some(true);
                (Phase::Running, is_starting, view.map_err(|error| format!("{error:#}")))
            }
            (None, _) => {
                let mut standstill = Standstill::of(&container, &conditions);
                // The kubelet tells of a volume that it cannot attach or mount only in an event.
                if !is_new && standstill.reason == "ContainerCreating" {
                    standstill.message = newest_warning(scope, &pod.metadata, None).await;
                }
                let is_in_transit = is_new && standstill.is_routine();
                (standstill.phase, is_in_transit, Err(standstill.describe(is_in_transit)))
            }
        };
    let label = pod.labels().get(ROLE_LABEL);
    Pod {
        uid: pod.uid().unwrap_or_default(),
        label: [Role::Primary, Role::Follower].into_iter().find(|&role| label.is_some_and(|l| l == role_label(role))),
        phase,
        ready: conditions.iter().any(|condition| condition.type_ == "Ready" && condition.status == "True"),
        is_new,
        is_in_transit,
        has_restarted: container.restart_count > 0,
        host: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
        outdated: pod.annotations().get(REVISION_ANNOTATION) != Some(&scope.objects.revision()),
        view,
        drift,
        memory_limit,
        ephemeral_limit: limit(pod, "ephemeral-storage"),
        memory_end: memory_end(&container),
        lacks_labels: lacks_labels(scope, place, pod),
        restarted_at: pod.annotations().get(RESTARTED_AT_ANNOTATION).cloned(),
        failing_sidecar: containers
            .iter()
            .filter(|_| phase == Phase::Running)
            .find_map(|it| failing_sidecar(it, is_young)),
    }
}

/// Why a pod's node does not run, in Kubernetes' words.
struct Standstill {
    phase: Phase,
    reason: String,
    message: Option<String>,
}

impl Standstill {
    fn of(container: &core::ContainerStatus, conditions: &[core::PodCondition]) -> Self {
        let state = container.state.clone().unwrap_or_default();
        let last_end =
            container.last_state.clone().and_then(|last| last.terminated).filter(|_| state.waiting.is_some());
        let waiting = state.waiting.unwrap_or_default();
        // The kubelet makes up an ending, with no time, for a container that it has lost sight of.
        if let Some(end) = state.terminated.or(last_end).filter(|end| end.finished_at.is_some()) {
            let ending = format!("{}, exit code {}", end.reason.as_deref().unwrap_or("Error"), end.exit_code);
            return Self {
                phase: Phase::Ended,
                reason: waiting.reason.unwrap_or("Ended".into()),
                message: Some(ending),
            };
        }
        let unscheduled = conditions.iter().find(|it| it.type_ == "PodScheduled" && it.status == "False");
        let (reason, message) = match unscheduled {
            Some(condition) => (condition.reason.clone(), condition.message.clone()),
            None => (waiting.reason, waiting.message),
        };
        Self { phase: Phase::Waiting, reason: reason.unwrap_or("Pending".into()), message }
    }

    /// Whether pods pass through this state when all is well.
    fn is_routine(&self) -> bool {
        ["Pending", "Unschedulable", "SchedulingGated", "PodInitializing", "ContainerCreating"].contains(&&*self.reason)
    }

    fn describe(&self, is_in_transit: bool) -> String {
        let cure = match &*self.reason {
            _ if is_in_transit => return format!("is starting ({})", self.reason),
            _ if self.phase == Phase::Ended => "Read its log, with --previous",
            "Unschedulable" => "Make room on a Kubernetes Node that it may use, or change the spec",
            reason if reason.contains("Image") => "Correct spec.image or spec.podTemplate.imagePullSecrets",
            _ => "See `kubectl describe pod`",
        };
        format!("is not running ({}). {cure}", quote(&self.reason, self.message.as_deref()))
    }
}

/// A Service leads to no pod of which any container is not ready, however well its node does.
fn failing_sidecar(container: &core::ContainerStatus, is_young: bool) -> Option<String> {
    let standstill = Standstill::of(container, &[]);
    let is_starting = is_young && container.restart_count == 0 && standstill.is_routine();
    if container.name == CONTAINER || container.ready || is_starting {
        return None;
    }
    let why = match container.state.as_ref().is_some_and(|state| state.running.is_some()) {
        true => "is not ready".into(),
        false => format!("is not running ({})", quote(&standstill.reason, standstill.message.as_deref())),
    };
    Some(format!("its container {} {why}", container.name))
}

/// Both come over one connection, so that the check of the view's identity holds for the secrets too.
async fn read_node(ip: IpAddr, provided: &Provided, settings: BTreeMap<String, String>) -> Result<(View, Drift)> {
    let mut node = node::connect((ip, CLIENT_PORT).into(), &provided.passwords).await?;
    let view = node::ask_view(&mut node, ip, settings).await?;
    Ok((view, drift::ask(&mut node, &provided.passwords, &provided.secrets).await?))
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

    #[test]
    fn a_pod_that_does_not_run_is_explained_in_the_words_of_kubernetes() {
        let explain = |container: serde_json::Value, conditions: serde_json::Value| {
            let conditions: Vec<_> = serde_json::from_value(conditions).unwrap();
            Standstill::of(&serde_json::from_value(container).unwrap(), &conditions).describe(false)
        };
        let message = "0/3 nodes are available:\n3 Insufficient memory.";
        let unscheduled =
            json!({"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": message});
        assert!(
            explain(json!({}), json!([unscheduled]))
                .contains("(Unschedulable: 0/3 nodes are available: 3 Insufficient memory)")
        );
        let end = json!({"terminated": {"exitCode": 137, "reason": "OOMKilled", "finishedAt": "2030-01-01T00:00:00Z"}});
        let crashing = json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": end});
        assert!(explain(crashing, json!([])).contains("(CrashLoopBackOff: OOMKilled, exit code 137)"));
    }
}
