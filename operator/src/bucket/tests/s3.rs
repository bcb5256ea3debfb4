use serde_json::json;

use super::kubernetes::Kubernetes;
use super::mock::Mock;
use super::servers::{MINIO_KEYS, Server, minio_identity};
use super::{exercise, failure};

#[tokio::test]
async fn a_bucket_with_object_lock_takes_uploads_with_checksums() {
    let kubernetes = Kubernetes::start();
    let minio = Server::minio("http", &kubernetes);
    minio.put_as_root("locked", "", &["--header", "x-amz-bucket-object-lock-enabled: true"]);
    let rule = "<Rule><DefaultRetention><Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule>";
    let lock = format!(
        "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{rule}</ObjectLockConfiguration>"
    );
    minio.put_as_root("locked?object-lock=", &lock, &[]);
    kubernetes.set_secret(&MINIO_KEYS);
    let s3 = json!({"bucket": "locked", "endpoint": minio.url, "secretName": "bucket", "checksum": true});
    exercise(&kubernetes.open("shop", json!({"s3": s3})).await.unwrap(), "nightly").await;
}

#[tokio::test]
async fn a_compatible_server_gets_checksums_only_if_they_are_asked_for() {
    let kubernetes = Kubernetes::start();
    kubernetes.set_secret(&MINIO_KEYS);
    let server = Mock::answering(|_| (400, "<Error><Code>InvalidRequest</Code></Error>".into()));
    for checksum in [None, Some(false), Some(true)] {
        let s3 = json!({"bucket": "backups", "endpoint": server.url, "secretName": "bucket", "checksum": checksum});
        let storage = kubernetes.open("shop", json!({"s3": s3})).await.unwrap();
        assert_eq!(failure(storage.put("a", "a".into()).await), "the storage says InvalidRequest");
        assert_eq!(failure(storage.upload("a").await), "the storage says InvalidRequest");
        let requests = server.take_requests();
        assert_eq!(requests[0].headers.contains_key("x-amz-checksum-sha256"), checksum == Some(true));
        assert_eq!(requests[1].headers.contains_key("x-amz-checksum-algorithm"), checksum == Some(true));
    }
}

#[tokio::test]
async fn a_service_account_reaches_its_own_backups_and_not_those_of_another_namespace() {
    let mut kubernetes = Kubernetes::start();
    let minio = Server::minio("http", &kubernetes);
    kubernetes.token_service = minio.url.clone();
    let mut bucket = json!({"s3": {"bucket": "backups", "endpoint": minio.url, "workloadIdentity": minio_identity()}});
    let folder = "system:serviceaccount:shop:backup";
    exercise(&kubernetes.open("shop", bucket.clone()).await.unwrap(), folder).await;

    let other = kubernetes.open("staging", bucket.clone()).await.unwrap();
    let manifest = format!("{folder}/small/manifest.json");
    assert_eq!(failure(other.get(&manifest).await), "the storage says AccessDenied");
    assert_eq!(failure(other.put(&manifest, Vec::new()).await), "the storage says AccessDenied");

    bucket["s3"]["workloadIdentity"]["roleArn"] = json!("arn:minio:iam:::role/other&Action=more");
    let refusal = failure(kubernetes.open("shop", bucket).await);
    assert!(refusal.contains("ServiceAccount backup: the token service says InvalidParameterValue: "), "{refusal}");
}

#[tokio::test]
async fn missing_or_unusable_credentials_are_named() {
    let kubernetes = Kubernetes::start();
    let mut s3 = json!({"bucket": "backups", "endpoint": kubernetes.server.url});
    let refusal = async |namespace, s3: &_| failure(kubernetes.open(namespace, json!({"s3": s3})).await);
    assert_eq!(refusal("shop", &s3).await, "give secretName or workloadIdentity");

    s3["secretName"] = json!("bucket");
    kubernetes.set_secret(&[("AWS_ACCESS_KEY_ID", "two\nlines")]);
    assert!(refusal("staging", &s3).await.ends_with("Secret bucket: the Secret does not exist"));
    assert!(refusal("shop", &s3).await.ends_with("`AWS_ACCESS_KEY_ID` is not one word of ASCII"));
    kubernetes.set_secret(&[("ca.crt", "text")]);
    assert!(refusal("shop", &s3).await.ends_with("`ca.crt` has no certificate"));

    s3["workloadIdentity"] = json!({"serviceAccountName": "absent", "roleArn": "arn:any"});
    kubernetes.set_secret(&MINIO_KEYS);
    assert!(refusal("shop", &s3).await.ends_with("remove secretName"));
    s3["secretName"].take();
    assert!(refusal("shop", &s3).await.ends_with("ServiceAccount absent: Kubernetes issues no token: not found"));
}
