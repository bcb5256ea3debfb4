//! Certificates, and the order in which they are replaced.

use anyhow::{Context as _, Result, ensure};
use slotwise_tls::{Authorities, Context, Identity, Policy, without_byte_order_marks};

use super::{AUTHORITIES_KEY, CERTIFICATE_KEY, Entries, PRIVATE_KEY};

/// With two of each, the nodes' Secret is still well below Kubernetes's limit.
const MAX_PEM_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Certificates {
    certificate: Vec<u8>,
    key: Vec<u8>,
    identity: Identity,
    bundle: Vec<u8>,
    authorities: Authorities,
}

impl Certificates {
    /// Reads a user's Secret, and checks that nodes which have it would accept each other and the operator.
    pub fn checked(entries: &Entries) -> Result<Self> {
        let read = Self::read(entries)?;
        let sizes = [&read.certificate, &read.key, &read.bundle].map(Vec::len);
        ensure!(sizes.iter().sum::<usize>() <= MAX_PEM_BYTES, "it holds more than {MAX_PEM_BYTES} bytes");
        read.authorities
            .vouch_for(&read.identity)
            .with_context(|| format!("{CERTIFICATE_KEY} and {AUTHORITIES_KEY}"))?;
        Ok(read)
    }

    pub fn read(entries: &Entries) -> Result<Self> {
        let entry = |key| {
            // Version 0.1.0 of the node cannot read a file with a byte-order mark.
            let found = entries.get(key).filter(|text| !text.is_empty()).map(|text| without_byte_order_marks(text));
            found.with_context(|| format!("the key `{key}` is missing or empty"))
        };
        let (certificate, key, bundle) = (entry(CERTIFICATE_KEY)?, entry(PRIVATE_KEY)?, entry(AUTHORITIES_KEY)?);
        let identity =
            Identity::parse(&certificate, &key).with_context(|| format!("{CERTIFICATE_KEY} and {PRIVATE_KEY}"))?;
        let authorities = Authorities::parse(&bundle).context(AUTHORITIES_KEY)?;
        ensure!(!authorities.is_empty(), "{AUTHORITIES_KEY}: there is no certificate in PEM form");
        Ok(Self { certificate, key, identity, bundle, authorities })
    }

    pub fn entries(&self) -> Entries {
        let texts = [(CERTIFICATE_KEY, &self.certificate), (PRIVATE_KEY, &self.key), (AUTHORITIES_KEY, &self.bundle)];
        texts.into_iter().map(|(key, text)| (key.to_owned(), text.clone())).collect()
    }

    /// The operator calls the nodes as one of them would.
    pub fn context(&self) -> Result<Context> {
        Context::new(&self.identity, &self.identity, &self.authorities, &Policy::default())
    }

    /// The next step to `wanted`: trust its authorities too, then show its certificate, then trust only those.
    /// Kubelets update their mounts at different times, and nodes that are one step apart accept each other.
    pub fn towards(&self, wanted: &Self) -> Option<Self> {
        if !self.authorities.includes(&wanted.authorities) {
            let mut next = Self { bundle: [&self.bundle, &b"\n"[..], &wanted.bundle].concat(), ..self.clone() };
            next.authorities.add(&wanted.authorities);
            Some(next)
        } else if (&self.certificate, &self.key) != (&wanted.certificate, &wanted.key) {
            Some(Self { bundle: self.bundle.clone(), authorities: self.authorities.clone(), ..wanted.clone() })
        } else {
            (self.bundle != wanted.bundle).then(|| wanted.clone())
        }
    }
}

#[cfg(test)]
mod tests {
    use slotwise_testkit::{Authority, Issued};

    use super::*;

    fn checked(issued: Issued) -> Result<Certificates> {
        let texts = [("tls.crt", issued.certificate), ("tls.key", issued.key), ("ca.crt", issued.authority)];
        Certificates::checked(&texts.into_iter().map(|(key, text)| (key.into(), text.into())).collect())
    }

    #[test]
    fn nodes_that_are_one_step_apart_accept_each_other() {
        let (old, new) = (Authority::generate(), Authority::generate());
        for (wanted, count) in [(old.issue(), 1), (new.issue(), 3)] {
            let (first, wanted) = (checked(old.issue()).unwrap(), checked(wanted).unwrap());
            let as_mounted = |next: Certificates| Certificates::read(&next.entries()).unwrap();
            let steps = std::iter::successors(Some(first), |last| last.towards(&wanted).map(as_mounted));
            let steps: Vec<_> = steps.take(9).collect();
            assert_eq!((steps.len() - 1, steps[count].entries()), (count, wanted.entries()));
            for pair in steps.windows(2) {
                pair[0].authorities.vouch_for(&pair[1].identity).unwrap();
                pair[1].authorities.vouch_for(&pair[0].identity).unwrap();
            }
        }
    }

    #[test]
    fn pods_get_their_files_without_byte_order_marks() {
        let plain = Authority::generate().issue();
        let [certificate, key, authority] =
            [&plain.certificate, &plain.key, &plain.authority].map(|text| format!("\u{feff}{text}"));
        let marked = checked(Issued { certificate, key, authority }).unwrap();
        assert_eq!(marked.entries(), checked(plain).unwrap().entries());
    }

    #[test]
    fn a_secret_that_would_split_the_cluster_is_refused_with_the_cause() {
        let authority = Authority::generate();
        let good = authority.issue();
        for (issued, cause) in [
            (Issued { authority: String::new(), ..good.clone() }, "`ca.crt` is missing"),
            (Issued { authority: good.key.clone(), ..good.clone() }, "ca.crt: there is no certificate"),
            (Issued { authority: Authority::generate().pem(), ..good.clone() }, "not signed by the authority"),
            (Issued { key: authority.issue().key, ..good.clone() }, "the key is not the certificate's"),
            (authority.issue_expired(), "has expired"),
            (authority.issue_for_server_only(), "`client auth`"),
        ] {
            let refusal = format!("{:#}", checked(issued).err().unwrap());
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
