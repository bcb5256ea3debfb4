//! Certificates and keys, read from PEM text. No error quotes the text, which may hold a key.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::digest::{self, SHA256};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, Error, RootCertStore};

use crate::refusal::{self, explain};
use crate::verifier::{ClientVerifier, ServerVerifier};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A certificate, those that lead from it to its authority, and its key.
#[derive(Clone)]
pub struct Identity(pub(crate) Arc<CertifiedKey>);

impl Identity {
    pub fn parse(certificate: &[u8], key: &[u8]) -> Result<Self> {
        let chain = parse_certificates(certificate)?;
        ensure!(!chain.is_empty(), "there is no certificate in PEM form");
        let key = PrivateKeyDer::from_pem_slice(&without_byte_order_marks(key));
        let key = key.ok().context("there is no unencrypted private key in PEM form")?;
        let identity = match CertifiedKey::from_der(chain, key, &crate::provider()) {
            Ok(pair) => Self(Arc::new(pair)),
            Err(Error::InconsistentKeys(_)) => bail!("the key is not the certificate's"),
            Err(Error::InvalidCertificate(cause)) => bail!(explain(&Error::InvalidCertificate(cause))),
            Err(_) => bail!("the key is not RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519"),
        };
        Ok(identity)
    }

    /// A certificate's dates are checked before its signer is looked for, so this needs no authority.
    pub fn check_not_expired(&self) -> Result<()> {
        match ServerVerifier::new(&Authorities::default())?.check(&self.0.cert[0], &[], UnixTime::now()) {
            Err(Error::InvalidCertificate(CertificateError::Expired | CertificateError::ExpiredContext { .. })) => {
                bail!("the certificate has expired")
            }
            _ => Ok(()),
        }
    }

    /// The SHA-256 of the certificate, in hexadecimal.
    pub fn fingerprint(&self) -> String {
        fingerprint(&self.0.cert[..1])
    }
}

/// The certificates that a peer's must lead to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorities(Vec<CertificateDer<'static>>);

impl Authorities {
    /// Text with no certificate gives none.
    pub fn parse(pem: &[u8]) -> Result<Self> {
        let mut all = Self::default();
        all.add(&Self(parse_certificates(pem)?));
        all.roots()?;
        Ok(all)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, others: &Self) {
        for certificate in &others.0 {
            if !self.contains(certificate) {
                self.0.push(certificate.clone());
            }
        }
    }

    pub fn includes(&self, others: &Self) -> bool {
        others.0.iter().all(|certificate| self.0.contains(certificate))
    }

    pub(crate) fn contains(&self, certificate: &CertificateDer) -> bool {
        self.0.iter().any(|trusted| trusted == certificate)
    }

    /// Checks that nodes of any version which trust these would accept the identity at either end of a link.
    pub fn vouch_for(&self, identity: &Identity) -> Result<()> {
        // Version 0.1.0 refuses an authority's own certificate, also if it is trusted.
        if let Err(error) = Self::default().check_server(identity)?
            && refusal::is_marked_as_authority(&error)
        {
            bail!(explain(&error));
        }
        self.check_server(identity)?.and(self.check_client(identity)?).map_err(|error| anyhow!(explain(&error)))
    }

    /// Checks for what would keep a node with these identities from every link with a node that is set up like it.
    /// Another authority or a date may be right on the other node, so those are left to the handshake.
    pub fn check_usable(&self, own: &Identity, calling: &Identity) -> Result<()> {
        for error in [self.check_server(own)?, self.check_client(calling)?].into_iter().filter_map(Result::err) {
            use CertificateError::{InvalidPurpose, InvalidPurposeContext};
            let is_unusable = refusal::has_unsupported_signature(&error)
                || refusal::is_marked_as_authority(&error)
                || matches!(error, Error::InvalidCertificate(InvalidPurpose | InvalidPurposeContext { .. }));
            ensure!(!is_unusable, explain(&error));
        }
        Ok(())
    }

    fn check_server(&self, identity: &Identity) -> Result<Result<(), Error>> {
        Ok(ServerVerifier::new(self)?.check(&identity.0.cert[0], &identity.0.cert[1..], UnixTime::now()))
    }

    fn check_client(&self, identity: &Identity) -> Result<Result<(), Error>> {
        Ok(ClientVerifier::new(self, true)?.check(&identity.0.cert[0], &identity.0.cert[1..], UnixTime::now()))
    }

    /// The SHA-256 of all of them in order, in hexadecimal.
    pub fn fingerprint(&self) -> String {
        fingerprint(&self.0)
    }

    pub(crate) fn roots(&self) -> Result<Arc<RootCertStore>> {
        let mut roots = RootCertStore::empty();
        for certificate in &self.0 {
            roots.add(certificate.clone()).context("an authority's certificate is not valid")?;
        }
        Ok(Arc::new(roots))
    }
}

fn parse_certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let pem = without_byte_order_marks(pem);
    CertificateDer::pem_slice_iter(&pem).collect::<Result<_, _>>().ok().context("the PEM text is damaged")
}

/// Editors on Windows begin a file with one, so a bundle of such files has one at the start of several lines.
pub fn without_byte_order_marks(pem: &[u8]) -> Vec<u8> {
    let lines = pem.split_inclusive(|byte| *byte == b'\n');
    lines.flat_map(|line| line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line)).copied().collect()
}

fn fingerprint(certificates: &[CertificateDer]) -> String {
    let mut hash = digest::Context::new(&SHA256);
    certificates.iter().for_each(|certificate| hash.update(certificate));
    hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
