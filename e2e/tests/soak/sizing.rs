//! Reshards, restores and volumes of clusters that are full.

use slotwise_e2e::{Namespace, Storage, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_skewed_scale_in_is_refused_with_nothing_evicted_and_goes_on_where_other_slots_fit() {
    let namespace = Namespace::shared("skewed");
    let config = json!({"maxmemory": "100mb", "maxmemory-policy": "volatile-lru"});
    let cluster = namespace.start(json!({"followersPerShard": 0, "config": config}));
    // The tags are in shards 0, 1 and 2. Two shards would hold 75Mi on average, but no slot can be split.
    let keys = cluster.fill("{b}", 50) + cluster.fill("{c}", 50) + cluster.fill("{a}", 50);
    cluster.ask("demo-0-0", "SET {b}volatile 1 EX 100000");

    cluster.scale(2);
    assert!(cluster.await_state("NotEnoughMemory").contains("more than 90% of its maxmemory of 100Mi"));
    assert!(!cluster.events().contains(&"MoveSlots".into()));

    // The slot of `a` is among those that would go to shard 0.
    cluster.ask("demo-1-0", "FLUSHALL");
    cluster.assert_shape(2, 0);
    assert_eq!(cluster.ask("demo-1-0", "EXISTS {a}0"), "1");
    assert_eq!(cluster.count_keys(), keys / 3 * 2 + 1);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_full_cache_is_scaled_out_and_in_again() {
    let namespace = Namespace::shared("full-cache");
    let cluster = namespace.start(json!({
        "replicas": 1,
        "storage": {"enabled": false},
        "resources": {"limits": {"memory": "128Mi", "ephemeral-storage": "1Gi"}},
        "config": {"maxmemory-policy": "allkeys-lru"},
    }));
    cluster.assert_setting("volume-size", &(960 << 20).to_string());
    cluster.fill("first", 120);
    let full = cluster.count_keys();
    cluster.scale(2);
    cluster.assert_shape(2, 1);
    assert!(!cluster.events().contains(&"Evict".into()));

    cluster.fill("second", 150);
    cluster.scale(1);
    cluster.assert_shape(1, 1);
    assert!(cluster.events().contains(&"Evict".into()));
    assert!(cluster.count_keys() > full * 2 / 3);
    assert_eq!(namespace.each("pods", ".status.containerStatuses[0].restartCount"), ["0"; 2]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_full_cluster_that_was_resharded_is_restored_into_the_same_spec_and_not_into_less() {
    let namespace = Namespace::shared("full-restore");
    let mut spec = json!({"replicas": 3, "followersPerShard": 0, "resources": {"limits": {"memory": "128Mi"}}});
    let (cluster, storage) = (namespace.start(spec.clone()), Storage::start(&namespace));
    cluster.scale(2);
    cluster.assert_shape(2, 0);
    let keys = cluster.fill_up("key");
    cluster.await_condition("NearlyFull", "MemoryNearlyFull");
    let apply = |kind: &str, name: &str, spec| {
        let metadata = json!({"name": name});
        namespace
            .apply(&json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}))
            .unwrap()
    };
    apply("RedisClusterBackup", "full", json!({"clusterName": "demo", "s3": storage.spec}));
    until(
        "it is taken",
        || namespace.get("rdcb/full")["status"]["backups"][0]["path"].clone(),
        |path| path.is_string(),
    );

    spec["restore"] = json!({"backup": "full"});
    spec["replicas"] = json!(1);
    apply("RedisCluster", "copy", spec.clone());
    let ready = || namespace.get("rdc/copy")["status"]["conditions"][0].clone();
    until("the restore is refused", ready, |ready| ready["reason"] == "NotEnoughMemory");
    spec["replicas"] = json!(2);
    apply("RedisCluster", "copy", spec);
    // It is as full as the original, and so not Ready.
    until("it is restored", || namespace.get("rdc/copy")["status"]["clusterId"].take(), |id| id.is_string());
    let count = |pod| namespace.plugin(&format!("cli copy --pod {pod} -- DBSIZE")).unwrap().parse::<usize>().unwrap();
    assert_eq!(count("copy-0-0") + count("copy-1-0"), keys);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_pod_whose_data_does_not_fit_is_reported_with_the_cure() {
    let namespace = Namespace::shared("too-small");
    let spec = |memory| json!({"replicas": 1, "followersPerShard": 0, "resources": {"limits": {"memory": memory}}});
    let keys = namespace.start(spec("256Mi")).fill("key", 120);
    // A new resource knows nothing of the data on the volumes that it finds.
    namespace.kubectl("delete rdc/demo --cascade=foreground");
    let cluster = namespace.apply_cluster(spec("64Mi")).unwrap();
    let degraded = || cluster.await_condition("Degraded", "SlotsNotServed");
    until("the cause is named", degraded, |message| message.contains("Raise spec.resources.limits.memory (now 64Mi)"));
    cluster.edit(spec("256Mi"));
    cluster.assert_shape(1, 0);
    assert_eq!(cluster.count_keys(), keys);
}

#[test]
#[ignore = "needs Kubernetes"]
fn volumes_grow_by_themselves_up_to_max_size_also_for_a_later_follower() {
    let namespace = Namespace::shared("max-size");
    let volumes = namespace.small_volumes(2, 128);
    let cluster = namespace.start(json!({
        "replicas": 1,
        "followersPerShard": 0,
        "resources": {"limits": {"memory": "1Gi"}},
        "storage": {"size": "128Mi", "maxSize": "200Mi", "storageClassName": namespace.name},
        "config": {"rdbcompression": "no"},
    }));
    let first = cluster.fill_up("first");
    assert!(cluster.await_condition("Degraded", "StepFailed").contains("its StorageClass cannot expand volumes"));

    volumes.allow_expansion(true);
    volumes.expand("demo-0-0", 200);
    cluster.await_ready();
    let second = cluster.fill_up("second");
    assert!(second > first / 4, "{second} keys more after {first}");
    let warning = || cluster.await_condition("NearlyFull", "VolumeNearlyFull");
    until("the cure is named", warning, |message| message.contains("Raise spec.storage.maxSize"));

    cluster.edit(json!({"followersPerShard": 1}));
    volumes.expand("demo-0-1", 200);
    until("the follower is complete", || cluster.status()["shards"][0]["followers"].take(), |all| all[0] == "demo-0-1");
    assert_eq!(cluster.ask("demo-0-1", "DBSIZE"), (first + second).to_string());
    assert_eq!(namespace.each("pvc", ".spec.resources.requests.storage"), ["200Mi"; 2]);
}
