//! The ways to install, upgrade and remove the operator, and the examples of the docs.

use std::fs;

use slotwise_e2e::{Namespace, ROOT, helm, json, operator, until};

/// Puts the operator back as the other scenarios expect it.
struct Reinstall;

impl Drop for Reinstall {
    fn drop(&mut self) {
        let options = "--reset-values --take-ownership --force-conflicts --wait";
        helm(&format!("upgrade --install slotwise {ROOT}/charts/slotwise {options}"));
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_packaged_chart_and_the_plain_manifests_take_turns_and_leave_a_cluster_whole() {
    let (namespace, _reinstall) = (Namespace::alone("install"), Reinstall);
    let cluster = namespace.start(json!({"replicas": 1}));
    let (writer, pods) = (cluster.writer(), cluster.pod_uids());

    let folder = tempfile::tempdir().unwrap();
    let packaged = helm(&format!("package {ROOT}/charts/slotwise --destination {}", folder.path().display()));
    let (package, only) = (packaged.rsplit(' ').next().unwrap(), format!("watchNamespaces={{{}}}", namespace.name));
    // Kubernetes would tell new pods of this Service in a variable whose name is that of a setting.
    operator("create service clusterip slotwise-metrics --tcp 9121");
    let more = "enabled=true,env[0].name=NO_PROXY,env[0].value=*,serviceAccount.annotations.team=cart";
    helm(&format!("upgrade slotwise {package} --set image.tag=next --set {only} --set {more} --wait"));
    assert_eq!(operator("get serviceaccount/slotwise-operator --output jsonpath={.metadata.annotations.team}"), "cart");
    assert!(operator("set env deployment/slotwise-operator --list").contains("NO_PROXY=*"));

    let elsewhere = "replicas=1,watchNamespaces={default}";
    helm(&format!("install second {package} --set {elsewhere} --wait"));
    let holder = || operator("get lease/second-operator --ignore-not-found --output jsonpath={.spec.holderIdentity}");
    until("a second release leads too", holder, |holder| holder.starts_with("second-operator"));
    helm("uninstall second --wait");
    operator("delete service/slotwise-metrics");
    cluster.scale(2);
    cluster.assert_shape(2, 1);
    writer.assert_nothing_lost();

    helm("uninstall slotwise --wait");
    until("the operator is gone", || operator("get pods --output name"), String::is_empty);
    writer.assert_nothing_lost();
    assert_eq!(namespace.each("rdc,pvc", ".metadata.name").len(), 5);

    operator(&format!("apply --filename {ROOT}/crds --filename {ROOT}/manifests/install.yaml"));
    cluster.scale(1);
    cluster.assert_shape(1, 1);
    writer.assert_nothing_lost();
    assert_eq!(cluster.pod_uids(), pods);

    // The operator knows a pod that has been replaced by this answer.
    let refusal = namespace.try_kubectl(r#"patch pod/demo-0-0 --type merge --patch {"metadata":{"uid":"other"}}"#, "");
    assert!(refusal.as_ref().is_err_and(|refusal| refusal.contains("metadata.uid")), "{refusal:?}");
}

/// An example in a page is a whole resource, its `spec`, or fields of that.
fn as_resource(example: &str) -> String {
    let head = "apiVersion: slotwise.dev/v1alpha1\nkind: RedisCluster\nmetadata: {name: example}\n";
    match example.split(':').next().unwrap() {
        "apiVersion" => example.into(),
        "spec" => format!("{head}{example}"),
        _ => format!("{head}spec:\n  {}", example.replace('\n', "\n  ")),
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn every_example_is_accepted() {
    let namespace = Namespace::shared("examples");
    namespace.kubectl(&format!("apply --dry-run=server --filename {ROOT}/manifests/examples"));

    let pages = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|page| page.unwrap().path());
    let text: String =
        pages.chain([format!("{ROOT}/README.md").into()]).map(|it| fs::read_to_string(it).unwrap()).collect();
    let between = |start, end| text.split(start).skip(1).map(move |rest: &str| rest.split(end).next().unwrap());
    let examples: Vec<_> = between("```yaml\n", "```").chain(between("<<END\n", "END\n")).map(as_resource).collect();
    assert!(examples.len() >= 6);
    for example in examples {
        let outcome = namespace.try_kubectl("apply --dry-run=server --validate=strict --filename -", &example);
        assert!(outcome.is_ok(), "{outcome:?} for\n{example}");
    }
}
