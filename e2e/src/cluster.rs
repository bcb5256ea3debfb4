//! A scenario's RedisCluster, as Kubernetes shows it.

use serde_json::{Value, json};

use crate::{Namespace, PATIENCE, until};

/// The RedisCluster `demo` of a namespace.
pub struct Cluster<'a> {
    pub namespace: &'a Namespace,
}

impl Namespace {
    pub fn apply_cluster(&self, spec: Value) -> Result<Cluster<'_>, String> {
        let kind = "RedisCluster";
        self.apply(
            &json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": kind, "metadata": {"name": "demo"}, "spec": spec}),
        )?;
        Ok(Cluster { namespace: self })
    }

    /// Applies a cluster, and waits for it to be Ready.
    #[track_caller]
    pub fn start(&self, spec: Value) -> Cluster<'_> {
        let cluster = self.apply_cluster(spec).unwrap();
        cluster.await_ready();
        cluster
    }
}

impl Cluster<'_> {
    /// Merges a change into the spec.
    #[track_caller]
    pub fn edit(&self, change: Value) {
        self.try_edit(change).unwrap();
    }

    pub fn try_edit(&self, change: Value) -> Result<String, String> {
        self.namespace
            .try_kubectl("patch rdc/demo --type merge --patch-file /dev/stdin", &json!({"spec": change}).to_string())
    }

    #[track_caller]
    pub fn scale(&self, shards: usize) {
        self.namespace.kubectl(&format!("scale rdc/demo --replicas {shards}"));
    }

    /// `kubectl wait` heeds only a condition that answers the present spec.
    #[track_caller]
    pub fn await_ready(&self) {
        self.namespace.kubectl(&format!("wait rdc/demo --for condition=Ready --timeout {}s", PATIENCE.as_secs()));
    }

    /// Waits for Ready to give this reason for the present spec, and returns its message.
    #[track_caller]
    pub fn await_state(&self, reason: &str) -> String {
        self.await_condition("Ready", reason)
    }

    #[track_caller]
    pub fn await_condition(&self, kind: &str, reason: &str) -> String {
        let condition = || {
            let resource = self.namespace.get("rdc/demo");
            let mut conditions = resource["status"]["conditions"].as_array()?.iter();
            conditions
                .find(|c| c["type"] == kind && c["observedGeneration"] == resource["metadata"]["generation"])
                .cloned()
        };
        let found =
            until(&format!("{kind} says {reason}"), condition, |c| c.as_ref().is_some_and(|c| c["reason"] == reason));
        found.unwrap()["message"].as_str().unwrap().into()
    }

    /// Runs the command that a condition's message names.
    #[track_caller]
    pub fn follow_advice(&self, message: &str) {
        self.namespace.kubectl(message.split_once(": kubectl ").unwrap().1);
    }

    pub fn status(&self) -> Value {
        self.namespace.get("rdc/demo")["status"].take()
    }

    pub fn pods(&self) -> Vec<String> {
        self.namespace.each("pods", ".metadata.name")
    }

    pub fn pod_uids(&self) -> Vec<String> {
        self.namespace.each("pods", ".metadata.uid")
    }

    #[track_caller]
    pub fn pod_field(&self, pod: &str, path: &str) -> String {
        self.namespace.kubectl(&format!("get pod/{pod} --output jsonpath={{{path}}}"))
    }

    #[track_caller]
    pub fn primary(&self, shard: usize) -> String {
        self.status()["shards"][shard]["primary"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn follower(&self, shard: usize) -> String {
        self.status()["shards"][shard]["followers"][0].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn await_primary(&self, shard: usize, pod: &str) {
        until(&format!("{pod} leads"), || self.status()["shards"][shard].take(), |shard| shard["primary"] == pod);
    }

    /// The reasons of the operator's events.
    pub fn events(&self) -> Vec<String> {
        self.namespace.each("events --field-selector involvedObject.kind=RedisCluster", ".reason")
    }

    /// Each new reason of `Degraded` is a warning among the events.
    #[track_caller]
    pub fn assert_never_degraded(&self) {
        let warnings = "get events --field-selector involvedObject.kind=RedisCluster,type=Warning --no-headers";
        assert_eq!(self.namespace.kubectl(warnings), "");
    }

    /// Waits for Ready, and checks the size by the status, by the pods and by `redis-cli --cluster check`.
    #[track_caller]
    pub fn assert_shape(&self, shards: usize, followers: usize) {
        self.await_ready();
        let status = self.status();
        assert_eq!(status["replicas"], shards);
        for shard in status["shards"].as_array().unwrap() {
            assert!(shard["slotCount"].as_u64().unwrap().abs_diff(16384 / shards as u64) <= 1, "{shard}");
            assert_eq!(shard["followers"].as_array().unwrap().len(), followers, "{shard}");
        }
        let (namespace, selector) = (&self.namespace.name, status["selector"].as_str().unwrap().replace(' ', "+"));
        let listing =
            self.namespace.kubectl(&format!("get --raw /api/v1/namespaces/{namespace}/pods?labelSelector={selector}"));
        assert_eq!(serde_json::from_str::<Value>(&listing).unwrap()["items"].as_array().unwrap().len(), shards);
        let pods = self.pods();
        assert_eq!(pods.len(), shards * (followers + 1));
        for pod in &pods {
            assert_eq!(self.ask(pod, "CLUSTER NODES").lines().count(), pods.len(), "{pod} knows a ghost");
        }
        let report = self.redis_cli(&format!("--cluster check {}:6379", self.address())).unwrap();
        assert!(report.contains("All 16384 slots covered") && !report.contains("[WARNING]"), "{report}");
    }
}
