//! Volumes that really fill. Each is a tmpfs of the claimed size on a worker, offered as a local PersistentVolume.

use serde_json::json;

use crate::{Cluster, Namespace, until};

/// Their StorageClass has the namespace's name. They are removed when this is dropped.
pub struct SmallVolumes<'a> {
    cluster: Cluster<'a>,
    /// The name of each PersistentVolume, and its Kubernetes Node.
    volumes: Vec<(String, String)>,
}

impl Namespace {
    /// What a pod writes to a tmpfs counts against its memory limit, so keep them well below that.
    pub fn small_volumes(&self, count: usize, mebibytes: usize) -> SmallVolumes<'_> {
        let mut small = SmallVolumes { cluster: Cluster { namespace: self }, volumes: Vec::new() };
        small.allow_expansion(false);
        let hosts = self.each("nodes --selector topology.kubernetes.io/zone", ".metadata.name");
        for (number, host) in hosts.iter().cycle().take(count).enumerate() {
            let name = format!("{}-{number}", self.name);
            let path = folder(&name);
            small.volumes.push((name.clone(), host.clone()));
            small.cluster.engine(&format!("exec {host} mkdir -p {path}")).unwrap();
            small.cluster.engine(&format!("exec {host} mount -t tmpfs -o size={mebibytes}m tmpfs {path}")).unwrap();
            let on_host = json!({"key": "kubernetes.io/hostname", "operator": "In", "values": [host]});
            let spec = json!({
                "storageClassName": self.name,
                "capacity": {"storage": format!("{mebibytes}Mi")},
                "accessModes": ["ReadWriteOnce"],
                "local": {"path": path},
                "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [on_host]}]}},
            });
            let metadata = json!({"name": name});
            self.apply(&json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": metadata, "spec": spec}))
                .unwrap();
        }
        small
    }
}

impl SmallVolumes<'_> {
    pub fn allow_expansion(&self, is_allowed: bool) {
        let namespace = self.cluster.namespace;
        let class = json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {"name": namespace.name},
            "provisioner": "kubernetes.io/no-provisioner",
            "volumeBindingMode": "WaitForFirstConsumer",
            "allowVolumeExpansion": is_allowed,
        });
        namespace.apply(&class).unwrap();
    }

    /// Waits for a pod's claim to ask for this size, and then does what a storage driver would.
    #[track_caller]
    pub fn expand(&self, pod: &str, mebibytes: usize) {
        let (namespace, size) = (self.cluster.namespace, format!("{mebibytes}Mi"));
        let query = format!("get pvc/data-{pod} --output jsonpath={{.spec.resources.requests.storage}}");
        until(
            "the claim is raised",
            || namespace.try_kubectl(&query, "").unwrap_or_default(),
            |claimed| *claimed == size,
        );
        self.run_at(pod, |path| format!("mount -o remount,size={mebibytes}m {path}")).unwrap();
        let done = json!({"status": {"capacity": {"storage": size}}});
        namespace.kubectl(&format!("patch pvc/data-{pod} --subresource status --patch {done}"));
    }

    /// While `during` runs, a file of someone else's takes all that is free on a pod's volume.
    pub fn while_full(&self, pod: &str, during: impl FnOnce()) {
        let refusal = self.run_at(pod, |path| format!("dd if=/dev/zero of={path}/filler bs=1M")).unwrap_err();
        assert!(refusal.contains("No space left"), "{refusal}");
        during();
        self.run_at(pod, |path| format!("rm {path}/filler")).unwrap();
    }

    fn run_at(&self, pod: &str, command: impl FnOnce(&str) -> String) -> Result<String, String> {
        let name =
            self.cluster.namespace.kubectl(&format!("get pvc/data-{pod} --output jsonpath={{.spec.volumeName}}"));
        let (_, host) = self.volumes.iter().find(|(volume, _)| *volume == name).unwrap();
        self.cluster.engine(&format!("exec {host} {}", command(&folder(&name))))
    }
}

impl Drop for SmallVolumes<'_> {
    fn drop(&mut self) {
        let namespace = self.cluster.namespace;
        for (name, host) in &self.volumes {
            _ = self.cluster.engine(&format!("exec {host} umount --lazy {}", folder(name)));
            _ = namespace.try_kubectl(&format!("delete pv/{name} --wait=false"), "");
        }
        _ = namespace.try_kubectl(&format!("delete storageclass/{}", namespace.name), "");
    }
}

fn folder(volume: &str) -> String {
    format!("/var/small-volumes/{volume}")
}
