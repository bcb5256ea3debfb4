//! Certificate authorities that last for one test.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair, date_time_ymd,
};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// All in PEM form.
#[derive(Clone, Debug)]
pub struct Issued {
    pub certificate: String,
    pub key: String,
    pub authority: String,
}

impl Authority {
    pub fn generate() -> Self {
        let mut params = named("authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A new certificate for 127.0.0.1, good for a server and for a client.
    pub fn issue(&self) -> Issued {
        self.sign(named("holder"))
    }

    pub fn issue_expired(&self) -> Issued {
        let mut params = named("holder");
        params.not_after = date_time_ymd(2001, 1, 1);
        self.sign(params)
    }

    pub fn issue_for_server_only(&self) -> Issued {
        let mut params = named("holder");
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        self.sign(params)
    }

    fn sign(&self, params: CertificateParams) -> Issued {
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.0).unwrap().pem();
        Issued { certificate, key: key.serialize_pem(), authority: self.pem() }
    }
}

/// OpenSSL finds a signer by its name, so no two have the same.
fn named(kind: &str) -> CertificateParams {
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, format!("Test {kind} {}", SERIAL.fetch_add(1, Relaxed)));
    params
}
