//! What the operator's environment changes, and what it must not. The test runs itself again with that environment.

use std::io::{self, Write};
use std::net::TcpStream;
use std::process::Command;
use std::{env, thread};

use serde_json::json;

use super::failure;
use super::kubernetes::{Kubernetes, client};
use super::mock::Mock;
use super::servers::{MINIO_KEYS, Server, minio_identity};
use crate::bucket::Storage;

/// The URL of the API server, which only the inner run has.
const KUBERNETES: &str = "SLOTWISE_TEST_KUBERNETES";
const STS: &str = "AWS_ENDPOINT_URL_STS";

/// It tunnels to this port, whatever it is asked for.
fn proxy_to(port: u16) -> Mock {
    Mock::start(move |_, client| {
        let server = TcpStream::connect(("127.0.0.1", port))?;
        (&client).write_all(b"HTTP/1.1 200 \r\n\r\n")?;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &client, &mut &server));
            io::copy(&mut &server, &mut &client).map(drop)
        })
    })
}

async fn use_bucket(kubernetes: &str) {
    let endpoint = env::var(STS).unwrap();
    let s3 = json!({"bucket": "backups", "endpoint": endpoint, "secretName": "bucket", "workloadIdentity": minio_identity()});
    let bucket = serde_json::from_value(json!({"s3": s3})).unwrap();
    let storage = Storage::open(&client(kubernetes), "shop", &bucket).await.unwrap();
    storage.put("system:serviceaccount:shop:backup/a", Vec::new()).await.unwrap();
    // The keys in the environment would allow this.
    assert_eq!(failure(storage.put("elsewhere/a", Vec::new()).await), "the storage says AccessDenied");
}

#[tokio::test]
async fn the_operators_proxy_and_token_service_are_used_and_its_keys_are_not() {
    if let Ok(kubernetes) = env::var(KUBERNETES) {
        return use_bucket(&kubernetes).await;
    }
    let kubernetes = Kubernetes::start();
    let minio = Server::minio("https", &kubernetes);
    kubernetes.set_secret(&[("ca.crt", &minio.authority)]);
    let proxy = proxy_to(minio.port.number);
    let tunnels = |no_proxy| {
        let mut inner = Command::new(env::current_exe().unwrap());
        inner.args(["--exact", thread::current().name().unwrap()]).env_clear().envs(MINIO_KEYS);
        inner.env(KUBERNETES, &kubernetes.server.url).env(STS, &minio.url);
        let output = inner.env("HTTPS_PROXY", &proxy.url).env("NO_PROXY", no_proxy).output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(report.contains("1 passed"), "{report}");
        Vec::from_iter(proxy.take_requests().iter().map(|request| format!("{} {}", request.method, request.target)))
    };
    // The token service and the storage have an HTTP client each.
    let through_proxy = tunnels("other.example");
    assert!(through_proxy.len() >= 2, "{through_proxy:?}");
    assert_eq!(through_proxy[0], format!("CONNECT 127.0.0.1:{}", minio.port.number));
    assert_eq!(tunnels("other.example,127.0.0.1"), [""; 0]);
}
