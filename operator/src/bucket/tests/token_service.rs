//! What all clouds share: the renewal of credentials, and what is made of a token service's answers.

use std::io::Write;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use anyhow::Result;
use serde_json::json;

use super::failure;
use super::kubernetes::Kubernetes;
use super::mock::Mock;
use crate::bucket::Storage;

/// Opens a container that has its token service and its storage at this one server.
async fn open(server: &Mock) -> Result<Storage> {
    let mut kubernetes = Kubernetes::start();
    kubernetes.token_service = server.url.clone();
    let identity = json!({"serviceAccountName": "backup", "tenantId": "t", "clientId": "c"});
    let azure = json!({"account": "a", "container": "backups", "endpoint": server.url, "workloadIdentity": identity});
    kubernetes.open("shop", json!({"azure": azure})).await
}

async fn refusal(server: Mock) -> String {
    failure(open(&server).await).strip_prefix("cannot use the bucket as the ServiceAccount backup: ").unwrap().into()
}

#[tokio::test]
async fn an_expired_credential_is_renewed_and_a_refusal_to_renew_is_named() {
    let issued = AtomicU32::new(0);
    let server = Mock::answering(move |request| {
        if request.method == "GET" {
            return (403, format!("<Code>{}</Code>", request.headers["authorization"]));
        }
        match issued.fetch_add(1, SeqCst) {
            number @ 0..2 => (200, json!({"access_token": format!("number-{number}"), "expires_in": 0}).to_string()),
            _ => (400, json!({"error": "invalid_client"}).to_string()),
        }
    });
    let storage = open(&server).await.unwrap();
    assert_eq!(failure(storage.get("a").await), "the storage says Bearer number-1");
    let cause = "cannot renew the credentials: the token service says invalid_client: no reason";
    assert_eq!(failure(storage.get("a").await), cause);
}

#[tokio::test]
async fn a_refusal_has_its_reason_and_neither_the_token_nor_a_request_id() {
    let entra = Mock::answering(|request| {
        let description = format!("No match for {}.\r\nTrace ID: 7", request.form()["client_assertion"]);
        (401, json!({"error": "invalid_client", "error_description": description}).to_string())
    });
    assert_eq!(refusal(entra).await, "the token service says invalid_client: No match for TOKEN.");

    let google = Mock::answering(|_| (403, json!({"error": {"status": "DENIED", "message": "No role"}}).to_string()));
    assert_eq!(refusal(google).await, "the token service says DENIED: No role");
}

#[tokio::test]
async fn an_unusable_answer_is_named() {
    for (answer, cause) in [
        ("<html>".into(), "the token service's answer is not JSON: expected value at line 1 column 1"),
        ("{}".into(), "the token service's answer has no `access_token`"),
        (json!({"access_token": "a\nb"}).to_string(), "`access_token` is not one word of ASCII"),
        (" ".repeat(70_000), "the token service's answer is longer than 65536 bytes"),
    ] {
        assert_eq!(refusal(Mock::answering(move |_| (200, answer.clone()))).await, cause);
    }
}

#[tokio::test]
async fn the_token_does_not_follow_a_redirect() {
    let elsewhere = Mock::answering(|_| (200, String::new()));
    let answer = format!("HTTP/1.1 307 \r\nlocation: {}\r\ncontent-length: 0\r\n\r\n", elsewhere.url);
    let server = Mock::start(move |_, mut stream| stream.write_all(answer.as_bytes()));
    assert_eq!(refusal(server).await, "the token service answers with the status 307 Temporary Redirect");
    assert_eq!(elsewhere.take_requests().len(), 0);
}
