//! Changing secrets under load.

use slotwise_e2e::{Authority, Cluster, Issued, Namespace, eventually, json, until};

/// The client id of the link of each shard's follower.
fn replication_links(cluster: &Cluster) -> Vec<String> {
    let link = |shard| cluster.ask(&cluster.primary(shard), "CLIENT LIST TYPE replica");
    (0..2).map(|shard| link(shard).split(" fd=").next().unwrap().to_owned()).collect()
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_password_the_certificate_the_authority_and_the_bus_secret_rotate_while_links_stay_up() {
    let namespace = Namespace::shared("rotate");
    let (old, new) = (Authority::generate(), Authority::generate());
    let trusting_both = |signer: &Authority| Issued { authority: old.pem() + &new.pem(), ..signer.issue() };
    namespace.set_secret("mine", json!({"password": "first-s3cret"}));
    namespace.set_certificates("certs", &old.issue());
    namespace.connect_with(Some(&trusting_both(&old)));
    let tls = json!({"secretName": "certs", "clientCertificates": "Required"});
    let cluster = namespace.start(json!({"replicas": 2, "tls": tls, "passwordSecret": {"name": "mine"}}));
    let (writer, pods, links) = (cluster.writer(), cluster.pod_uids(), replication_links(&cluster));
    let await_mounted = |issued: &Issued| {
        let mounted = || ["tls.crt", "ca.crt"].map(|key| namespace.secret("demo-node-secrets", key));
        until("they are mounted", mounted, |now| *now == [issued.certificate.trim(), issued.authority.trim()]);
        // Ready is heeded only for the present spec, so a change makes it answer for the state since then.
        cluster.edit(json!({"config": {"slowlog-max-len": namespace.get("rdc/demo")["metadata"]["generation"]}}));
        cluster.await_ready();
    };

    namespace.set_secret("mine", json!({"password": "second-s3cret"}));
    writer.redirect(&cluster);
    for pod in cluster.pods() {
        eventually("the new password works", || cluster.try_ask(&pod, "PING"));
        assert!(cluster.try_ask(&pod, "AUTH first-s3cret").is_err());
    }

    let shown =
        |pod: &String| cluster.ask(pod, "INFO server").split("tls_cert_sha256:").nth(1).unwrap()[..64].to_owned();
    let (before, renewed) = (shown(&cluster.primary(0)), old.issue());
    namespace.set_certificates("certs", &renewed);
    await_mounted(&renewed);
    assert!(cluster.pods().iter().all(|pod| shown(pod) != before));

    let replaced = new.issue();
    namespace.set_certificates("certs", &replaced);
    await_mounted(&replaced);
    assert!(cluster.pods().iter().all(|pod| cluster.try_ask(pod, "PING").is_err()), "the old authority still counts");
    namespace.connect_with(Some(&new.issue()));
    writer.redirect(&cluster);

    let old_secret = cluster.cluster_secret();
    namespace.kubectl("patch secret/demo-node-secrets --patch {\"data\":{\"cluster-secret\":null}}");
    for pod in cluster.pods() {
        until("it is replaced", || cluster.ask(&pod, "CONFIG GET cluster-secret"), |now| !now.contains(&old_secret));
    }
    cluster.assert_setting("cluster-secret", &cluster.cluster_secret());

    assert_eq!((cluster.pod_uids(), replication_links(&cluster)), (pods, links));
    assert!(!cluster.events().contains(&"PodDown".into()));
    writer.assert_no_write_failed();
    writer.assert_nothing_lost();
    cluster.assert_no_leak(&["s3cret", &old_secret, replaced.key.lines().nth(1).unwrap()]);

    // Links that are opened now rest on all that is new.
    let follower = cluster.follower(0);
    cluster.without_new_pods(|| {
        cluster.delete_pod(&cluster.primary(0));
        cluster.await_primary(0, &follower);
    });
    cluster.assert_shape(2, 1);
    writer.assert_nothing_lost();
}

#[test]
#[ignore = "needs Kubernetes"]
fn tls_is_turned_on_and_off_across_a_hibernation() {
    let namespace = Namespace::shared("tls-switch");
    let cluster = namespace.start(json!({"replicas": 1}));
    let (writer, issued) = (cluster.writer(), Authority::generate().issue());
    namespace.set_certificates("certs", &issued);

    for (tls, client) in [(json!({"secretName": "certs"}), Some(&issued)), (json!(null), None)] {
        assert!(cluster.try_edit(json!({"tls": tls, "hibernated": true})).unwrap_err().contains("spec.tls"));
        cluster.edit(json!({"hibernated": true}));
        cluster.await_state("Hibernated");
        cluster.edit(json!({"tls": tls, "hibernated": false}));
        namespace.connect_with(client);
        writer.redirect(&cluster);
        cluster.assert_shape(1, 1);
        writer.assert_nothing_lost();
    }
}
