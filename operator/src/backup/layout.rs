//! Where backups are in a bucket: `PREFIX/NAME-UID/TIME/`, with the first eight digits of the resource's UID.

use std::collections::BTreeMap;

use anyhow::Result;
use chrono::NaiveDateTime;
use kube::ResourceExt;

use crate::api::{RedisClusterBackup, StoredBackup};
use crate::bucket::Storage;

/// How a backup's folder is named after its start, so that the names sort by time.
const FOLDER_NAME: &str = "%Y%m%dT%H%M%SZ";
const UID_DIGITS: usize = 8;

/// The name and size of each file in one backup's folder.
pub type Files = BTreeMap<String, u64>;

/// The folder that a resource writes to. With the UID in it, two resources of one name never share one.
pub fn own_folder(resource: &RedisClusterBackup) -> String {
    let uid: String = resource.uid().unwrap_or_default().chars().take(UID_DIGITS).collect();
    under_prefix(resource, &format!("{}-{uid}", resource.name_any()))
}

/// The folders of all resources that have had this one's name and prefix, in any namespace.
pub async fn folders_of_same_name(storage: &Storage, resource: &RedisClusterBackup) -> Result<Vec<String>> {
    let name = resource.name_any();
    let is_uid = |digits: &str| digits.len() == UID_DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    let mut folders =
        storage.folders(resource.spec.prefix.as_deref().unwrap_or_default().trim_end_matches('/')).await?;
    folders.retain(|folder| folder.rsplit_once('-').is_some_and(|(owner, uid)| owner == name && is_uid(uid)));
    Ok(folders.iter().map(|folder| under_prefix(resource, folder)).collect())
}

fn under_prefix(resource: &RedisClusterBackup, folder: &str) -> String {
    match &resource.spec.prefix {
        Some(prefix) => format!("{}/{folder}", prefix.trim_end_matches('/')),
        None => folder.into(),
    }
}

/// The folders that are named as backups are, by their paths. Nothing else under `folder` is the operator's.
pub async fn attempts(storage: &Storage, folder: &str) -> Result<BTreeMap<String, Files>> {
    let mut attempts = BTreeMap::<String, Files>::new();
    for (path, size) in storage.list(folder).await? {
        if let [time, file] = path.split('/').collect::<Vec<_>>()[..]
            && NaiveDateTime::parse_from_str(time, FOLDER_NAME).is_ok()
        {
            attempts.entry(format!("{folder}/{time}")).or_default().insert(file.into(), size);
        }
    }
    Ok(attempts)
}

/// Whether the RDB files have as many bytes as the manifest says.
pub fn is_whole(backup: &StoredBackup, files: &Files) -> bool {
    let stored_bytes: u64 = files.iter().filter(|(name, _)| name.ends_with(".rdb")).map(|(_, size)| size).sum();
    i64::try_from(stored_bytes) == Ok(backup.bytes)
}
