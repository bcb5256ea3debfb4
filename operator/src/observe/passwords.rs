//! The password that the nodes should have, and the earlier ones that some may still have.

use anyhow::{Context, Result, anyhow, ensure};

use super::secrets::{OwnSecrets, Unwritten, entries_of, read};
use crate::api::Cause;
use crate::connection::{Password, Passwords};
use crate::objects::Shared;
use crate::scope::is_our_work;

/// How many passwords are remembered, the present one included.
const REMEMBERED: usize = 4;
const GENERATED_BYTES: usize = 24;

/// While the Secret is missing or bad, the last password stays in force so that healing goes on, and the cause is
/// given.
pub async fn provide(own: &mut OwnSecrets<'_>) -> Result<(Passwords, Option<Cause>)> {
    let (history, entries) = own.read(Shared::PasswordHistory).await?;
    let known: Vec<_> = entries.values().filter_map(|bytes| Password::verbatim(bytes)).collect();

    let source = own.scope.objects.password_secret().name;
    let wanted = wanted(own, known.first()).await.with_context(|| format!("Secret {source}"));
    let (current, trouble) = match (wanted, known.first()) {
        (Err(error), Some(last)) => (last.clone(), Some(Cause::new("InvalidSecret", format!("{error:#}")))),
        (wanted, _) => (wanted?, None),
    };
    let former = known.iter().filter(|&password| *password != current).take(REMEMBERED - 1).cloned().collect();
    let passwords = Passwords { current, former, tls: None };
    let entries = passwords.all().enumerate().map(|(age, password)| (age.to_string(), password.expose().into()));
    own.want(Shared::PasswordHistory, history, entries.collect());
    Ok((passwords, trouble))
}

/// A Secret that is already there is used as it is, whoever made it. Ours is made again if it was deleted.
async fn wanted(own: &mut OwnSecrets<'_>, last: Option<&Password>) -> Result<Password> {
    let source = own.scope.objects.password_secret();
    if let Some(secret) = read(own.scope, &source.name).await? {
        let entries = entries_of(&secret);
        let password = entries.get(&source.key).and_then(|bytes| Password::new(bytes));
        if own.scope.cluster.spec.password_secret.is_none() && is_our_work(&secret.metadata) {
            own.want(Shared::Password, Some(secret), entries);
        }
        return password.with_context(|| format!("the key `{}` is missing or empty", source.key));
    }
    ensure!(own.scope.cluster.spec.password_secret.is_none(), "it does not exist");
    let password = last.cloned().map_or_else(generate, Ok)?;
    let entries = [(source.key, password.expose().into())].into();
    own.unwritten.insert(Shared::Password, Unwritten { stored: None, entries, is_invented: last.is_none() });
    Ok(password)
}

pub fn generate() -> Result<Password> {
    let mut entropy = [0u8; GENERATED_BYTES];
    getrandom::fill(&mut entropy).map_err(|error| anyhow!("no random bytes: {error}"))?;
    let text: String = entropy.iter().map(|byte| format!("{byte:02x}")).collect();
    Password::new(text.as_bytes()).context("the password is empty")
}
