//! What the nodes must have beside the password: the bus's secret, users and certificates.
//!
//! Pods mount a Secret of the operator's own and never the user's. It takes only what is known to work, so a missing or
//! bad Secret cannot keep a pod from starting.

mod certificates;
pub mod users;

use std::collections::{BTreeMap, BTreeSet};

pub use self::certificates::Certificates;
use self::users::Users;
use crate::connection::Password;

pub const CLUSTER_SECRET_KEY: &str = "cluster-secret";
pub const USERS_KEY: &str = "users.acl";
pub const CERTIFICATE_KEY: &str = "tls.crt";
pub const PRIVATE_KEY: &str = "tls.key";
pub const AUTHORITIES_KEY: &str = "ca.crt";

/// The data of a Secret.
pub type Entries = BTreeMap<String, Vec<u8>>;

#[derive(Clone)]
pub struct Contents {
    pub cluster_secret: Password,
    pub users: Users,
    pub certificates: Option<Certificates>,
}

impl Contents {
    pub fn entries(&self) -> Entries {
        let mut entries = self.certificates.as_ref().map(Certificates::entries).unwrap_or_default();
        entries.insert(CLUSTER_SECRET_KEY.into(), self.cluster_secret.expose().into());
        entries.insert(USERS_KEY.into(), users::file(&self.users));
        entries
    }
}

pub struct Secrets {
    /// What pods mount.
    pub mounted: Contents,
    /// What the spec asks for. Where that cannot be had, it is what is mounted.
    pub wanted: Contents,
}

impl Secrets {
    pub fn unsaved_users(&self) -> BTreeSet<String> {
        users::differing(&self.mounted.users, &self.wanted.users)
    }

    /// What is to be mounted once the nodes have what is mounted now, unless that is as wanted.
    pub fn next_certificates(&self) -> Option<Certificates> {
        self.mounted.certificates.as_ref()?.towards(self.wanted.certificates.as_ref()?)
    }
}
