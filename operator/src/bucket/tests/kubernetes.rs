//! An API server with stored objects, and the ServiceAccount `backup` in every namespace. It signs real tokens, and
//! publishes its key as an OpenID provider does.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use kube::{Client, Config};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

use super::mock::{Mock, Request};
use crate::bucket::Storage;
use crate::bucket::access::Access;
use crate::bucket::token_service::TokenServices;

pub struct Kubernetes {
    pub server: Mock,
    objects: Arc<Mutex<BTreeMap<String, Value>>>,
    /// The URL of every cloud's token service.
    pub token_service: String,
}

impl Kubernetes {
    pub fn start() -> Self {
        let objects = Arc::<Mutex<BTreeMap<String, Value>>>::default();
        let stored = objects.clone();
        let key = new_key();
        let server = Mock::answering(move |request| {
            let path = request.target.split('?').next().unwrap();
            match as_issuer(&key, path, request).or_else(|| stored.lock().unwrap().get(path).cloned()) {
                Some(object) => (200, object.to_string()),
                None => {
                    let status =
                        json!({"status": "Failure", "code": 404, "reason": "NotFound", "message": "not found"});
                    (404, status.to_string())
                }
            }
        });
        Self { token_service: server.url.clone(), server, objects }
    }

    pub fn store(&self, path: &str, object: Value) {
        self.objects.lock().unwrap().insert(path.into(), object);
    }

    /// Stores the Secret `bucket` in the namespace `shop`.
    pub fn set_secret(&self, entries: &[(&str, &str)]) {
        let data = BTreeMap::from_iter(entries.iter().map(|(key, value)| (key, BASE64_STANDARD.encode(value))));
        self.store("/api/v1/namespaces/shop/secrets/bucket", json!({"metadata": {}, "data": data}));
    }

    pub async fn open(&self, namespace: &str, bucket: Value) -> Result<Storage> {
        let url = || self.token_service.clone();
        let token_services =
            TokenServices { aws: Some(url()), azure: url(), google: url(), google_impersonation: url() };
        let access = Access { client: &client(&self.server.url), namespace, token_services };
        access.open(&serde_json::from_value(bucket).unwrap()).await.map(Storage)
    }
}

pub fn client(url: &str) -> Client {
    _ = slotwise_tls::provider().install_default();
    Config::new(url.parse().unwrap()).try_into().unwrap()
}

fn as_issuer(key: &EcdsaKeyPair, path: &str, request: &Request) -> Option<Value> {
    let issuer = format!("http://{}", request.headers["host"]);
    match Vec::from_iter(path.split('/'))[1..] {
        [".well-known", "openid-configuration"] => {
            Some(json!({"issuer": issuer, "jwks_uri": format!("{issuer}/keys")}))
        }
        ["keys"] => {
            let (x, y) = key.public_key().as_ref()[1..].split_at(32);
            let [x, y] = [x, y].map(|half| BASE64_URL_SAFE_NO_PAD.encode(half));
            Some(json!({"keys": [{"kty": "EC", "crv": "P-256", "alg": "ES256", "kid": "only", "x": x, "y": y}]}))
        }
        ["api", "v1", "namespaces", namespace, "serviceaccounts", "backup", "token"] => {
            let spec = serde_json::from_slice::<Value>(&request.body).unwrap()["spec"].take();
            let subject = format!("system:serviceaccount:{namespace}:backup");
            let claims = json!({"iss": issuer, "sub": subject, "aud": spec["audiences"]});
            let token = sign(key, claims, spec["expirationSeconds"].as_i64().unwrap());
            Some(json!({"spec": spec, "status": {"token": token, "expirationTimestamp": "2100-01-01T00:00:00Z"}}))
        }
        _ => None,
    }
}

pub fn new_key() -> EcdsaKeyPair {
    let document = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).unwrap();
    EcdsaKeyPair::from_pkcs8(&ES256, document.as_ref(), &SystemRandom::new()).unwrap()
}

/// A JSON Web Token that is valid from now on.
pub fn sign(key: &EcdsaKeyPair, mut claims: Value, seconds: i64) -> String {
    let now = chrono::Utc::now().timestamp();
    for (claim, time) in [("iat", now), ("nbf", now), ("exp", now + seconds)] {
        claims[claim] = time.into();
    }
    let header = json!({"alg": "ES256", "kid": "only", "typ": "JWT"});
    let text = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(key.sign(&SystemRandom::new(), text.as_bytes()).unwrap()))
}

pub fn claims_of(token: &str) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}
