//! Changes to the pods, good and bad.

use slotwise_e2e::{Namespace, json, until};

#[test]
#[ignore = "needs Kubernetes"]
fn a_bad_change_hits_one_follower_and_heals_when_it_is_reverted() {
    let namespace = Namespace::shared("bad-change");
    let cluster = namespace.start(json!({"replicas": 2}));
    let writer = cluster.writer();

    for (change, revert, symptom) in [
        (json!({"image": "localhost/missing:1"}), json!({"image": null}), "Image"),
        (json!({"podTemplate": {"nodeSelector": {"planet": "mars"}}}), json!({"podTemplate": null}), "Unschedulable"),
    ] {
        let before = cluster.pod_uids();
        cluster.edit(change);
        until("a pod is stuck", || cluster.await_condition("Degraded", "PodDown"), |why| why.contains(symptom));
        writer.assert_nothing_lost();
        cluster.edit(revert);
        cluster.assert_shape(2, 1);
        assert_eq!(cluster.pod_uids().iter().filter(|uid| !before.contains(uid)).count(), 1);
    }

    let before = cluster.pod_uids();
    cluster.edit(json!({"podTemplate": {"tolerations": [{"kee": "typo"}]}}));
    assert!(cluster.await_condition("Degraded", "StepFailed").contains("kee"));
    cluster.edit(json!({"podTemplate": null}));
    cluster.await_ready();
    assert_eq!(cluster.pod_uids(), before);
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_pod_template_reaches_every_pod() {
    let namespace = Namespace::shared("template");
    let cluster = namespace.start(json!({"replicas": 1}));
    let writer = cluster.writer();

    cluster.edit(json!({"podTemplate": {
        "labels": {"team": "cart"},
        "annotations": {"note": "hello"},
        "tolerations": [{"key": "dedicated", "operator": "Exists"}],
        "volumes": [{"name": "scratch", "emptyDir": {}}],
        "containers": [{
            "name": "beside",
            "image": "localhost/slotwise-node:next",
            "args": ["--port", "7000", "--dir", "/scratch"],
            "stdin": false,
            "volumeMounts": [{"name": "scratch", "mountPath": "/scratch"}],
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        }],
    }}));
    cluster.assert_shape(1, 1);
    assert_eq!(namespace.each("pods --selector team=cart", ".metadata.annotations.note"), ["hello"; 2]);
    assert_eq!(namespace.each("pods", ".spec.containers[1].name"), ["beside"; 2]);
    assert_eq!(namespace.each("pods", ".spec.tolerations[0].key"), ["dedicated"; 2]);
    writer.assert_nothing_lost();
}
