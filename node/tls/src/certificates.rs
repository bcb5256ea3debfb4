//! Certificates and keys, read from PEM text. No error quotes the text, which may hold a key.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::digest::{self, SHA256};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, Error, RootCertStore};

use crate::verifier::SignedByAuthority;

/// A certificate, those that lead from it to its authority, and its key.
#[derive(Clone)]
pub struct Identity(pub(crate) Arc<CertifiedKey>);

impl Identity {
    pub fn parse(certificate: &[u8], key: &[u8]) -> Result<Self> {
        let chain = parse_certificates(certificate)?;
        ensure!(!chain.is_empty(), "there is no certificate in PEM form");
        let key = PrivateKeyDer::from_pem_slice(key).ok().context("there is no unencrypted private key in PEM form")?;
        let identity = match CertifiedKey::from_der(chain, key, &crate::provider()) {
            Ok(pair) => Self(Arc::new(pair)),
            Err(Error::InconsistentKeys(_)) => bail!("the key is not the certificate's"),
            Err(Error::InvalidCertificate(cause)) => bail!("the certificate is not valid X.509 version 3: {cause}"),
            Err(_) => bail!("the key is not RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519"),
        };
        Ok(identity)
    }

    /// A certificate's dates are checked before its signer is looked for, so this needs no authority.
    pub fn check_not_expired(&self) -> Result<()> {
        match SignedByAuthority::new(Arc::new(RootCertStore::empty())).check(&self.0.cert[0], &[], UnixTime::now()) {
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
            if !self.0.contains(certificate) {
                self.0.push(certificate.clone());
            }
        }
    }

    pub fn includes(&self, others: &Self) -> bool {
        others.0.iter().all(|certificate| self.0.contains(certificate))
    }

    /// Checks that nodes which trust these would accept the identity at either end of a link.
    pub fn vouch_for(&self, identity: &Identity) -> Result<()> {
        let (roots, now) = (self.roots()?, UnixTime::now());
        let (own, intermediates) = (&identity.0.cert[0], &identity.0.cert[1..]);
        let as_client = WebPkiClientVerifier::builder_with_provider(roots.clone(), crate::provider().into()).build()?;
        let outcome = SignedByAuthority::new(roots).check(own, intermediates, now);
        outcome.and_then(|()| as_client.verify_client_cert(own, intermediates, now).map(drop)).map_err(explain)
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
    CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok().context("the PEM text is damaged")
}

/// In words that do not change with the time, since they may be kept in a status.
fn explain(error: Error) -> anyhow::Error {
    use CertificateError::*;
    anyhow!(match error {
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => "the certificate is not signed by the authority",
        Error::InvalidCertificate(Expired | ExpiredContext { .. }) => "the certificate has expired",
        Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => "the certificate is not valid yet",
        Error::InvalidCertificate(InvalidPurpose | InvalidPurposeContext { .. }) => {
            "the certificate must allow both `server auth` and `client auth`"
        }
        other => return other.into(),
    })
}

fn fingerprint(certificates: &[CertificateDer]) -> String {
    let mut hash = digest::Context::new(&SHA256);
    certificates.iter().for_each(|certificate| hash.update(certificate));
    hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
