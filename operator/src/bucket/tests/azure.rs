use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use serde_json::{Value, json};

use super::kubernetes::{Kubernetes, claims_of};
use super::mock::Mock;
use super::servers::{AZURE_KEY, Server, entra_token};
use super::{exercise, failure, write_and_read};

fn container(url: &str) -> Value {
    let endpoint = format!("{url}/slotwise");
    json!({"azure": {"account": "slotwise", "container": "backups", "endpoint": endpoint, "secretName": "bucket"}})
}

/// A shared access signature for the whole account.
fn sas_token() -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &BASE64_STANDARD.decode(AZURE_KEY).unwrap());
    let signature = hmac::sign(&key, b"slotwise\nrwdlc\nb\nsco\n\n2100-01-01T00:00:00Z\n\n\n2019-12-12\n");
    let signature: String = form_urlencoded::byte_serialize(BASE64_STANDARD.encode(signature).as_bytes()).collect();
    format!("?sv=2019-12-12&ss=b&srt=sco&sp=rwdlc&se=2100-01-01T00:00:00Z&sig={signature}")
}

#[tokio::test]
async fn a_container_is_used_with_a_key_a_signature_or_a_service_account() {
    let mut kubernetes = Kubernetes::start();
    let azurite = Server::azurite();
    let mut bucket = container(&azurite.url);
    let authority = ("ca.crt", azurite.authority.as_str());
    kubernetes.set_secret(&[authority, ("AZURE_STORAGE_KEY", AZURE_KEY)]);
    exercise(&kubernetes.open("shop", bucket.clone()).await.unwrap(), "key").await;

    // Deletions are batch requests, and Azurite cannot check a signature on those.
    kubernetes.set_secret(&[authority, ("AZURE_STORAGE_SAS_TOKEN", &sas_token())]);
    write_and_read(&kubernetes.open("shop", bucket.clone()).await.unwrap(), "signature").await;

    kubernetes.set_secret(&[authority, ("AZURE_STORAGE_KEY", "d3Jvbmc=")]);
    let with_wrong_key = kubernetes.open("shop", bucket.clone()).await.unwrap();
    assert_eq!(failure(with_wrong_key.folders("").await), "the storage says InvalidAuthenticationInfo");

    let entra = Mock::answering(|_| (200, json!({"access_token": entra_token(), "expires_in": 3599}).to_string()));
    kubernetes.token_service = entra.url.clone();
    kubernetes.set_secret(&[authority]);
    bucket["azure"]["workloadIdentity"] = json!({"serviceAccountName": "backup", "tenantId": "t", "clientId": "c"});
    exercise(&kubernetes.open("shop", bucket).await.unwrap(), "identity").await;

    let requests = entra.take_requests();
    assert_eq!(Vec::from_iter(requests.iter().map(|request| &request.target)), ["/t/oauth2/v2.0/token"]);
    let mut form = requests[0].form();
    let claims = claims_of(&form.remove("client_assertion").unwrap());
    assert_eq!(claims["sub"], "system:serviceaccount:shop:backup");
    assert_eq!(claims["aud"], json!(["api://AzureADTokenExchange"]));
    let expected = json!({
        "grant_type": "client_credentials",
        "client_id": "c",
        "scope": "https://storage.azure.com/.default",
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    });
    assert_eq!(json!(form), expected);
}

#[tokio::test]
async fn an_unusable_secret_is_named_and_not_quoted() {
    let kubernetes = Kubernetes::start();
    for (key, cause) in [
        ("AZURE_STORAGE_KEY", "`AZURE_STORAGE_KEY` is not Base64"),
        ("AZURE_STORAGE_SAS_TOKEN", "`AZURE_STORAGE_SAS_TOKEN` is not a query string"),
        ("other", "it must have exactly one of the keys `AZURE_STORAGE_KEY` and `AZURE_STORAGE_SAS_TOKEN`"),
    ] {
        kubernetes.set_secret(&[(key, "s3cret!")]);
        let refusal = failure(kubernetes.open("shop", container(&kubernetes.server.url)).await);
        assert_eq!(refusal, format!("cannot use the bucket with the Secret bucket: {cause}"));
    }
}
