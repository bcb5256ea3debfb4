//! Writing the operator's own Secrets.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::PostParams;

use super::kubernetes::nudge_pods;
use crate::objects::{MANAGER, Shared};
use crate::observe::secrets::{Unwritten, entries_of, read_own};
use crate::scope::{Scope, plain};
use crate::secrets::{Entries, Secrets, USERS_KEY, users};

pub async fn save_users(scope: &Scope<'_>, secrets: &Secrets, names: &BTreeSet<String>) -> Result<()> {
    let mut saved = secrets.mounted.users.clone();
    saved.retain(|name, _| !names.contains(name));
    saved.extend(secrets.wanted.users.clone().into_iter().filter(|(name, _)| names.contains(name)));
    update(scope, [(USERS_KEY.into(), users::file(&saved))].into()).await
}

pub async fn advance_certificates(scope: &Scope<'_>, secrets: &Secrets) -> Result<()> {
    update(scope, secrets.next_certificates().context("there are no newer certificates")?.entries()).await
}

async fn update(scope: &Scope<'_>, changes: Entries) -> Result<()> {
    let stored = read_own(scope, Shared::NodeSecrets).await?.context("the nodes' Secret has gone")?;
    let version = stored.metadata.resource_version.clone().unwrap_or_default();
    let mut entries = entries_of(&stored);
    entries.extend(changes);
    write(scope, Shared::NodeSecrets, &Unwritten { stored: Some(stored), entries, is_invented: false }).await?;
    nudge_pods(scope, &version).await
}

/// It fails, rather than overwrite what has appeared since the Secret was read.
pub async fn write(scope: &Scope<'_>, object: Shared, secret: &Unwritten) -> Result<()> {
    let name = scope.objects.name_of(object);
    let data = Some(secret.entries.iter().map(|(key, bytes)| (key.clone(), ByteString(bytes.clone()))).collect());
    let params = PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() };
    let metadata = scope.objects.metadata(&name);
    let written = match secret.stored.clone() {
        Some(mut stored) => {
            if !scope.owns(&stored.metadata) {
                stored.owner_references_mut().extend(metadata.owner_references.into_iter().flatten());
            }
            stored.labels_mut().extend(metadata.labels.into_iter().flatten());
            scope.api().replace(&name, &params, &Secret { data, ..stored }).await
        }
        None => scope.api().create(&params, &Secret { metadata, data, ..Secret::default() }).await,
    };
    written.map(drop).map_err(plain)
}
