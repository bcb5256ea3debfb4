//! TLS as Redis nodes speak it. It knows neither files nor settings: the node and the operator hand it PEM text.

mod certificates;
mod context;
mod refusal;
mod stream;
mod verifier;

pub use self::certificates::{Authorities, Identity, without_byte_order_marks};
pub use self::context::{ClientCertificates, Context, Current, Policy};
pub use self::refusal::handshake_refusal;
pub use self::stream::{BlockingStream, Duplex, Stream};

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly and needs no cmake")]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
