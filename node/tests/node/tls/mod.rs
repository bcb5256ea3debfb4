//! TLS, with certificates that each test makes.

mod certificates;
mod clients;
mod links;
mod rotation;

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use slotwise_protocol::resp::{Frame, encode_request};
use slotwise_protocol::words;
use slotwise_testkit::{Issued, Node, PATIENCE, Port, Program, render};

/// A node with a TLS port beside its plain one, and its certificates in its folder.
struct TlsNode {
    node: Node,
    port: Port,
}

impl TlsNode {
    fn prepare(program: Program, issued: &Issued, options: &str) -> Self {
        let port = Port::reserve();
        let files = "--tls-cert-file tls.crt --tls-key-file tls.key --tls-ca-cert-file ca.crt";
        let node = Node::prepare(program, &format!("--tls-port {} {files} {options}", port.number));
        let prepared = Self { node, port };
        prepared.install(issued);
        prepared
    }

    fn start(program: Program, issued: &Issued, options: &str) -> Self {
        let mut prepared = Self::prepare(program, issued, options);
        prepared.node.launch();
        prepared
    }

    fn install(&self, issued: &Issued) {
        self.write("tls.crt", &issued.certificate);
        self.write("tls.key", &issued.key);
        self.write("ca.crt", &issued.authority);
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.node.dir().join(name), text).unwrap();
    }

    fn client(&self, issued: &Issued) -> TlsClient {
        TlsClient::connect(self.port.number, &issued.authority, Some(issued))
    }

    /// Whether a client that trusts `authority` and shows `shown` is served.
    fn serves(&self, authority: &str, shown: Option<&Issued>) -> bool {
        TlsClient::connect(self.port.number, authority, shown).try_run("PING").is_ok_and(|reply| reply == "PONG")
    }

    /// What `redis-cli --tls` prints, which uses the node's own files.
    fn redis_cli(&self, words: &str) -> String {
        let options = format!("--tls --cert tls.crt --key tls.key --cacert ca.crt -p {} {words}", self.port.number);
        let done = Command::new("redis-cli").args(options.split(' ')).current_dir(self.node.dir()).output().unwrap();
        String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).trim().into()
    }
}

/// It checks the node's certificate in full, name included.
struct TlsClient {
    stream: StreamOwned<ClientConnection, TcpStream>,
    unread: Vec<u8>,
}

impl TlsClient {
    fn connect(port: u16, authority: &str, shown: Option<&Issued>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(authority.as_bytes()).map(Result::unwrap));
        let config = ClientConfig::builder_with_provider(slotwise_tls::provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match shown {
            Some(issued) => {
                let key = PrivateKeyDer::from_pem_slice(issued.key.as_bytes()).unwrap();
                config.with_client_auth_cert(vec![der(issued)], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        let session = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap();
        Self { stream: StreamOwned::new(session, socket), unread: Vec::new() }
    }

    #[track_caller]
    fn run(&mut self, line: &str) -> String {
        self.try_run(line).unwrap()
    }

    fn try_run(&mut self, line: &str) -> io::Result<String> {
        self.send(line)?;
        self.receive()
    }

    fn send(&mut self, line: &str) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, &words::split(line.as_bytes()).unwrap());
        self.stream.write_all(&request).and_then(|()| self.stream.flush())
    }

    fn receive(&mut self) -> io::Result<String> {
        loop {
            if let Ok((frame, length)) = Frame::decode(&self.unread) {
                self.unread.drain(..length);
                return Ok(render(&frame));
            }
            let mut chunk = [0; 16 << 10];
            match self.stream.read(&mut chunk)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => self.unread.extend_from_slice(&chunk[..count]),
            }
        }
    }

    /// Whether the node has shown this certificate.
    fn has_seen(&mut self, issued: &Issued) -> bool {
        self.try_run("PING").is_ok() && self.stream.conn.peer_certificates().unwrap()[0] == der(issued)
    }
}

fn der(issued: &Issued) -> CertificateDer<'static> {
    CertificateDer::from_pem_slice(issued.certificate.as_bytes()).unwrap()
}
