//! What `restore: {backup: nightly}` finds when the resource `nightly` has just been applied.

use serde_json::{Value, json};

use super::failure;
use super::kubernetes::{Kubernetes, client};
use super::servers::{MINIO_KEYS, Server};
use crate::observe::backup::{Source, locate};

fn nightly(namespace: &str, uid: &str, s3: &Value) -> Value {
    let metadata = json!({"name": "nightly", "namespace": namespace, "uid": uid});
    json!({"metadata": metadata, "spec": {"clusterName": "demo", "s3": s3}, "status": {"observedGeneration": -1}})
}

#[tokio::test]
async fn a_cluster_starts_empty_only_if_it_may_and_the_bucket_shows_no_backup() {
    let kubernetes = Kubernetes::start();
    let minio = Server::minio("http", &kubernetes);
    kubernetes.set_secret(&MINIO_KEYS);
    let s3 = |bucket| json!({"bucket": bucket, "endpoint": minio.url, "secretName": "bucket"});
    let apply = |bucket| {
        let path = "/apis/slotwise.dev/v1alpha1/namespaces/shop/redisclusterbackups/nightly";
        kubernetes.store(path, nightly("shop", "ffffffff-1", &s3(bucket)));
    };
    let list = |items| {
        kubernetes.store("/apis/slotwise.dev/v1alpha1/redisclusterbackups", json!({"metadata": {}, "items": items}));
    };
    let find = async |if_no_backup: Option<&str>| {
        let restore = serde_json::from_value(json!({"backup": "nightly", "ifNoBackup": if_no_backup})).unwrap();
        locate(&client(&kubernetes.server.url), "shop", &restore).await.map(|(_, source)| source)
    };
    let may_start_empty = Some("StartEmpty");

    assert_eq!(failure(find(may_start_empty).await), "not found");
    apply("mistyped");
    assert!(failure(find(may_start_empty).await).ends_with("cannot list the bucket: the storage says NoSuchBucket"));
    apply("backups");
    assert!(failure(find(None).await).starts_with("nightly has no backup yet"));
    assert_eq!(find(may_start_empty).await.unwrap(), Source::Nothing);

    let folder = "nightly-aaaaaaaa/20261230T030001Z";
    let storage = kubernetes.open("shop", json!({"s3": s3("backups")})).await.unwrap();
    let manifest: &[u8] = include_bytes!("../samples/manifest-0.1.0.json");
    for (file, content) in [("manifest.json", manifest), ("demo-0-0.rdb", b"\xfe\0\xfb.."), ("demo-1-1.rdb", b"second")]
    {
        storage.put(&format!("{folder}/{file}"), content.into()).await.unwrap();
    }
    assert!(failure(find(may_start_empty).await).contains("the operator cannot look into other namespaces"));
    list(json!([nightly("staging", "aaaaaaaa-1", &s3("backups"))]));
    assert_eq!(find(may_start_empty).await.unwrap(), Source::Nothing);
    list(json!([]));
    assert_eq!(find(may_start_empty).await.unwrap(), Source::Backup(folder.into()));
    assert_eq!(find(None).await.unwrap(), Source::Backup(folder.into()));
}
