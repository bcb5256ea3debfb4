//! Backups and restores, against MinIO.

use serde_json::Value;
use slotwise_e2e::{Cluster, Namespace, Storage, eventually, json, until};
use slotwise_testkit::{Node, Program};

fn apply(namespace: &Namespace, kind: &str, name: &str, spec: Value) {
    let resource =
        json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    namespace.apply(&resource).unwrap();
}

/// Waits for a condition of a resource to give this reason, and returns its message.
fn await_reason(namespace: &Namespace, resource: &str, reason: &str) -> String {
    let found = |conditions: &Value| conditions.as_array()?.iter().find(|it| it["reason"] == reason).cloned();
    let conditions =
        until(reason, || namespace.get(resource)["status"]["conditions"].take(), |all| found(all).is_some());
    found(&conditions).unwrap()["message"].as_str().unwrap().into()
}

fn ask(namespace: &Namespace, cluster: &str, command: &str) -> String {
    namespace.plugin(&format!("cli {cluster} -- {command}")).unwrap()
}

/// The keys of a file, as a stock Redis loads them.
fn keys_in(file: &[u8]) -> Vec<String> {
    let mut redis = Node::prepare(Program::Redis, "");
    std::fs::write(redis.dir().join("dump.rdb"), file).unwrap();
    redis.launch();
    redis.run("KEYS *").trim_matches(['[', ']']).split_terminator(", ").map(String::from).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_backup_in_a_reshard_has_each_key_once_and_is_restored_beside_its_original() {
    let namespace = Namespace::shared("backup");
    let (cluster, storage) = (namespace.start(json!({"replicas": 1})), Storage::start(&namespace));
    let writer = cluster.writer();
    // More than one part of an upload, and enough to make moves take a while.
    cluster.ask(&cluster.primary(0), "CONFIG SET rdbcompression no");
    cluster.ask(&cluster.follower(0), "CONFIG SET rdbcompression no");
    cluster.ask(&cluster.primary(0), "SETRANGE large 20000000 end");

    cluster.scale(3);
    until("slots move", || cluster.status()["shards"][1]["slotCount"].as_u64(), |count| *count > Some(0));
    apply(
        &namespace,
        "RedisClusterBackup",
        "once",
        json!({"clusterName": "demo", "s3": storage.spec, "prefix": "shop/"}),
    );
    await_reason(&namespace, "rdcb/once", "Completed");
    let path = namespace.get("rdcb/once")["status"]["backups"][0]["path"].as_str().unwrap().to_owned();
    let manifest: Value = serde_json::from_slice(&storage.get(&format!("{path}/manifest.json"))).unwrap();
    println!("{manifest:#}");
    let (shards, followers) = (manifest["shards"].as_array().unwrap(), ["demo-0-1", "demo-1-1", "demo-2-1"]);
    assert!(shards.iter().all(|shard| followers.contains(&shard["pod"].as_str().unwrap())));
    let mut keys: Vec<_> = shards
        .iter()
        .flat_map(|it| keys_in(&storage.get(&format!("{path}/{}", it["file"].as_str().unwrap()))))
        .collect();
    keys.sort();
    assert!(
        keys.windows(2).all(|pair| pair[0] != pair[1])
            && (0..3000).all(|n| keys.binary_search(&format!("key:{n}")).is_ok())
    );
    cluster.assert_shape(3, 1);
    writer.assert_nothing_lost();

    let spec = json!({"replicas": 2, "followersPerShard": 0, "gateway": {}, "restore": {"backup": "once"}});
    apply(&namespace, "RedisCluster", "copy", spec);
    namespace.kubectl("wait rdc/copy --for condition=Ready --timeout 10m");
    let mut restored: Vec<_> = ask(&namespace, "copy", "KEYS *").lines().map(String::from).collect();
    restored.sort();
    assert_eq!(restored, keys);
    assert_eq!([ask(&namespace, "copy", "GET key:7"), ask(&namespace, "copy", "STRLEN large")], ["7", "20000003"]);

    cluster.ask("demo-0-0", &format!("CLUSTER MEET {} 6379", cluster.ip("copy-0-0")));
    until(
        "the handshake is given up",
        || cluster.ask("demo-0-0", "CLUSTER NODES").lines().count(),
        |nodes| *nodes == 6,
    );
    assert_eq!(namespace.plugin("cli copy --pod copy-0-0 -- CLUSTER NODES").unwrap().lines().count(), 2);
    cluster.assert_no_leak(&[Storage::PASSWORD]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_upload_that_is_cut_short_is_no_backup_and_old_ones_are_deleted() {
    let namespace = Namespace::shared("schedule");
    let cluster = namespace.start(json!({"replicas": 1, "followersPerShard": 0, "config": {"rdbcompression": "no"}}));
    let storage = Storage::start(&namespace);
    cluster.ask("demo-0-0", "SETRANGE large 1000000 end");
    storage.cut_after(100_000);
    let spec = |keep| json!({"clusterName": "demo", "s3": storage.spec, "schedule": "* * * * *", "keep": keep});
    apply(&namespace, "RedisClusterBackup", "often", spec(2));
    assert!(await_reason(&namespace, "rdcb/often", "Failed").contains("cannot copy demo-0-0"));
    assert_eq!(storage.list(), [""; 0]);

    storage.cut_after(u64::MAX);
    apply(&namespace, "RedisClusterBackup", "often", spec(1));
    let newest = || namespace.get("rdcb/often")["status"]["backups"][0]["path"].as_str().map(String::from);
    let first = until("one is taken", newest, Option::is_some);
    let by_hand = namespace.plugin("backup").unwrap().rsplit(' ').next().unwrap().to_owned();
    let second = until("the next is taken", newest, |path| *path != first).unwrap();
    let expected = [by_hand, second].map(|path| [format!("{path}/demo-0-0.rdb"), format!("{path}/manifest.json")]);
    assert_eq!(storage.list(), expected.concat());
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_damaged_backup_is_refused_and_plain_files_are_restored() {
    let namespace = Namespace::shared("restore");
    let storage = Storage::start(&namespace);
    let files = ["a", "b"].map(|name| {
        let redis = Node::start_program(Program::Redis, "");
        redis.client().pipeline((0..500).map(|n| format!("SET {name}:{n} {n}")).chain(["SAVE".into()]));
        std::fs::read(redis.dir().join("dump.rdb")).unwrap()
    });
    storage.put("a.rdb", &files[0]);
    storage.put("b.rdb", &files[1][..files[1].len() - 20]);
    let shard = json!({"file": "a.rdb", "slots": "0-16383", "pod": "p", "bytes": files[0].len(), "sha256": "00"});
    let manifest = json!({"version": 1, "cluster": "c", "startedAt": "", "shards": [shard]});
    storage.put("old/manifest.json", manifest.to_string().as_bytes());
    storage.put("old/a.rdb", &files[0]);

    let cluster =
        namespace.apply_cluster(json!({"replicas": 2, "restore": {"s3": storage.spec, "path": "old"}})).unwrap();
    let refused = |cluster: &Cluster, cause: &str| {
        until(
            "it is refused",
            || cluster.await_condition("Degraded", "RestoreFailed"),
            |message| message.contains(cause),
        );
        assert_eq!(cluster.status()["conditions"][0]["status"], "False");
        let service = format!("{}:6379", cluster.address()).parse().unwrap();
        assert!(std::net::TcpStream::connect_timeout(&service, std::time::Duration::from_secs(2)).is_err());
    };
    refused(&cluster, "old/a.rdb: it is damaged");
    cluster.edit(json!({"restore": {"path": null, "files": ["a.rdb", "b.rdb"]}}));
    refused(&cluster, "b.rdb: ERR");

    storage.put("whole.rdb", &files[1]);
    cluster.edit(json!({"restore": {"files": ["a.rdb", "whole.rdb"]}}));
    cluster.assert_shape(2, 1);
    let keys = cluster.pods().into_iter().map(|pod| cluster.ask(&pod, "DBSIZE").parse::<usize>().unwrap());
    assert_eq!(keys.sum::<usize>(), 2 * 1000);
    eventually("the Service is open", || cluster.redis_cli(&format!("-c -h {} SET a:7 newer", cluster.address())));

    // Over its volumes, the same manifest restores nothing.
    let spec = namespace.get("rdc/demo")["spec"].take();
    namespace.kubectl("delete rdc/demo --cascade=foreground");
    assert_eq!(namespace.start(spec).ask("demo-0-0", "-c GET a:7"), "newer");
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_failed_backup_leaves_no_file_of_the_shards_that_were_copied() {
    let namespace = Namespace::shared("leftovers");
    let cluster = namespace.start(json!({"replicas": 2, "followersPerShard": 0, "config": {"rdbcompression": "no"}}));
    let storage = Storage::start(&namespace);
    cluster.ask("demo-0-0", "-c SETRANGE large 1000000 end");
    storage.cut_after(100_000);
    apply(&namespace, "RedisClusterBackup", "once", json!({"clusterName": "demo", "s3": storage.spec}));
    assert!(await_reason(&namespace, "rdcb/once", "Failed").contains("cannot copy"));
    assert_eq!(storage.list(), [""; 0]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_backups_of_a_cluster_outlast_an_empty_one_of_the_same_name_and_are_restored() {
    let namespace = Namespace::shared("recreated");
    let spec = json!({"replicas": 1, "followersPerShard": 0, "storage": {"whenDeleted": "Delete"}});
    let (cluster, storage) = (namespace.start(spec.clone()), Storage::start(&namespace));
    let old_id = cluster.status()["clusterId"].take();
    cluster.ask("demo-0-0", "SET precious kept");
    let schedule = json!({"clusterName": "demo", "s3": storage.spec, "schedule": "* * * * *", "keep": 1});
    apply(&namespace, "RedisClusterBackup", "often", schedule.clone());
    await_reason(&namespace, "rdcb/often", "Completed");

    namespace.kubectl("delete rdc/demo --cascade=foreground");
    until("the volumes are gone", || namespace.each("pvc", ".metadata.name"), Vec::is_empty);
    let new_id = namespace.start(spec.clone()).status()["clusterId"].take();
    assert_ne!(new_id, old_id);
    let backups = || namespace.get("rdcb/often")["status"]["backups"].take();
    let backups = until("the empty cluster is backed up", backups, |all| all[0]["clusterId"] == new_id);
    assert_eq!(backups[1]["clusterId"], old_id);
    assert_eq!(keys_in(&storage.get(&format!("{}/demo-0-0.rdb", backups[1]["path"].as_str().unwrap()))), ["precious"]);

    apply(
        &namespace,
        "RedisCluster",
        "copy",
        json!({"replicas": 1, "followersPerShard": 0, "restore": {"backup": "often"}}),
    );
    namespace.kubectl("wait rdc/copy --for condition=Ready --timeout 10m");
    assert_eq!(ask(&namespace, "copy", "GET precious"), "kept");

    // As after the loss of the namespace, only the bucket knows of the backups.
    namespace.kubectl("delete rdcb/often rdc/demo --cascade=foreground");
    let volumes = || namespace.each("pvc", ".metadata.name");
    until("the volumes are gone", volumes, |names| !names.iter().any(|name| name.contains("demo")));
    let mut restoring = spec;
    restoring["restore"] = json!({"backup": "often"});
    apply(&namespace, "RedisCluster", "demo", restoring);
    apply(&namespace, "RedisClusterBackup", "often", schedule);
    namespace.kubectl("wait rdc/demo --for condition=Ready --timeout 10m");
    assert_eq!(ask(&namespace, "demo", "GET precious"), "kept");

    namespace.kubectl(r#"patch rdcb/often --type merge --patch {"spec":{"suspended":true}}"#);
    await_reason(&namespace, "rdcb/often", "Suspended");
    namespace.kubectl("wait rdcb/often --for condition=Ready --timeout 1m");
    assert_eq!(namespace.get("rdcb/often")["status"]["observedGeneration"], 2);
}
