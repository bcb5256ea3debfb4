//! All that a handshake needs. A connection keeps the context that it began with, so replacing one closes nothing.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use arc_swap::ArcSwapOption;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::stream::Encrypted;
use crate::verifier::{ClientVerifier, ServerVerifier};
use crate::{Authorities, BlockingStream, Identity, Stream};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    #[default]
    Required,
    /// One that is shown must be good.
    Optional,
    NotAsked,
}

/// The text is written as in Redis's settings, and empty text allows all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub clients: ClientCertificates,
    /// `TLSv1.2` and `TLSv1.3`, with spaces between.
    pub protocols: String,
    /// The suites of TLS 1.3 by their standard names, with colons between.
    pub suites: String,
    pub prefers_own_suites: bool,
}

pub struct Context {
    for_clients: Arc<ServerConfig>,
    for_nodes: Option<Arc<ServerConfig>>,
    for_calls: Arc<ClientConfig>,
    pub certificate_fingerprint: String,
    pub authorities_fingerprint: String,
}

impl Context {
    /// `own` is shown to those who call, and `calling` to those who are called.
    pub fn new(own: &Identity, calling: &Identity, authorities: &Authorities, policy: &Policy) -> Result<Self> {
        let provider = Arc::new(policy.provider()?);
        let versions = policy.versions()?;
        // No session is resumed, so every connection is held to the present authorities and dates.
        let server = |certificates| {
            let verifier = match certificates {
                ClientCertificates::NotAsked => WebPkiClientVerifier::no_client_auth(),
                asked => Arc::new(ClientVerifier::new(authorities, asked == ClientCertificates::Required)?),
            };
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&versions)?
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(own.0.clone())));
            (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
            config.ignore_client_order = policy.prefers_own_suites;
            anyhow::Ok(Arc::new(config))
        };
        let mut for_calls = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier::new(authorities)?))
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(calling.0.clone())));
        for_calls.resumption = Resumption::disabled();
        Ok(Self {
            for_clients: server(policy.clients)?,
            for_nodes: (!authorities.is_empty()).then(|| server(ClientCertificates::Required)).transpose()?,
            for_calls: Arc::new(for_calls),
            certificate_fingerprint: own.fingerprint(),
            authorities_fingerprint: authorities.fingerprint(),
        })
    }

    pub async fn accept_client(&self, socket: TcpStream) -> io::Result<Stream> {
        shake_hands(TlsAcceptor::from(self.for_clients.clone()).accept(socket)).await
    }

    /// A node must show a certificate, whatever clients must.
    pub async fn accept_node(&self, socket: TcpStream) -> io::Result<Stream> {
        let config = self.for_nodes.clone().ok_or_else(|| io::Error::other("no authority is trusted"))?;
        shake_hands(TlsAcceptor::from(config).accept(socket)).await
    }

    pub async fn connect(&self, socket: TcpStream, host: &str) -> io::Result<Stream> {
        let name = server_name(host, socket.peer_addr()?.ip());
        shake_hands(TlsConnector::from(self.for_calls.clone()).connect(name, socket)).await
    }

    /// The socket's own timeouts bound the handshake.
    pub fn connect_blocking(&self, mut socket: std::net::TcpStream, host: &str) -> io::Result<BlockingStream> {
        let name = server_name(host, socket.peer_addr()?.ip());
        let mut session = ClientConnection::new(self.for_calls.clone(), name).map_err(io::Error::other)?;
        while session.is_handshaking() {
            session.complete_io(&mut socket)?;
        }
        Ok(BlockingStream::Encrypted(Box::new(rustls::StreamOwned::new(session, socket))))
    }
}

async fn shake_hands(
    handshake: impl Future<Output = io::Result<impl Into<TlsStream<TcpStream>>>>,
) -> io::Result<Stream> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "the TLS handshake takes too long");
    Ok(Box::new(Encrypted(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(late)??.into())))
}

/// It is only told to the other end, for a proxy to route by.
fn server_name(host: &str, address: IpAddr) -> ServerName<'static> {
    ServerName::try_from(host.to_owned()).unwrap_or_else(|_| address.into())
}

impl Policy {
    fn versions(&self) -> Result<Vec<&'static SupportedProtocolVersion>> {
        let version = |name: &str| match name.to_ascii_lowercase().as_str() {
            "tlsv1.2" => Ok(&TLS12),
            "tlsv1.3" => Ok(&TLS13),
            _ => bail!("tls-protocols: '{name}' is not supported, only TLSv1.2 and TLSv1.3"),
        };
        let named: Vec<_> = self.protocols.split_ascii_whitespace().map(version).collect::<Result<_>>()?;
        Ok(if named.is_empty() { vec![&TLS13, &TLS12] } else { named })
    }

    fn provider(&self) -> Result<CryptoProvider> {
        let mut provider = crate::provider();
        if !self.suites.is_empty() {
            let (newer, older): (Vec<_>, Vec<_>) = provider.cipher_suites.iter().partition(|it| it.tls13().is_some());
            let find = |name: &str| {
                let is_named = |suite: &&SupportedCipherSuite| {
                    suite.suite().as_str().is_some_and(|own| own.replacen("TLS13_", "TLS_", 1) == name)
                };
                let found = newer.iter().find(is_named).copied();
                found.with_context(|| format!("tls-ciphersuites: '{name}' is not supported"))
            };
            provider.cipher_suites = self.suites.split(':').map(find).collect::<Result<_>>()?;
            provider.cipher_suites.extend(older);
        }
        Ok(provider)
    }
}

/// The context for new connections. All copies see it replaced.
#[derive(Clone, Default)]
pub struct Current(Arc<ArcSwapOption<Context>>);

impl Current {
    pub fn get(&self) -> io::Result<Arc<Context>> {
        self.0.load_full().ok_or_else(|| io::Error::other("TLS is not set up"))
    }

    pub fn set(&self, context: Option<Context>) {
        self.0.store(context.map(Arc::new));
    }
}
