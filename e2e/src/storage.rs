//! A real S3-compatible server, behind a relay that can cut uploads short.

use std::io::{self, Read};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use serde_json::{Value, json};
use slotwise_testkit::Port;
use tempfile::TempDir;

use crate::{Namespace, Process, curl, eventually, own_ip, program};

const USER: &str = "tester";

pub struct Storage {
    /// What a resource has under `s3`.
    pub spec: Value,
    port: Port,
    most_bytes: Arc<AtomicU64>,
    _server: Process,
    folder: TempDir,
}

impl Storage {
    pub const PASSWORD: &str = "storage-s3cret";

    /// With the bucket `backups`, and its Secret in the namespace.
    pub fn start(namespace: &Namespace) -> Self {
        let (port, folder, most_bytes) = (Port::reserve(), TempDir::new().unwrap(), Arc::new(AtomicU64::new(u64::MAX)));
        let mut minio = program("minio", "minio");
        minio.envs([("MINIO_ROOT_USER", USER), ("MINIO_ROOT_PASSWORD", Self::PASSWORD)]);
        minio
            .envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "on")])
            .env("HOME", folder.path());
        minio.args(["server", "--address", &format!("127.0.0.1:{}", port.number)]).arg(folder.path().join("data"));
        let server = Process(minio.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());

        let listener = TcpListener::bind((own_ip(), 0)).unwrap();
        let spec = json!({"bucket": "backups", "secretName": "s3", "endpoint": format!("http://{}", listener.local_addr().unwrap())});
        let (limit, target) = (most_bytes.clone(), port.number);
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|client| _ = relay(client, target, limit.load(SeqCst)))
        });
        namespace.set_secret(
            "s3",
            json!({"AWS_ACCESS_KEY_ID": USER, "AWS_SECRET_ACCESS_KEY": format!("{}\n", Self::PASSWORD)}),
        );
        let storage = Self { spec, port, most_bytes, _server: server, folder };
        eventually("the bucket is made", || storage.request("", &["--request", "PUT"]));
        storage
    }

    /// From now on, a new connection is closed once it has sent this much.
    pub fn cut_after(&self, bytes: u64) {
        self.most_bytes.store(bytes, SeqCst);
    }

    fn request(&self, path: &str, more: &[&str]) -> Result<String, String> {
        let (url, login) =
            (format!("http://127.0.0.1:{}/backups{path}", self.port.number), format!("{USER}:{}", Self::PASSWORD));
        let unsigned = "x-amz-content-sha256: UNSIGNED-PAYLOAD";
        curl(&[&["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &login, "--header", unsigned, &url], more].concat())
    }

    /// The paths of all objects.
    pub fn list(&self) -> Vec<String> {
        let listing = self.request("", &[]).unwrap();
        listing.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().into()).collect()
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        let file = self.folder.path().join("file");
        self.request(&format!("/{path}"), &["--output", file.to_str().unwrap()]).unwrap();
        std::fs::read(file).unwrap()
    }

    pub fn put(&self, path: &str, content: &[u8]) {
        let file = self.folder.path().join("file");
        std::fs::write(&file, content).unwrap();
        self.request(&format!("/{path}"), &["--upload-file", file.to_str().unwrap()]).unwrap();
    }
}

fn relay(client: TcpStream, port: u16, most_bytes: u64) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", port))?;
    for (from, mut to, most) in [(client.try_clone()?, server.try_clone()?, most_bytes), (server, client, u64::MAX)] {
        thread::spawn(move || {
            _ = io::copy(&mut (&from).take(most), &mut to);
            _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        });
    }
    Ok(())
}
