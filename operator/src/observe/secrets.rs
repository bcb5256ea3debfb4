//! Reads the Secrets that the spec names, and the one that pods mount.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow};
use k8s_openapi::api::core::v1::Secret;

use super::passwords::generate;
use crate::api::{Cause, SecretKey, User};
use crate::connection::Password;
use crate::objects::Shared;
use crate::scope::{Scope, plain};
use crate::secrets::users::{self, Users};
use crate::secrets::{CLUSTER_SECRET_KEY, Certificates, Contents, Entries, Secrets, USERS_KEY};

/// One of the operator's Secrets, which is missing, holds something else than it should, or has lost its metadata.
pub struct Unwritten {
    pub stored: Option<Secret>,
    pub entries: Entries,
    /// It holds a password that has just been generated.
    pub is_invented: bool,
}

/// What the operator's own Secrets held when they were last read, so that a deleted one is made again as it was.
pub type Remembered = BTreeMap<Shared, Entries>;

/// Reads the operator's own Secrets, and collects those that must be written.
pub struct OwnSecrets<'a> {
    pub scope: &'a Scope<'a>,
    pub remembered: &'a mut Remembered,
    pub unwritten: BTreeMap<Shared, Unwritten>,
}

impl OwnSecrets<'_> {
    /// The Secret if it exists, and what it holds or last held.
    pub async fn read(&mut self, object: Shared) -> Result<(Option<Secret>, Entries)> {
        let stored = read_own(self.scope, object).await?;
        self.remembered.extend(stored.as_ref().map(|secret| (object, entries_of(secret))));
        Ok((stored, self.remembered.get(&object).cloned().unwrap_or_default()))
    }

    pub fn want(&mut self, object: Shared, stored: Option<Secret>, entries: Entries) {
        let is_as_wanted = |secret: &Secret| {
            entries_of(secret) == entries && self.scope.owns(&secret.metadata) && self.scope.labels(&secret.metadata)
        };
        if !stored.as_ref().is_some_and(is_as_wanted) {
            self.unwritten.insert(object, Unwritten { stored, entries, is_invented: false });
        }
    }
}

/// What is bad in the spec or its Secrets is reported, and what it would have replaced stays, so that healing goes on.
pub async fn provide(own: &mut OwnSecrets<'_>) -> Result<(Secrets, Option<Cause>)> {
    let scope = own.scope;
    let (stored, entries) = own.read(Shared::NodeSecrets).await?;
    let mut sources = Sources { scope, found: BTreeMap::new(), trouble: None };

    let cluster_secret = entries.get(CLUSTER_SECRET_KEY).and_then(|bytes| Password::new(bytes));
    let users =
        users::parse(entries.get(USERS_KEY).map(|file| String::from_utf8_lossy(file)).unwrap_or_default().lines());
    let (certificates, wanted_certificates) = sources.certificates(Certificates::read(&entries).ok()).await?.unzip();
    let mounted = Contents { cluster_secret: cluster_secret.map_or_else(generate, Ok)?, users, certificates };
    let wanted =
        Contents { users: sources.users(&mounted.users).await, certificates: wanted_certificates, ..mounted.clone() };
    own.want(Shared::NodeSecrets, stored, mounted.entries());
    Ok((Secrets { mounted, wanted }, sources.trouble))
}

pub async fn read(scope: &Scope<'_>, name: &str) -> Result<Option<Secret>> {
    let secret = scope.api::<Secret>().get_opt(name).await.map_err(plain)?;
    secret.as_ref().map(|secret| scope.check_not_left_over("Secret", &secret.metadata)).transpose()?;
    Ok(secret)
}

pub async fn read_own(scope: &Scope<'_>, object: Shared) -> Result<Option<Secret>> {
    let name = scope.objects.name_of(object);
    let secret = read(scope, &name).await.with_context(|| format!("Secret {name}"))?;
    secret.as_ref().map(|secret| scope.check_ours("Secret", &secret.metadata)).transpose()?;
    Ok(secret)
}

pub fn entries_of(secret: &Secret) -> Entries {
    secret.data.iter().flatten().map(|(key, bytes)| (key.clone(), bytes.0.clone())).collect()
}

/// The user's Secrets, each read once.
struct Sources<'a> {
    scope: &'a Scope<'a>,
    found: BTreeMap<String, Entries>,
    trouble: Option<Cause>,
}

impl Sources<'_> {
    async fn entries(&mut self, name: &str) -> Result<&Entries> {
        if !self.found.contains_key(name) {
            let secret = read(self.scope, name).await?.context("it does not exist")?;
            self.found.insert(name.into(), entries_of(&secret));
        }
        Ok(&self.found[name])
    }

    fn report(&mut self, reason: &'static str, error: anyhow::Error) {
        self.trouble.get_or_insert_with(|| Cause::new(reason, format!("{error:#}")));
    }

    /// Those to mount now, and those that are wanted.
    async fn certificates(&mut self, mounted: Option<Certificates>) -> Result<Option<(Certificates, Certificates)>> {
        let Some(name) = self.scope.cluster.spec.tls.as_ref().map(|tls| &tls.secret_name) else { return Ok(None) };
        let wanted = self.entries(name).await.and_then(Certificates::checked);
        match (wanted.with_context(|| format!("spec.tls: Secret {name}")), mounted) {
            (Ok(wanted), mounted) => Ok(Some((mounted.unwrap_or_else(|| wanted.clone()), wanted))),
            (Err(error), Some(mounted)) => {
                self.report("InvalidSecret", error);
                Ok(Some((mounted.clone(), mounted)))
            }
            (Err(error), None) => Err(error),
        }
    }

    async fn users(&mut self, mounted: &Users) -> Users {
        let mut wanted = Users::new();
        for user in &self.scope.cluster.spec.users {
            let (before, about) = (mounted.get(&user.name), format!("spec.users: {}", user.name));
            let passwords = self.password_rules(user).await.unwrap_or_else(|error| {
                self.report("InvalidSecret", error.context(about.clone()));
                before.map(|line| users::password_rules_in(line)).unwrap_or_default()
            });
            let line = users::line(user, passwords).map_err(|error| self.report("InvalidUser", error.context(about)));
            wanted.extend(line.ok().or(before.cloned()).map(|line| (user.name.clone(), line)));
        }
        wanted
    }

    async fn password_rules(&mut self, user: &User) -> Result<Vec<Vec<u8>>> {
        let mut rules = Vec::new();
        for SecretKey { name, key } in &user.password_secrets {
            let password = self.entries(name).await.and_then(|entries| {
                let password = entries.get(key).and_then(|bytes| Password::new(bytes));
                password.ok_or_else(|| anyhow!("the key `{key}` is missing or empty"))
            });
            rules.push(users::password_rule(&password.with_context(|| format!("Secret {name}"))?));
        }
        Ok(rules)
    }
}
