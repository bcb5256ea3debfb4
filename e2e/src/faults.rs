//! Ways to break a cluster, from outside it.

use std::process::Command;

use serde_json::json;

use crate::namespace::output;
use crate::{Cluster, until};

impl Cluster<'_> {
    /// Runs the container engine, whose containers are the hosts. `words` are split at spaces.
    pub fn engine(&self, words: &str) -> Result<String, String> {
        output(Command::new(std::env::var("CONTAINER_ENGINE").unwrap()).args(words.split(' ')), "")
    }

    pub fn host(&self, pod: &str) -> String {
        self.pod_field(pod, ".spec.nodeName")
    }

    /// Sends a signal to a pod's node.
    pub fn signal(&self, pod: &str, signal: &str) -> Result<String, String> {
        self.engine(&self.signal_command(pod, signal))
    }

    fn signal_command(&self, pod: &str, signal: &str) -> String {
        let container = self.pod_field(pod, ".status.containerStatuses[0].containerID").replace("containerd://", "");
        format!("exec {} ctr --namespace k8s.io task kill --signal {signal} {container}", self.host(pod))
    }

    /// Ends a pod with no chance to hand over.
    pub fn crash(&self, pod: &str) {
        self.signal(pod, "STOP").unwrap();
        let kill = self.signal_command(pod, "KILL");
        // Deleted first, so that the kubelet does not start it again; stopped before that, so that it hears no SIGTERM.
        self.namespace.kubectl(&format!("delete pod/{pod} --wait=false"));
        self.engine(&kill).unwrap();
        until("the pod has gone", || self.pods(), |pods| !pods.iter().any(|other| other == pod));
    }

    /// While `during` runs, no pod that goes is replaced.
    pub fn without_new_pods(&self, during: impl FnOnce()) {
        self.limit_pods(0);
        during();
        self.namespace.kubectl("delete resourcequota/pods");
        self.nudge();
    }

    /// Within `without_new_pods`, lets pods be made until there are this many.
    pub fn admit_pods(&self, count: usize) {
        self.limit_pods(count);
        self.nudge();
        until("the pods are made", || self.pods().len(), |&pods| pods == count);
    }

    fn limit_pods(&self, count: usize) {
        let (metadata, spec) = (json!({"name": "pods"}), json!({"hard": {"pods": count}}));
        let quota = json!({"apiVersion": "v1", "kind": "ResourceQuota", "metadata": metadata, "spec": spec});
        self.namespace.apply(&quota).unwrap();
        self.namespace
            .kubectl(&format!("wait resourcequota/pods --for jsonpath={{.status.hard.pods}}={count} --timeout 5m"));
    }

    /// Any change ends the pause that a StatefulSet makes after being refused.
    fn nudge(&self) {
        self.namespace.kubectl("annotate statefulsets --all --overwrite nudge=1");
        self.namespace.kubectl("annotate statefulsets --all nudge-");
    }

    /// Takes pods away with their volumes. `end` is how each pod goes.
    pub fn lose_volumes(&self, pods: &[&str], end: impl Fn(&str)) {
        self.without_new_pods(|| {
            // The operator would otherwise save the data of a deleted PVC.
            self.while_paused(|| {
                for pod in pods {
                    self.delete(&format!("pvc/data-{pod}"), || end(pod));
                }
            });
            until("the loss is noticed", || self.status()["conditions"].take(), |all| all[0]["status"] == "False");
        });
    }

    /// The operator changes nothing while `during` runs.
    pub fn while_paused(&self, during: impl FnOnce()) {
        let set_paused = |paused: bool| {
            self.edit(json!({"paused": paused}));
            let generation = self.namespace.get("rdc/demo")["metadata"]["generation"].take();
            until("the operator has seen it", || self.status()["observedGeneration"].take(), |it| *it == generation);
        };
        set_paused(true);
        during();
        set_paused(false);
    }

    pub fn delete_pod(&self, pod: &str) {
        self.delete(&format!("pod/{pod}"), || {});
    }

    /// The StatefulSet makes a new object of the same name at once, and `kubectl delete` may then wait for ever.
    fn delete(&self, object: &str, meanwhile: impl FnOnce()) {
        let query = format!("get {object} --ignore-not-found --output jsonpath={{.metadata.uid}}");
        let old = self.namespace.kubectl(&query);
        self.namespace.kubectl(&format!("delete {object} --wait=false"));
        meanwhile();
        until(&format!("{object} is gone"), || self.namespace.kubectl(&query), |uid| *uid != old);
    }

    /// Makes Kubernetes list this address for a pod. Its kubelet must be stopped, or it would put the true one back.
    #[track_caller]
    pub fn list_address(&self, pod: &str, ip: &str) {
        let patch = json!({"status": {"podIP": ip, "podIPs": [{"ip": ip}]}}).to_string();
        let command = format!("patch pod/{pod} --subresource status --type merge --patch-file /dev/stdin");
        self.namespace.try_kubectl(&command, &patch).unwrap();
    }

    /// Asks for a pod's eviction, as `kubectl drain` does.
    pub fn evict(&self, pod: &str) -> Result<String, String> {
        let eviction = json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}});
        let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", self.namespace.name);
        self.namespace.try_kubectl(&format!("create --raw {path} --filename -"), &eviction.to_string())
    }
}
