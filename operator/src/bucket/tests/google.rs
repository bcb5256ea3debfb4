//! `object_store` speaks Google's XML API, which differs from S3 in how requests are authorized. So MinIO stands in for
//! it, behind a front that takes the bearer token off each request.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use super::kubernetes::{Kubernetes, claims_of};
use super::mock::Mock;
use super::servers::Server;
use super::{exercise, failure};

const GKE_CLUSTER: &str = "projects/acme/locations/europe-west1/clusters/main";
const POOL_PROVIDER: &str = "projects/123/locations/global/workloadIdentityPools/pool/providers/main";
const EMAIL: &str = "backup@acme.iam.gserviceaccount.com";

fn front(minio: &Server) -> Mock {
    let resources = ["arn:aws:s3:::backups", "arn:aws:s3:::backups/*"];
    let statement = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": resources});
    minio.put_as_root("backups?policy=", &json!({"Version": "2012-10-17", "Statement": [statement]}).to_string(), &[]);
    let port = minio.port.number;
    Mock::start(move |request, mut client| {
        let mut server = TcpStream::connect(("127.0.0.1", port))?;
        write!(server, "{} {} HTTP/1.1\r\nconnection: close\r\n", request.method, request.target)?;
        for (name, value) in request.headers.iter().filter(|(name, _)| *name != "authorization") {
            write!(server, "{name}: {value}\r\n")?;
        }
        server.write_all(&[b"\r\n", &request.body[..]].concat())?;
        io::copy(&mut server, &mut client).map(drop)
    })
}

/// The one token that all requests since the last call have carried.
fn bearer(front: &Mock) -> String {
    let mut headers = BTreeSet::from_iter(front.take_requests().iter().map(|it| it.headers["authorization"].clone()));
    assert_eq!(headers.len(), 1);
    headers.pop_first().unwrap().strip_prefix("Bearer ").unwrap().into()
}

#[tokio::test]
async fn a_bucket_is_used_with_a_key_or_a_service_account() {
    let mut kubernetes = Kubernetes::start();
    let minio = Server::minio("http", &kubernetes);
    let front = front(&minio);

    let key = Command::new("openssl").args(["genpkey", "-algorithm", "RSA"]).output().unwrap().stdout;
    let key = String::from_utf8(key).unwrap();
    let file = json!({"client_email": EMAIL, "private_key_id": "1", "private_key": key, "disable_oauth": true});
    kubernetes.set_secret(&[("credentials.json", &file.to_string())]);
    let gcs = json!({"bucket": "backups", "endpoint": front.url, "secretName": "bucket"});
    exercise(&kubernetes.open("shop", json!({"gcs": gcs})).await.unwrap(), "key").await;
    assert_eq!(claims_of(&bearer(&front))["iss"], EMAIL);

    let google = Mock::answering(|request| match request.target.as_str() {
        "/v1/token" => (200, json!({"access_token": "federated", "expires_in": 3599}).to_string()),
        _ => (200, json!({"accessToken": "impersonated", "expireTime": "2100-01-01T00:00:00Z"}).to_string()),
    });
    kubernetes.token_service = google.url.clone();
    let open = async |identity: Value| {
        let gcs = json!({"bucket": "backups", "endpoint": front.url, "workloadIdentity": identity});
        kubernetes.open("shop", json!({"gcs": gcs})).await.unwrap()
    };

    exercise(&open(json!({"serviceAccountName": "backup", "provider": GKE_CLUSTER})).await, "identity").await;
    assert_eq!(bearer(&front), "federated");
    let mut form = google.take_requests()[0].form();
    assert_eq!(claims_of(&form.remove("subject_token").unwrap())["aud"], json!(["acme.svc.id.goog"]));
    let expected = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "audience": format!("identitynamespace:acme.svc.id.goog:https://container.googleapis.com/v1/{GKE_CLUSTER}"),
        "scope": "https://www.googleapis.com/auth/cloud-platform",
        "requested_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
    });
    assert_eq!(json!(form), expected);

    let storage = open(json!({"serviceAccountName": "backup", "provider": POOL_PROVIDER, "impersonate": EMAIL})).await;
    assert_eq!(storage.folders("").await.unwrap(), ["identity", "key"]);
    assert_eq!(bearer(&front), "impersonated");
    let requests = google.take_requests();
    let form = requests[0].form();
    assert_eq!(form["audience"], format!("//iam.googleapis.com/{POOL_PROVIDER}"));
    assert_eq!(
        claims_of(&form["subject_token"])["aud"],
        json!([format!("https://iam.googleapis.com/{POOL_PROVIDER}")])
    );
    assert_eq!(requests[1].target, format!("/v1/projects/-/serviceAccounts/{EMAIL}:generateAccessToken"));
    assert_eq!(requests[1].headers["authorization"], "Bearer federated");
}

#[tokio::test]
async fn a_file_that_is_no_key_is_refused() {
    let kubernetes = Kubernetes::start();
    let gcs = json!({"bucket": "backups", "endpoint": kubernetes.server.url, "secretName": "bucket"});
    for (file, cause) in [
        (r#"{"type": "external_account"}"#, "it has no `client_email`"),
        ("s3cret", "`credentials.json` is not JSON"),
        (r#"{"client_email": "a", "private_key_id": "1", "private_key": "s3cret"}"#, "`private_key` is not an RSA key"),
    ] {
        kubernetes.set_secret(&[("credentials.json", file)]);
        let refusal = failure(kubernetes.open("shop", json!({"gcs": gcs})).await);
        assert!(refusal.contains(cause), "{refusal}");
        assert!(!refusal.contains("s3cret"), "{refusal}");
    }
}
