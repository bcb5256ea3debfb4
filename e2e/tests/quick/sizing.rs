//! Memory limits, and volumes that fill.

use slotwise_e2e::{Namespace, eventually, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn sizes_that_cannot_work_are_refused_and_a_limit_falls_only_once_the_data_fits() {
    let namespace = Namespace::shared("limit");
    let limit = |memory: &str| json!({"resources": {"limits": {"memory": memory}}});
    let cluster = namespace.apply_cluster(json!({"replicas": 1, "resources": limit("256m")["resources"]})).unwrap();
    assert!(cluster.await_state("InvalidSize").contains("You probably meant 256Mi"));
    assert_eq!(namespace.each("statefulsets", ".metadata.name"), [""; 0]);
    cluster.edit(limit("256Mi"));
    cluster.await_ready();
    let keys = cluster.fill("key", 110);
    let pods = cluster.pod_uids();

    cluster.edit(json!({"config": {"maxmemory": "1gb"}}));
    assert!(cluster.await_state("InvalidSize").contains("does not fit in the memory limit of 256Mi"));
    cluster.edit(json!({"config": null, "resources": limit("128Mi")["resources"]}));
    assert!(cluster.await_state("NotEnoughMemory").contains("the spec leaves 95Mi for data"));
    cluster.assert_setting("maxmemory", "201326550");
    assert_eq!(cluster.pod_uids(), pods);
    assert_eq!(cluster.count_keys(), keys);

    cluster.edit(json!({"config": {"maxmemory-policy": "allkeys-lru"}}));
    cluster.assert_shape(1, 1);
    assert_eq!(namespace.each("pods", ".spec.containers[0].resources.limits.memory"), ["128Mi"; 2]);
    assert_eq!(namespace.each("pods", ".status.containerStatuses[0].restartCount"), ["0"; 2]);
    assert!((keys / 2..keys).contains(&cluster.count_keys()));
    cluster.await_condition("NearlyFull", "EnoughRoom");
}

#[test]
#[ignore = "needs Kubernetes"]
fn with_no_memory_limit_the_volume_bounds_the_data_and_a_scale_in() {
    let namespace = Namespace::shared("volume");
    let volumes = namespace.small_volumes(2, 128);
    let cluster = namespace.start(json!({
        "replicas": 2,
        "followersPerShard": 0,
        "resources": {"limits": {"memory": null}},
        "storage": {"size": "128Mi", "storageClassName": namespace.name},
        "config": {"rdbcompression": "no"},
    }));
    cluster.fill_up("key");
    assert!(cluster.await_condition("NearlyFull", "VolumeNearlyFull").contains("Raise spec.storage.size"));

    cluster.scale(1);
    assert!(cluster.await_state("NotEnoughDisk").contains("demo-0-0 would hold"));
    assert!(!cluster.events().contains(&"MoveSlots".into()));
    cluster.scale(2);
    assert!(cluster.await_state("VolumeFull").contains("only reads and deletions. Raise spec.storage.size"));

    // A node whose data is at the volume's limit counts as full too, so both are emptied before one is filled from
    // outside.
    for pod in cluster.pods() {
        cluster.ask(&pod, "FLUSHALL");
    }
    // Otherwise the node would answer the full volume with a rewrite, and so have room again.
    eventually("a rewrite starts", || cluster.try_ask("demo-0-0", "BGREWRITEAOF"));
    let free = || {
        let info = cluster.ask("demo-0-0", "INFO persistence");
        info.lines().find_map(|line| line.strip_prefix("volume_free_bytes:")?.parse::<u64>().ok()).unwrap()
    };
    until("the old AOF is gone", free, |bytes| *bytes > 100 << 20);
    cluster.await_condition("NearlyFull", "EnoughRoom");
    cluster.await_condition("Degraded", "Healthy");
    cluster.ask("demo-0-0", "SET {b}kept 1");
    volumes.while_full("demo-0-0", || {
        assert!(cluster.await_condition("Degraded", "VolumeFull").contains("demo-0-0"));
        assert_eq!(cluster.ask("demo-0-0", "GET {b}kept"), "1");
    });
    cluster.await_condition("Degraded", "Healthy");
}
