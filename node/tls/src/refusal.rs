//! Why a certificate or a handshake is refused, with the cure.

use std::io;

use rustls::{AlertDescription, CertificateError, Error};

/// Why the other end was refused, or has refused this one. `None` if the connection has merely ended or stalled.
pub fn handshake_refusal(error: &io::Error) -> Option<String> {
    Some(explain(error.get_ref()?.downcast_ref()?))
}

/// The words do not change with the time, since they may be kept in a status.
pub fn explain(error: &Error) -> String {
    use CertificateError::*;
    let cause = match error {
        Error::NoCertificatesPresented => "it has shown no certificate",
        Error::InvalidMessage(_) => "it does not speak TLS",
        Error::AlertReceived(AlertDescription::UnknownCA) => "it does not trust the authority of our certificate",
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => {
            "the certificate is not signed by the authority, or an intermediate certificate is missing after it"
        }
        Error::InvalidCertificate(Expired | ExpiredContext { .. }) => "the certificate has expired",
        Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => "the certificate is not valid yet",
        Error::InvalidCertificate(InvalidPurpose | InvalidPurposeContext { .. }) => {
            "the certificate must allow both `server auth` and `client auth`"
        }
        _ if has_unsupported_signature(error) => {
            "the certificate's chain has a signature that is not supported: use authorities with RSA of 2048 bits or \
             more, Ed25519, or ECDSA P-256 or P-384, and sign with SHA-256 or SHA-384"
        }
        _ if is_marked_as_authority(error) => {
            "the certificate is an authority's: make one with `basicConstraints=CA:FALSE`"
        }
        _ if chain_error(error) == Some(&webpki::Error::UnsupportedCertVersion) => {
            "the certificate is not X.509 version 3: sign it again with an extension, such as subjectAltName"
        }
        other => return other.to_string(),
    };
    cause.into()
}

/// Whether the certificate has `CA:TRUE`. Its dates are checked before that.
pub fn is_marked_as_authority(error: &Error) -> bool {
    chain_error(error) == Some(&webpki::Error::CaUsedAsEndEntity)
}

pub fn has_unsupported_signature(error: &Error) -> bool {
    use CertificateError::*;
    matches!(
        error,
        Error::InvalidCertificate(
            UnsupportedSignatureAlgorithmContext { .. } | UnsupportedSignatureAlgorithmForPublicKeyContext { .. }
        )
    )
}

fn chain_error(error: &Error) -> Option<&webpki::Error> {
    let Error::InvalidCertificate(CertificateError::Other(cause)) = error else { return None };
    cause.0.downcast_ref()
}
