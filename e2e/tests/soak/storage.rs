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
    let writer = cluster.writer();
    let resize = |size: &str| cluster.try_edit(json!({"storage": {"size": size}}));

    resize("2Gi").unwrap();
    assert!(cluster.await_condition("Degraded", "StepFailed").contains("must support resize"));
    let follower = cluster.follower(0);
    cluster.delete_pod(&cluster.primary(0));
    cluster.await_primary(0, &follower);
    resize("1Gi").unwrap();
    cluster.assert_shape(1, 1);
    let pods = cluster.pod_uids();

    class(true);
    cluster.edit(json!({"storage": {"size": "2Gi"}, "followersPerShard": 2}));
    until(
        "the claims are raised",
        || namespace.each("pvc", ".spec.resources.requests.storage"),
        |all| all == &["2Gi"; 3],
    );
    cluster.await_state("GrowingVolumes");
    // kind has no resizer, so its reports are written here.
    let error = json!({"type": "ControllerResizeError", "status": "True", "message": "OutOfRange"});
    namespace.kubectl(&format!(
        "patch pvc/data-demo-0-0 --subresource status --patch {}",
        json!({"status": {"conditions": [error]}})
    ));
    assert!(cluster.await_condition("Degraded", "VolumeCannotGrow").contains("ControllerResizeError: OutOfRange"));
    resize("1Gi").unwrap();
    cluster.await_ready();
    resize("2Gi").unwrap();
    for claim in namespace.each("pvc", ".metadata.name") {
        let done = json!({"status": {"capacity": {"storage": "2Gi"}, "conditions": null}});
        namespace.kubectl(&format!("patch pvc/{claim} --subresource status --patch {done}"));
    }
    cluster.assert_shape(1, 2);

    assert!(resize("1Gi").unwrap_err().contains("volumes cannot shrink"));
    assert_eq!(cluster.pod_uids()[..2], pods);
    writer.assert_nothing_lost();
}
