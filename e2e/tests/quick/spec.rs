//! What the fields of the spec do.

use slotwise_e2e::{Namespace, eventually, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn an_invalid_spec_is_refused_with_its_field_named() {
    let namespace = Namespace::shared("invalid");
    for (spec, field) in [
        (json!({"replicas": 0}), "spec.replicas"),
        (json!({"replicas": 101}), "spec.replicas"),
        (json!({"followersPerShard": -1}), "spec.followersPerShard"),
        (json!({"storage": {"size": "lots"}}), "spec.storage.size"),
        (json!({"storage": {"size": "512m"}}), "you probably meant 512Mi"),
        (json!({"storage": {"size": "2Gi", "maxSize": "1Gi"}}), "is below size"),
        (json!({"storage": {"whenDeleted": "Maybe"}}), "spec.storage.whenDeleted"),
        (json!({"resources": {"limits": {"memory": "1 GB"}}}), "spec.resources.limits.memory"),
        (json!({"image": "two words"}), "spec.image"),
        (json!({"writeAck": "All"}), "spec.writeAck"),
        (json!({"users": [{"name": "default", "passwordSecrets": [{"name": "a"}]}]}), "spec.users[0].name"),
        (
            json!({"users": [{"name": "a", "passwordSecrets": [{"name": "a"}], "keys": ["k +@all"]}]}),
            "users[0].keys[0]",
        ),
        (json!({"restore": {"path": "a"}}), "give backup, or one of s3, gcs and azure"),
        (json!({"adopt": {"address": "old:6379"}}), "adopt needs passwordSecret"),
        (json!({"adopt": {"address": "old"}, "passwordSecret": {"name": "a"}}), "spec.adopt.address"),
        (json!({"sentinel": {"masterName": "--port 1"}}), "spec.sentinel.masterName"),
        (json!({"shards": 3}), "spec.shards"),
    ] {
        let refusal = namespace.apply_cluster(spec).err().unwrap();
        assert!(refusal.contains(field), "{refusal}");
    }
    let long =
        json!({"apiVersion": "slotwise.dev/v1alpha1", "kind": "RedisCluster", "metadata": {"name": "n".repeat(49)}});
    assert!(namespace.apply(&long).unwrap_err().contains("metadata.name"));
    let cluster = namespace.apply_cluster(json!({"hibernated": true})).unwrap();
    let refusal = cluster.try_edit(json!({"storage": {"storageClassName": "fast"}})).unwrap_err();
    assert!(refusal.contains("spec.storage.storageClassName"), "{refusal}");
    assert!(cluster.try_edit(json!({"restore": {"backup": "a"}})).unwrap_err().contains("only to a new resource"));
    assert!(namespace.try_kubectl("scale rdc/demo --replicas 0", "").unwrap_err().contains("spec.replicas"));
}

#[test]
#[ignore = "needs Kubernetes"]
fn settings_change_live_or_by_a_restart_and_a_bad_one_changes_nothing() {
    let namespace = Namespace::shared("config");
    let cluster = namespace.start(json!({"replicas": 1, "resources": {"limits": {"memory": "400M"}}}));
    let (writer, pods) = (cluster.writer(), cluster.pod_uids());
    cluster.assert_setting("maxmemory", "300000000");

    cluster.edit(json!({"config": {"maxmemory-policy": "volatile-lru", "slowlog-max-len": 7}}));
    cluster.await_ready();
    cluster.assert_setting("maxmemory-policy", "volatile-lru");

    cluster.edit(json!({"config": {"appendonly": "no"}}));
    assert!(cluster.await_state("InvalidConfig").contains("spec.config.appendonly"));
    cluster.assert_setting("appendonly", "yes");
    cluster.assert_setting("slowlog-max-len", "7");
    assert_eq!(cluster.pod_uids(), pods);

    cluster.edit(json!({"config": {"appendonly": null, "slowlog-max-len": null, "tcp-backlog": 100}}));
    cluster.assert_shape(1, 1);
    cluster.assert_setting("tcp-backlog", "100");
    cluster.assert_setting("slowlog-max-len", "128");
    cluster.assert_setting("maxmemory-policy", "volatile-lru");
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_new_image_is_rolled_out_with_no_lost_write() {
    let namespace = Namespace::shared("rollout");
    let cluster = namespace.start(json!({}));
    let (writer, ids) = (cluster.writer(), cluster.node_ids());

    let image = "localhost/slotwise-node:next";
    cluster.edit(json!({"image": image}));
    cluster.assert_shape(3, 1);
    assert_eq!(namespace.each("pods", ".spec.containers[0].image"), [image; 6]);
    assert_eq!(cluster.node_ids(), ids);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn an_own_password_is_used_and_can_be_changed_with_no_restart() {
    let namespace = Namespace::shared("password");
    let set = |password: &str| namespace.set_secret("mine", json!({"password": password}));
    let cluster = namespace.apply_cluster(json!({"replicas": 1, "passwordSecret": {"name": "mine"}})).unwrap();
    assert!(cluster.await_state("CannotReconcile").contains("Secret mine"));
    set("first-s3cret");
    cluster.assert_shape(1, 1);
    let (writer, pods) = (cluster.writer(), cluster.pod_uids());

    set("second-s3cret");
    writer.redirect(&cluster);
    for pod in cluster.pods() {
        eventually("the new password works", || cluster.try_ask(&pod, "PING"));
        assert!(cluster.try_ask(&pod, "AUTH first-s3cret").is_err());
    }
    assert_eq!(cluster.pod_uids(), pods);

    // Healing goes on without the Secret.
    let follower = cluster.follower(0);
    namespace.kubectl("delete secret/mine");
    assert!(cluster.await_state("InvalidSecret").contains("Secret mine"));
    cluster.lose_volumes(&[&follower], |pod| cluster.delete_pod(pod));
    until("a new node follows", || cluster.events(), |all| all.iter().filter(|it| *it == "Replicate").count() > 1);
    set("second-s3cret");
    let replication = || cluster.try_ask(&follower, "INFO replication").unwrap_or_default();
    until("the pod is back", || cluster.pods(), |pods| pods.contains(&follower));
    until("it has logged in to its primary", replication, |info| info.contains("master_link_status:up"));
    writer.assert_nothing_lost();
    cluster.assert_no_leak(&["s3cret"]);
}
