//! The upgrade from the released version, which `e2e/run --upgrade` has installed. The present images have the tag `new`.

use slotwise_e2e::{Namespace, ROOT, Storage, helm, json, operator, until};

#[test]
#[ignore = "needs Kubernetes"]
fn the_operator_and_then_the_nodes_are_upgraded_under_a_client_and_an_old_backup_is_restored() {
    let namespace = Namespace::alone("released");
    let (cluster, storage) = (namespace.start(json!({})), Storage::start(&namespace));
    assert!(cluster.try_ask("demo-0-0", "CLUSTER REPORT").is_err(), "these are not the released nodes");
    let keys = cluster.fill("old", 10);
    let resource = |kind: &str, name: &str, spec| json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    namespace
        .apply(&resource("RedisClusterBackup", "old", json!({"clusterName": "demo", "s3": storage.spec})))
        .unwrap();
    namespace.kubectl("wait rdcb/old --for condition=Ready --timeout 5m");
    let (writer, pods) = (cluster.writer(), cluster.pod_uids());
    // The released operator may have called the cluster degraded while it formed.
    namespace.kubectl("delete events --all");

    operator(&format!("apply --server-side --force-conflicts --filename {ROOT}/charts/slotwise/crds"));
    helm(&format!("upgrade slotwise {ROOT}/charts/slotwise --set image.tag=new,nodeImage.tag=new --wait"));
    until("the new operator has written the status", || cluster.status()["writeAck"].take(), |it| it == "Primary");
    cluster.assert_shape(3, 1);
    assert_eq!(cluster.pod_uids(), pods);
    assert_eq!(namespace.each("pods", ".status.containerStatuses[0].restartCount"), ["0"; 6]);
    assert!(namespace.each("pvc --selector app.kubernetes.io/instance", ".metadata.name").is_empty());
    writer.assert_no_write_failed();

    cluster.edit(json!({"image": "localhost/slotwise-node:new"}));
    cluster.assert_shape(3, 1);
    for pod in cluster.pods() {
        assert!(cluster.ask(&pod, "CLUSTER REPORT").contains("complete"), "{pod}");
    }
    println!("| Upgrade from 0.1.0: longest write gap, ms | {} |", writer.longest_gap().as_millis());
    writer.assert_nothing_lost();
    cluster.assert_never_degraded();

    let spec = json!({"replicas": 1, "followersPerShard": 0, "restore": {"backup": "old"}});
    namespace.apply(&resource("RedisCluster", "copy", spec)).unwrap();
    namespace.kubectl("wait rdc/copy --for condition=Ready --timeout 5m");
    assert_eq!(namespace.plugin("cli copy -- DBSIZE").unwrap(), keys.to_string());
}
