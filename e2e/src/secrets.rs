//! Secrets for a cluster, the certificate of the scenario's own clients, and the search for leaks.

use serde_json::{Value, json};
use slotwise_testkit::Issued;
use tempfile::TempDir;

use crate::{Cluster, Namespace, operator};

/// What clients show and trust, also as files for `redis-cli`.
pub(crate) struct ClientTls {
    pub issued: Issued,
    folder: TempDir,
}

impl ClientTls {
    pub fn redis_cli_options(&self) -> Vec<String> {
        let file = |name: &str| [format!("--{name}"), self.folder.path().join(name).display().to_string()];
        ["cert", "key", "cacert"].into_iter().flat_map(file).chain(["--tls".into()]).collect()
    }
}

impl Namespace {
    #[track_caller]
    pub fn set_secret(&self, name: &str, data: Value) {
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data});
        self.apply(&secret).unwrap();
    }

    #[track_caller]
    pub fn set_certificates(&self, name: &str, issued: &Issued) {
        self.set_secret(
            name,
            json!({"tls.crt": issued.certificate, "tls.key": issued.key, "ca.crt": issued.authority}),
        );
    }

    #[track_caller]
    pub fn secret(&self, name: &str, key: &str) -> String {
        let template = format!("--template={{{{(index\t.data\t\"{key}\")|base64decode}}}}");
        self.kubectl(&format!("get secret/{name} {template}"))
    }

    /// From now on, the scenario's clients speak TLS with these, or with none do not.
    pub fn connect_with(&self, issued: Option<&Issued>) {
        _ = slotwise_tls::provider().install_default();
        *self.client_tls.lock().unwrap() = issued.map(|issued| {
            let folder = TempDir::new().unwrap();
            for (name, text) in [("cert", &issued.certificate), ("key", &issued.key), ("cacert", &issued.authority)] {
                std::fs::write(folder.path().join(name), text).unwrap();
            }
            ClientTls { issued: issued.clone(), folder }
        });
    }
}

impl Cluster<'_> {
    pub fn cluster_secret(&self) -> String {
        self.namespace.secret("demo-node-secrets", "cluster-secret")
    }

    /// Looks for these and the cluster's own secrets in every object but Secrets, and in all logs. Command lines are
    /// part of the pods.
    #[track_caller]
    pub fn assert_no_leak(&self, others: &[&str]) {
        let objects = self.namespace.kubectl("get rdc,events,configmaps,pods,statefulsets,services,pvc --output json");
        let logs = self.namespace.kubectl("logs --selector slotwise.dev/cluster --tail -1 --max-log-requests 50");
        assert!(objects.contains("--cluster-secret-file") && logs.contains("Ready to accept connections"));
        let public = objects + &logs + &operator(crate::namespace::OPERATOR_LOGS);
        for secret in [self.password().as_str(), &self.cluster_secret(), "PRIVATE KEY"].iter().chain(others) {
            assert!(!secret.is_empty() && !public.contains(secret), "`{secret}` has leaked");
        }
    }
}
