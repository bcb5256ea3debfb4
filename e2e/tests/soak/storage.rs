//! Changing the size of the volumes.

use slotwise_e2e::{Namespace, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn volumes_grow_where_their_class_allows_it_and_never_shrink() {
    let namespace = Namespace::shared("growth");
    let class = |expands: bool| {
        let class = json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {"name": namespace.name, "annotations": {"defaultVolumeType": "local"}},
            "provisioner": "rancher.io/local-path",
            "volumeBindingMode": "WaitForFirstConsumer",
            "allowVolumeExpansion": expands,
        });
        namespace.apply(&class).unwrap();
    };
    class(false);
    let cluster = namespace.start(json!({"replicas": 1, "storage": {"storageClassName": namespace.name}}));
    let (writer, pods) = (cluster.writer(), cluster.pod_uids());
    let resize = |size: &str| cluster.try_edit(json!({"storage": {"size": size}}));

    resize("2Gi").unwrap();
    assert!(cluster.await_condition("Degraded", "StepFailed").contains("must support resize"));
    resize("1Gi").unwrap();
    cluster.await_ready();

    class(true);
    cluster.edit(json!({"storage": {"size": "2Gi"}, "followersPerShard": 2}));
    until(
        "the claims are raised",
        || namespace.each("pvc", ".spec.resources.requests.storage"),
        |all| all == &["2Gi"; 3],
    );
    cluster.await_state("GrowingVolumes");
    // kind has no resizer.
    for claim in namespace.each("pvc", ".metadata.name") {
        let done = json!({"status": {"capacity": {"storage": "2Gi"}}});
        namespace.kubectl(&format!("patch pvc/{claim} --subresource status --patch {done}"));
    }
    cluster.assert_shape(1, 2);

    assert!(resize("1Gi").unwrap_err().contains("volumes cannot shrink"));
    assert_eq!(cluster.pod_uids()[..2], pods);
    writer.assert_nothing_lost();
}
