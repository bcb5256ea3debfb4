//! The password that the nodes should have, and the earlier ones that some may still have.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};

use super::secrets::{Unwritten, read, read_own};
use crate::api::Cause;
use crate::connection::{Password, Passwords};
use crate::objects::Shared;
use crate::scope::Scope;

/// How many passwords are remembered, the present one included.
const REMEMBERED: usize = 4;
const GENERATED_BYTES: usize = 24;

/// While the Secret is missing or bad, the last password stays in force so that healing goes on, and the cause is
/// given.
pub async fn provide(
    scope: &Scope<'_>,
    unwritten: &mut BTreeMap<Shared, Unwritten>,
) -> Result<(Passwords, Option<Cause>)> {
    let history = read_own(scope, Shared::PasswordHistory).await?;
    let values = history.iter().flat_map(|secret| secret.data.iter().flatten());
    let known: Vec<_> = values.filter_map(|(_, bytes)| Password::verbatim(&bytes.0)).collect();

    let source = scope.objects.password_secret().name;
    let (current, trouble) = match (
        wanted(scope, known.first(), unwritten).await.with_context(|| format!("Secret {source}")),
        known.first(),
    ) {
        (Err(error), Some(last)) => (last.clone(), Some(Cause::new("InvalidSecret", format!("{error:#}")))),
        (wanted, _) => (wanted?, None),
    };
    let former = known.iter().filter(|&password| *password != current).take(REMEMBERED - 1).cloned().collect();
    let passwords = Passwords { current, former, tls: None };
    if !passwords.all().eq(&known) {
        let entries = passwords.all().enumerate().map(|(age, password)| (age.to_string(), password.expose().into()));
        unwritten.insert(Shared::PasswordHistory, Unwritten { stored: history, entries: entries.collect() });
    }
    Ok((passwords, trouble))
}

/// A Secret that is already there is used as it is, whoever made it. Ours is made again if it was deleted.
async fn wanted(
    scope: &Scope<'_>,
    last: Option<&Password>,
    unwritten: &mut BTreeMap<Shared, Unwritten>,
) -> Result<Password> {
    let source = scope.objects.password_secret();
    if let Some(secret) = read(scope, &source.name).await? {
        let password = secret.data.and_then(|data| Password::new(&data.get(&source.key)?.0));
        return password.with_context(|| format!("the key `{}` is missing or empty", source.key));
    }
    ensure!(scope.cluster.spec.password_secret.is_none(), "it does not exist");
    let password = last.cloned().map_or_else(generate, Ok)?;
    let entries = [(source.key, password.expose().into())].into();
    unwritten.insert(Shared::Password, Unwritten { stored: None, entries });
    Ok(password)
}

pub fn generate() -> Result<Password> {
    let mut entropy = [0u8; GENERATED_BYTES];
    getrandom::fill(&mut entropy).map_err(|error| anyhow!("no random bytes: {error}"))?;
    let text: String = entropy.iter().map(|byte| format!("{byte:02x}")).collect();
    Password::new(text.as_bytes()).context("the password is empty")
}
