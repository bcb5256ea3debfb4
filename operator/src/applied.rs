//! Applying objects, and knowing whether one needs applying again.
//!
//! A live object cannot simply be compared with what the operator wants. The API server fills in defaults and rewrites
//! quantities, and an admission webhook may change anything: one that pins image digests would make the operator apply
//! for ever. So the live object is compared with the API server's *answer* to the last apply. A webhook's change is in
//! that answer, and a later edit by hand is not.
//!
//! The answers are only a cache. Where there is none, as after a restart, or where somebody has changed the object, a
//! dry run shows what an apply would give. So an annotation that another controller adds causes no write either.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use kube::ResourceExt;
use kube::api::{DynamicObject, Patch, PatchParams};
use serde_json::json;
use tokio::time::{Instant, timeout};

use crate::objects::{MANAGER, Manifest, digest};
use crate::scope::{Scope, plain};

/// A webhook that hangs must not hold up healing.
const DRY_RUN_TIMEOUT: Duration = Duration::from_secs(2);
/// An object that has not been looked at for this long has been deleted.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// By the UID of each object: a digest of what was applied with the answer to it, and when that was last needed.
#[derive(Default)]
pub(crate) struct Answers(Mutex<HashMap<Option<String>, (String, Instant)>>);

impl Answers {
    fn entries(&self) -> MutexGuard<'_, HashMap<Option<String>, (String, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn remember(&self, wanted: &Manifest, answer: &DynamicObject) {
        let mut entries = self.entries();
        entries.retain(|_, (_, needed_at)| needed_at.elapsed() < FORGOTTEN_AFTER);
        entries.insert(answer.uid(), (fingerprint(wanted, answer), Instant::now()));
    }

    fn has(&self, wanted: &Manifest, live: &DynamicObject) -> bool {
        let mut entries = self.entries();
        let Some((known, needed_at)) = entries.get_mut(&live.uid()) else { return false };
        *needed_at = Instant::now();
        *known == fingerprint(wanted, live)
    }
}

/// It covers all that an apply can change, and so neither the status nor the resource version.
fn fingerprint(wanted: &Manifest, object: &DynamicObject) -> String {
    let (spec, data) = (&object.data["spec"], &object.data["data"]);
    let metadata = json!([object.labels(), object.annotations(), object.owner_references()]);
    digest(&json!([wanted.applied_digest(), metadata, spec, data]))
}

/// Whether applying would change nothing.
pub(crate) async fn is_current(scope: &Scope<'_>, wanted: &Manifest, live: &DynamicObject) -> bool {
    if scope.answers.has(wanted, live) {
        return true;
    } else if !wanted.was_applied_to(live) {
        return false;
    }
    let params = PatchParams::apply(MANAGER).force().dry_run();
    // If the dry run fails, so would an apply. The object is at least the one that this spec led to.
    let Ok(Ok(answer)) = timeout(DRY_RUN_TIMEOUT, send(scope, wanted, Some(live), &params)).await else { return true };
    let is_current = fingerprint(wanted, &answer) == fingerprint(wanted, live);
    if is_current {
        scope.answers.remember(wanted, live);
    }
    is_current
}

/// Applies an object, unless that would change nothing or the name is someone else's.
pub(crate) async fn apply(scope: &Scope<'_>, wanted: &Manifest) -> Result<()> {
    let label = || format!("{} {}", wanted.kind.kind, wanted.name);
    let live = scope.any_api(&wanted.kind).get_opt(&wanted.name).await.map_err(plain).with_context(label)?;
    if let Some(live) = &live {
        scope.check_ours(&wanted.kind.kind, &live.metadata)?;
        if scope.answers.has(wanted, live) {
            return Ok(());
        }
    }
    let params = PatchParams::apply(MANAGER).force();
    let answer = send(scope, wanted, live.as_ref(), &params).await.with_context(label)?;
    scope.answers.remember(wanted, &answer);
    Ok(())
}

async fn send(
    scope: &Scope<'_>,
    wanted: &Manifest,
    live: Option<&DynamicObject>,
    params: &PatchParams,
) -> Result<DynamicObject> {
    let patch = Patch::Apply(wanted.patch_for(live));
    scope.any_api(&wanted.kind).patch(&wanted.name, params, &patch).await.map_err(plain)
}
