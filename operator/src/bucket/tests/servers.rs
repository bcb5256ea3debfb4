//! The storage servers that `scripts/install-servers` installs, each with the bucket `backups`.

use std::process::{Command, Stdio};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use serde_json::{Value, json};
use slotwise_testkit::{Authority, Port, Process, wait_until};
use tempfile::TempDir;

use super::kubernetes::{Kubernetes, new_key, sign};

pub const MINIO_KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "tester"), ("AWS_SECRET_ACCESS_KEY", "storage-s3cret")];
/// That of the account `slotwise`.
pub const AZURE_KEY: &str = "YSBrZXkgZm9yIHRlc3Rz";
const STS_AUDIENCE: &str = "sts.amazonaws.com";

pub struct Server {
    pub url: String,
    pub port: Port,
    /// The authority of its certificate, as PEM.
    pub authority: String,
    process: Option<Process>,
    folder: TempDir,
}

impl Server {
    fn prepare(scheme: &str) -> Self {
        let port = Port::reserve();
        let folder = TempDir::new().unwrap();
        let issued = Authority::generate().issue();
        if scheme == "https" {
            for (file, pem) in
                [("public.crt", &issued.certificate), ("private.key", &issued.key), ("ca.crt", &issued.authority)]
            {
                std::fs::write(folder.path().join(file), pem).unwrap();
            }
        }
        let url = format!("{scheme}://127.0.0.1:{}", port.number);
        Self { url, port, authority: issued.authority, process: None, folder }
    }

    fn launch(&mut self, program: &str, arguments: &str, environment: &[(&str, &str)]) {
        let mut command = Command::new(std::env::home_dir().unwrap().join(".cache/slotwise").join(program));
        command
            .args(arguments.split_whitespace())
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        command.envs(environment.iter().copied()).env("HOME", self.folder.path());
        self.process = Some(Process(command.spawn().expect("run `make buckets` to install the server")));
    }

    /// Repeats a PUT until it succeeds, since the server may still be starting.
    fn put(&self, path: &str, arguments: &[&str]) {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--request", "PUT"]).current_dir(&self.folder);
        if self.url.starts_with("https") {
            curl.args(["--cacert", "ca.crt"]);
        }
        curl.args(arguments).arg(format!("{}/{path}", self.url));
        wait_until(&format!("the server accepts {path}"), || curl.output().unwrap().status.success());
    }

    /// MinIO. Its STS trusts the tokens of `kubernetes`, and lets each ServiceAccount into the folder of its own name.
    pub fn minio(scheme: &str, kubernetes: &Kubernetes) -> Self {
        let mut server = Self::prepare(scheme);
        let discovery = format!("{}/.well-known/openid-configuration", kubernetes.server.url);
        let environment = [
            ("MINIO_ROOT_USER", MINIO_KEYS[0].1),
            ("MINIO_ROOT_PASSWORD", MINIO_KEYS[1].1),
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
            ("MINIO_CI_CD", "on"),
            ("MINIO_IDENTITY_OPENID_CONFIG_URL", &discovery),
            ("MINIO_IDENTITY_OPENID_CLIENT_ID", STS_AUDIENCE),
            ("MINIO_IDENTITY_OPENID_ROLE_POLICY", "own-folder"),
        ];
        let arguments = format!("server --address 127.0.0.1:{} --certs-dir . data", server.port.number);
        server.launch("minio/bin/minio", &arguments, &environment);
        server.put_as_root("backups", "", &[]);
        let policy = json!({"Version": "2012-10-17", "Statement": [
            {"Effect": "Allow", "Action": "s3:*", "Resource": "arn:aws:s3:::backups/${jwt:sub}/*"},
            {"Effect": "Allow", "Action": "s3:ListBucket", "Resource": "arn:aws:s3:::backups"},
        ]});
        server.put_as_root("minio/admin/v3/add-canned-policy?name=own-folder", &policy.to_string(), &[]);
        server
    }

    pub fn put_as_root(&self, path: &str, body: &str, more: &[&str]) {
        let login = MINIO_KEYS.map(|(_, value)| value).join(":");
        let mut tally = crate::bucket::manifest::Tally::default();
        tally.add(body.as_bytes());
        let hash = format!("x-amz-content-sha256: {}", tally.sha256());
        let signed = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &login, "--header", &hash, "--data-raw", body];
        self.put(path, &[&signed, more].concat());
    }

    /// Azurite, which takes bearer tokens only over TLS.
    pub fn azurite() -> Self {
        let mut server = Self::prepare("https");
        let arguments = format!(
            "--blobHost 127.0.0.1 --blobPort {} --cert public.crt --key private.key --oauth basic \
             --inMemoryPersistence --disableTelemetry --silent",
            server.port.number
        );
        server.launch(
            "azurite/bin/azurite-blob",
            &arguments,
            &[("AZURITE_ACCOUNTS", &format!("slotwise:{AZURE_KEY}"))],
        );
        server.put("slotwise/backups?restype=container", &["--oauth2-bearer", &entra_token()]);
        server
    }
}

/// What a resource has under `s3.workloadIdentity` for MinIO, which names its role after the audience.
pub fn minio_identity() -> Value {
    let role = BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, STS_AUDIENCE.as_bytes()));
    json!({"serviceAccountName": "backup", "roleArn": format!("arn:minio:iam:::role/{role}")})
}

/// An access token that Azurite accepts. It checks the claims, but not the signature.
pub fn entra_token() -> String {
    sign(&new_key(), json!({"iss": "https://sts.windows.net/tenant/", "aud": "https://storage.azure.com"}), 3600)
}
