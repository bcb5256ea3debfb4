//! Which backups stay in the bucket.
//!
//! A backup makes an older one go only if it stands for the same data. A cluster that is deleted with its volumes and
//! applied again has the old name and no keys, and its scheduled backups would replace the only copies of the old data
//! within `keep` periods. So backups are counted by their cluster's id, and only those of the present cluster are ever
//! deleted. One that records no id, as those of version 0.1.0 do not, may be of any cluster, and stays.

use anyhow::Result;
use tracing::warn;

use super::layout::{Files, attempts, is_whole};
use crate::api::StoredBackup;
use crate::bucket::{Storage, manifest};

/// Deletes the files of the attempts in `folder` that wrote no manifest. Each retry would otherwise add to them.
pub async fn clear_failures(storage: &Storage, folder: &str) -> Result<()> {
    for (path, files) in attempts(storage, folder).await? {
        if !files.contains_key(manifest::FILE) {
            delete(storage, &path, &files).await?;
        }
    }
    Ok(())
}

/// Deletes the backups in `folder` that `taken` has made needless, and returns the whole ones that are left, the newest
/// first. `known` are those that the status lists, whose manifests need not be read again.
pub async fn prune(
    storage: &Storage,
    folder: &str,
    taken: &StoredBackup,
    known: &[StoredBackup],
    keep: usize,
) -> Result<Vec<StoredBackup>> {
    let mut attempts = Vec::from_iter(attempts(storage, folder).await?);
    // The new one comes first even if the clock has stepped back.
    attempts.sort_by_key(|(path, _)| *path == taken.path);
    let mut left = Vec::new();
    for (path, files) in attempts.into_iter().rev().filter(|(_, files)| files.contains_key(manifest::FILE)) {
        let Some(backup) = describe(storage, &path, known.iter().chain([taken])).await else { continue };
        if is_needless(&backup, taken, &left, keep) {
            delete(storage, &path, &files).await?;
        } else if is_whole(&backup, &files) {
            left.push(backup);
        }
    }
    Ok(left)
}

/// What [`prune`] would have left of the backups that the status lists, for a bucket that refuses to list or delete.
pub fn assume_pruned(taken: &StoredBackup, known: &[StoredBackup], keep: usize) -> Vec<StoredBackup> {
    let mut left = vec![taken.clone()];
    for backup in known {
        if !is_needless(backup, taken, &left, keep) {
            left.push(backup.clone());
        }
    }
    left
}

/// Whether it is of the same cluster as `taken`, and enough newer backups of that cluster are whole.
///
/// A cluster can also lose all its keys and keep its id, as a cache does when all its pods go. So the newest backup
/// that has keys stays until a newer one has keys too.
fn is_needless(backup: &StoredBackup, taken: &StoredBackup, newer: &[StoredBackup], keep: usize) -> bool {
    if backup.cluster_id.is_none() || backup.cluster_id != taken.cluster_id {
        return false;
    }
    let newer: Vec<_> = newer.iter().filter(|other| other.cluster_id == backup.cluster_id).collect();
    newer.len() >= keep && (backup.empty || newer.iter().any(|other| !other.empty))
}

/// Nothing if the manifest cannot be read, as when a later version wrote it. Such a folder is left alone.
async fn describe(
    storage: &Storage,
    path: &str,
    mut known: impl Iterator<Item = &StoredBackup>,
) -> Option<StoredBackup> {
    if let Some(backup) = known.find(|backup| backup.path == path && backup.cluster_id.is_some()) {
        return Some(backup.clone());
    }
    let manifest = storage.manifest(path).await.inspect_err(|error| warn!("cannot read the backup {path}: {error:#}"));
    Some(manifest.ok()?.summary(path))
}

/// The manifest goes first, so that a deletion that is cut short leaves nothing that looks like a backup.
async fn delete(storage: &Storage, path: &str, files: &Files) -> Result<()> {
    let (manifests, others): (Vec<_>, Vec<_>) = files.keys().partition(|name| *name == manifest::FILE);
    for name in manifests.into_iter().chain(others) {
        storage.delete(&format!("{path}/{name}")).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::RedisClusterBackupStatus;
    use crate::bucket::manifest::Manifest;

    const SAMPLE: &str = include_str!("../bucket/samples/manifest-0.1.0.json");

    fn path(day: u8) -> String {
        format!("nightly/202701{day:02}T030000Z")
    }

    /// Stores a backup of that day. With no cluster id it is as version 0.1.0 wrote it.
    async fn store(storage: &Storage, day: u8, cluster_id: Option<&str>, empty: bool) -> StoredBackup {
        let sample = Manifest::parse(SAMPLE.as_bytes()).unwrap();
        let manifest = Manifest { cluster_id: cluster_id.map(String::from), empty, ..sample };
        let text = serde_json::to_string_pretty(&manifest).unwrap();
        for (name, content) in [("demo-0-0.rdb", "first"), ("demo-1-1.rdb", "second"), (manifest::FILE, &text)] {
            storage.put(&format!("{}/{name}", path(day)), content.into()).await.unwrap();
        }
        manifest.summary(&path(day))
    }

    /// Prunes with a status that lists nothing, and returns the days of the whole backups that are left.
    async fn days_left(storage: &Storage, taken: StoredBackup, keep: usize) -> Vec<u8> {
        let left = prune(storage, "nightly", &taken, &[], keep).await.unwrap();
        left.iter().map(|backup| (1..=31).find(|&day| path(day) == backup.path).unwrap()).collect()
    }

    async fn file_count(storage: &Storage) -> usize {
        storage.list("nightly").await.unwrap().len()
    }

    #[tokio::test]
    async fn only_the_present_clusters_backups_are_counted_and_deleted() {
        let storage = &Storage::in_memory();
        for (day, id) in (1..).zip([None, None, Some("earlier"), Some("earlier"), Some("present"), Some("present")]) {
            store(storage, day, id, false).await;
        }
        assert_eq!(days_left(storage, store(storage, 7, Some("present"), false).await, 2).await, [7, 6, 4, 3, 2, 1]);
        assert_eq!(file_count(storage).await, 6 * 3);
    }

    #[tokio::test]
    async fn empty_backups_neither_push_out_nor_hide_the_last_one_with_keys() {
        let storage = &Storage::in_memory();
        for (day, empty) in (1..).zip([false, false, true]) {
            store(storage, day, Some("present"), empty).await;
        }
        let taken = store(storage, 4, Some("present"), true).await;
        let backups = prune(storage, "nightly", &taken, &[], 1).await.unwrap();
        assert_eq!(Vec::from_iter(backups.iter().map(|it| it.path.clone())), [path(4), path(2)]);
        assert_eq!(RedisClusterBackupStatus { backups, ..Default::default() }.newest_with_keys(), Some(path(2)));
        assert_eq!(days_left(storage, store(storage, 5, Some("present"), false).await, 1).await, [5]);
    }

    #[tokio::test]
    async fn the_status_lists_an_earlier_clusters_backup_though_the_bucket_cannot_be_pruned() {
        let storage = &Storage::in_memory();
        let known = [store(storage, 2, Some("present"), true).await, store(storage, 1, Some("earlier"), false).await];
        let taken = store(storage, 3, Some("present"), true).await;
        assert_eq!(assume_pruned(&taken, &known, 1), [taken, known[1].clone()]);
    }

    #[tokio::test]
    async fn a_backup_that_lacks_a_file_makes_no_whole_one_go() {
        let storage = &Storage::in_memory();
        store(storage, 1, Some("present"), false).await;
        let taken = store(storage, 2, Some("present"), false).await;
        storage.delete(&format!("{}/demo-0-0.rdb", taken.path)).await.unwrap();
        assert_eq!(days_left(storage, taken, 1).await, [1]);
    }

    #[tokio::test]
    async fn the_new_backup_stays_though_the_clock_has_stepped_back() {
        let storage = &Storage::in_memory();
        store(storage, 9, Some("present"), false).await;
        assert_eq!(days_left(storage, store(storage, 2, Some("present"), false).await, 1).await, [2]);
    }

    #[tokio::test]
    async fn a_failed_attempt_is_cleared_and_what_is_not_understood_stays() {
        let storage = &Storage::in_memory();
        let later_version = format!("{}/{}", path(1), manifest::FILE);
        for file in [&later_version, "nightly/notes.txt", "nightly/mine/a.rdb", &format!("{}/demo-0-0.rdb", path(2))] {
            storage.put(file, r#"{"version": 2}"#.into()).await.unwrap();
        }
        clear_failures(storage, "nightly").await.unwrap();
        assert_eq!(file_count(storage).await, 3);
        assert_eq!(days_left(storage, store(storage, 3, Some("present"), false).await, 1).await, [3]);
        assert_eq!(file_count(storage).await, 3 + 3);
    }
}
