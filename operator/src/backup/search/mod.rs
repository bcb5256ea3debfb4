//! Finds a resource's newest backup in the bucket, when its status is gone with its namespace.
//!
//! The resource that is applied again has a new UID, and so a new folder. Its predecessors' folders have its name, but
//! so do those of resources in other namespaces that share the bucket and the prefix. The manifests tell them apart: a
//! folder is a predecessor's if they name this namespace and this cluster.
//!
//! Version 0.1.0 recorded no namespace. A folder with only such manifests is taken if nothing suggests another owner:
//! it is the only folder of that name with backups of that cluster, and no resource of another namespace writes to it.
//! For example, with `nightly` in both `staging` and `production` there are two folders, and the search refuses to
//! guess. It cannot notice that the only folder is of a resource in another namespace that has since been deleted.
//!
//! Whatever cannot be read is an error and never "no backup", because a caller may start an empty cluster on that answer.

#[cfg(test)]
mod tests;

use anyhow::{Context, Result, bail, ensure};
use kube::ResourceExt;

use super::layout::{self, Files};
use crate::api::RedisClusterBackup;
use crate::bucket::manifest::{self, Manifest};
use crate::bucket::{Storage, brief};

/// The most folders of one name that are read.
const MAX_FOLDERS: usize = 100;
/// The most backups that an error lists.
const MAX_LISTED: usize = 5;
/// An RDB file that is longer than this is taken to have keys, without being read.
const MAX_EMPTY_FILE: u64 = 64 << 10;
/// The opcodes that come before the first key of an RDB file: select database 0, and give its size.
const FIRST_KEY_MARK: [u8; 3] = [0xfe, 0, 0xfb];

/// The fields are in the order of preference, so the greatest is the one to restore.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    has_keys: bool,
    is_whole: bool,
    started_at: String,
    path: String,
}

/// What a folder's manifests say about it.
enum Folder {
    /// It has no backup, or those of another cluster.
    Unrelated,
    OfOtherNamespace,
    Ours(Candidate),
    /// No manifest names a namespace.
    Unattributed(Candidate),
}

/// The path of the newest backup with keys that this resource or a predecessor took, or else of their newest backup.
///
/// `namesakes` gives the resources of this name in all namespaces. It is awaited only for a folder of version 0.1.0.
pub async fn newest(
    storage: &Storage,
    resource: &RedisClusterBackup,
    namesakes: impl Future<Output = Result<Vec<RedisClusterBackup>>>,
) -> Result<Option<String>> {
    let folders = layout::folders_of_same_name(storage, resource).await.context("cannot list the bucket")?;
    ensure!(folders.len() <= MAX_FOLDERS, "more than {MAX_FOLDERS} folders have its name: set restore.path");
    let mut best = None;
    let mut unattributed = Vec::new();
    let mut related_folders = 0;
    for folder in folders {
        match survey(storage, resource, &folder).await? {
            Folder::Unrelated => continue,
            Folder::OfOtherNamespace => {}
            Folder::Ours(candidate) => best = best.max(Some(candidate)),
            Folder::Unattributed(candidate) => unattributed.push((folder, candidate)),
        }
        related_folders += 1;
    }
    if let Some(ours) = &best {
        unattributed.retain(|(_, other)| other.has_keys && !ours.has_keys);
    }
    if !unattributed.is_empty() {
        let namesakes = namesakes.await.with_context(|| ask_to_choose(&unattributed))?;
        unattributed.retain(|(folder, _)| namesakes.iter().all(|other| layout::own_folder(other) != *folder));
    }
    if !unattributed.is_empty() {
        ensure!(related_folders == 1, ask_to_choose(&unattributed));
        best = unattributed.pop().map(|(_, candidate)| candidate);
    }
    match best {
        Some(Candidate { is_whole: false, path, .. }) => bail!("files of the backup {path} are missing or cut short"),
        best => Ok(best.map(|candidate| candidate.path)),
    }
}

fn ask_to_choose(unattributed: &[(String, Candidate)]) -> String {
    let mut candidates = Vec::from_iter(unattributed.iter().map(|(_, candidate)| candidate));
    candidates.sort();
    let paths = Vec::from_iter(candidates.iter().rev().take(MAX_LISTED).map(|candidate| candidate.path.as_str()));
    format!(
        "backups of version 0.1.0 name no namespace, and these may be another's, so set restore.path to the right one \
         ({})",
        paths.join(", ")
    )
}

/// Reads the manifests from the newest back to the first whole backup with keys.
async fn survey(storage: &Storage, resource: &RedisClusterBackup, folder: &str) -> Result<Folder> {
    let attempts = layout::attempts(storage, folder).await.with_context(|| format!("cannot list {folder}"))?;
    let mut is_ours = folder == layout::own_folder(resource);
    let mut best: Option<Candidate> = None;
    for (path, files) in attempts.into_iter().rev().filter(|(_, files)| files.contains_key(manifest::FILE)) {
        let unreadable = || format!("cannot read the backup {path}");
        let manifest = storage.manifest(&path).await.with_context(unreadable)?;
        if manifest.cluster != resource.spec.cluster_name {
            return Ok(Folder::Unrelated);
        }
        if manifest.namespace.is_some() {
            if manifest.namespace != resource.namespace() {
                return Ok(Folder::OfOtherNamespace);
            }
            is_ours = true;
        }
        let is_whole = layout::is_whole(&manifest.summary(&path), &files);
        let has_keys = has_keys(storage, &path, &manifest, &files).await.with_context(unreadable)?;
        best = best.max(Some(Candidate { has_keys, is_whole, started_at: manifest.started_at, path }));
        if has_keys && is_whole {
            break;
        }
    }
    Ok(match best {
        None => Folder::Unrelated,
        Some(candidate) if is_ours => Folder::Ours(candidate),
        Some(candidate) => Folder::Unattributed(candidate),
    })
}

/// A manifest of version 0.1.0 does not say, so its files are looked at. One that is missing may have had keys.
async fn has_keys(storage: &Storage, path: &str, manifest: &Manifest, files: &Files) -> Result<bool> {
    if manifest.cluster_id.is_some() {
        return Ok(!manifest.empty);
    }
    for shard in &manifest.shards {
        if shard.bytes > MAX_EMPTY_FILE || files.get(&shard.file) != Some(&shard.bytes) {
            return Ok(true);
        }
        let file = storage.get(&format!("{path}/{}", shard.file)).await?;
        ensure!(file.meta.size == shard.bytes, "{} has changed", shard.file);
        if file.bytes().await.map_err(brief)?.windows(FIRST_KEY_MARK.len()).any(|bytes| bytes == FIRST_KEY_MARK) {
            return Ok(true);
        }
    }
    Ok(false)
}
