//! The check of the other end's certificate. As in Redis, it must lead to a trusted authority, and the names in it do
//! not count: nodes are called by addresses that change.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use crate::Authorities;
use crate::refusal::is_marked_as_authority;

/// `openssl req -x509` marks its self-signed certificate as an authority's, and people use that one file as the
/// certificate and as the authority. OpenSSL accepts that, and webpki does not. A certificate that is itself trusted
/// needs no chain, and the handshake still proves that the other end has its key.
fn accept_if_trusted(outcome: Result<(), Error>, shown: &CertificateDer, trusted: &Authorities) -> Result<(), Error> {
    match outcome {
        Err(error) if is_marked_as_authority(&error) && trusted.contains(shown) => Ok(()),
        outcome => outcome,
    }
}

/// Checks a node that we call.
#[derive(Debug)]
pub struct ServerVerifier {
    authorities: Authorities,
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerVerifier {
    pub fn new(authorities: &Authorities) -> anyhow::Result<Self> {
        let algorithms = crate::provider().signature_verification_algorithms;
        Ok(Self { authorities: authorities.clone(), roots: authorities.roots()?, algorithms })
    }

    pub fn check(&self, shown: &CertificateDer, intermediates: &[CertificateDer], now: UnixTime) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(shown)?;
        let outcome =
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all);
        accept_if_trusted(outcome, shown, &self.authorities)
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(shown, intermediates, now).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Checks a client or a node that calls us.
#[derive(Debug)]
pub struct ClientVerifier {
    authorities: Authorities,
    by_chain: Arc<dyn ClientCertVerifier>,
    /// Whether a client that shows no certificate is refused.
    is_required: bool,
}

impl ClientVerifier {
    pub fn new(authorities: &Authorities, is_required: bool) -> anyhow::Result<Self> {
        let builder = WebPkiClientVerifier::builder_with_provider(authorities.roots()?, crate::provider().into());
        Ok(Self { authorities: authorities.clone(), by_chain: builder.build()?, is_required })
    }

    pub fn check(&self, shown: &CertificateDer, intermediates: &[CertificateDer], now: UnixTime) -> Result<(), Error> {
        let outcome = self.by_chain.verify_client_cert(shown, intermediates, now).map(drop);
        accept_if_trusted(outcome, shown, &self.authorities)
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.by_chain.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(shown, intermediates, now).map(|()| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_chain.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_chain.supported_verify_schemes()
    }
}
