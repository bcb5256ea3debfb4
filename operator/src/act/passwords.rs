//! The password that the nodes should have, and the earlier ones that some may still have.

use anyhow::{Context, Result, anyhow, ensure};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;

use crate::api::Cause;
use crate::connection::{Password, Passwords};
use crate::objects::MANAGER;
use crate::scope::{Scope, plain};
use crate::secrets::Entries;

/// How many passwords are remembered, the present one included.
const REMEMBERED: usize = 4;
const GENERATED_BYTES: usize = 24;

/// A password is remembered before any node is given it, so that changing the Secret never locks the operator out.
/// While the Secret is missing or bad, the last password stays in force so that healing goes on, and the cause is
/// given.
pub async fn provide(scope: &Scope<'_>) -> Result<(Passwords, Option<Cause>)> {
    let name = scope.objects.history_name();
    let history = read(scope, &name).await.with_context(|| format!("Secret {name}"))?;
    history.as_ref().map(|secret| scope.check_ours(secret)).transpose()?;
    let values = history.iter().flat_map(|secret| secret.data.iter().flatten());
    let known: Vec<_> = values.filter_map(|(_, bytes)| Password::verbatim(&bytes.0)).collect();

    let source = scope.objects.password_secret().name;
    let (current, trouble) =
        match (wanted(scope, known.first()).await.with_context(|| format!("Secret {source}")), known.first()) {
            (Err(error), Some(last)) => (last.clone(), Some(Cause::new("InvalidSecret", format!("{error:#}")))),
            (wanted, _) => (wanted?, None),
        };
    let former = known.iter().filter(|&password| *password != current).take(REMEMBERED - 1).cloned().collect();
    let passwords = Passwords { current, former, tls: None };
    if !passwords.all().eq(&known) && !scope.cluster.spec.paused {
        let entries = passwords.all().enumerate().map(|(age, password)| (age.to_string(), password.expose().into()));
        write(scope, &name, history, entries.collect()).await.with_context(|| format!("Secret {name}"))?;
    }
    Ok((passwords, trouble))
}

/// A Secret that is already there is used as it is, whoever made it. Ours is made again if it was deleted.
async fn wanted(scope: &Scope<'_>, last: Option<&Password>) -> Result<Password> {
    let source = scope.objects.password_secret();
    if let Some(secret) = read(scope, &source.name).await? {
        let password = secret.data.and_then(|data| Password::new(&data.get(&source.key)?.0));
        return password.with_context(|| format!("the key `{}` is missing or empty", source.key));
    }
    ensure!(scope.cluster.spec.password_secret.is_none() && !scope.cluster.spec.paused, "it does not exist");
    let password = last.cloned().map_or_else(generate, Ok)?;
    write(scope, &source.name, None, [(source.key, password.expose().into())].into()).await?;
    Ok(password)
}

pub fn generate() -> Result<Password> {
    let mut entropy = [0u8; GENERATED_BYTES];
    getrandom::fill(&mut entropy).map_err(|error| anyhow!("no random bytes: {error}"))?;
    let text: String = entropy.iter().map(|byte| format!("{byte:02x}")).collect();
    Password::new(text.as_bytes()).context("the password is empty")
}

pub async fn read(scope: &Scope<'_>, name: &str) -> Result<Option<Secret>> {
    let secret = scope.api::<Secret>().get_opt(name).await.map_err(plain)?;
    secret.as_ref().map(|secret| scope.check_not_left_over(secret)).transpose()?;
    Ok(secret)
}

/// It fails, rather than overwrite what has appeared since `old` was read.
pub async fn write(scope: &Scope<'_>, name: &str, old: Option<Secret>, entries: Entries) -> Result<()> {
    let data = Some(entries.into_iter().map(|(key, bytes)| (key, ByteString(bytes))).collect());
    let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
    let written = match old {
        Some(old) => scope.api().replace(name, &params, &Secret { data, ..old }).await,
        None => {
            let metadata = serde_json::from_value(scope.objects.metadata(name))?;
            scope.api().create(&params, &Secret { metadata, data, ..Secret::default() }).await
        }
    };
    written.map(drop).map_err(plain)
}
