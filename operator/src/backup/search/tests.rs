use anyhow::anyhow;
use serde_json::json;

use super::*;
use crate::backup::retention;

/// What a node of version 0.1.0 answers to SYNC.
const EMPTY: &[u8] = include_bytes!("../../bucket/samples/empty-0.1.0.rdb");
const ONE_KEY: &[u8] = include_bytes!("../../bucket/samples/one-key-0.1.0.rdb");

/// The resource `nightly`, which backs `demo` up under `redis/`.
fn resource(namespace: &str, uid: &str) -> RedisClusterBackup {
    let metadata = json!({"name": "nightly", "namespace": namespace, "uid": format!("{uid}-1111-2222")});
    serde_json::from_value(json!({"metadata": metadata, "spec": {"clusterName": "demo", "prefix": "redis/"}})).unwrap()
}

/// Stores a backup of `demo`, and returns its path. With no namespace, it is as version 0.1.0 wrote it.
async fn store(storage: &Storage, folder: &str, day: u8, namespace: Option<&str>, file: &[u8]) -> String {
    let path = format!("{folder}/202701{day:02}T030000Z");
    let shard = json!({"file": "a.rdb", "slots": "0-16383", "pod": "demo-0-1", "bytes": file.len(), "sha256": ""});
    let started_at = format!("2027-01-{day:02}T03:00:00Z");
    let mut manifest = json!({"version": 1, "cluster": "demo", "startedAt": started_at, "shards": [shard]});
    if let Some(namespace) = namespace {
        manifest["namespace"] = namespace.into();
        manifest["clusterId"] = folder.into();
        manifest["empty"] = (file == EMPTY).into();
    }
    storage.put(&format!("{path}/a.rdb"), file.into()).await.unwrap();
    storage.put(&format!("{path}/{}", manifest::FILE), manifest.to_string().into()).await.unwrap();
    path
}

/// Searches for the resource of `shop` that has just been applied again.
async fn search(storage: &Storage, others: &[RedisClusterBackup]) -> Result<Option<String>, String> {
    let found = newest(storage, &resource("shop", "ffffffff"), async { Ok(others.to_vec()) }).await;
    found.map_err(|error| format!("{error:#}"))
}

#[tokio::test]
async fn the_newest_backup_with_keys_of_any_predecessor_is_found() {
    let storage = &Storage::in_memory();
    store(storage, "redis/nightly-cccccccc", 1, Some("shop"), ONE_KEY).await;
    store(storage, "redis/nightly-aaaaaaaa", 2, Some("shop"), ONE_KEY).await;
    let wanted = store(storage, "redis/nightly-aaaaaaaa", 3, Some("shop"), ONE_KEY).await;
    store(storage, "redis/nightly-aaaaaaaa", 4, Some("shop"), EMPTY).await;
    store(storage, "redis/nightly-ffffffff", 5, Some("shop"), EMPTY).await;
    storage.put("redis/nightly-aaaaaaaa/20270106T030000Z/a.rdb", ONE_KEY.into()).await.unwrap();
    assert_eq!(search(storage, &[]).await, Ok(Some(wanted)));
}

#[tokio::test]
async fn with_only_empty_backups_the_newest_is_found() {
    let storage = &Storage::in_memory();
    store(storage, "redis/nightly-bbbbbbbb", 1, Some("shop"), EMPTY).await;
    let wanted = store(storage, "redis/nightly-aaaaaaaa", 2, Some("shop"), EMPTY).await;
    assert_eq!(search(storage, &[]).await, Ok(Some(wanted)));
}

#[tokio::test]
async fn backups_of_other_namespaces_resources_prefixes_and_clusters_are_passed_over() {
    let storage = &Storage::in_memory();
    store(storage, "redis/nightly-aaaaaaaa", 1, None, ONE_KEY).await;
    store(storage, "redis/nightly-aaaaaaaa", 2, Some("staging"), EMPTY).await;
    for folder in ["redis/nightly-2-aaaaaaaa", "redis/nightly-aaaaaaaa-bbbbbbbb", "redis/nightly-archived"] {
        store(storage, folder, 3, Some("shop"), ONE_KEY).await;
    }
    for folder in ["nightly-aaaaaaaa", "redis2/nightly-aaaaaaaa", "redis/nightly-cccccccc/nightly-aaaaaaaa"] {
        store(storage, folder, 3, Some("shop"), ONE_KEY).await;
    }
    assert_eq!(search(storage, &[]).await, Ok(None));

    let mut of_other_cluster = resource("staging", "ffffffff");
    of_other_cluster.spec.cluster_name = "sessions".into();
    assert_eq!(newest(storage, &of_other_cluster, async { Ok(Vec::new()) }).await.unwrap(), None);
}

#[tokio::test]
async fn the_only_folder_of_version_0_1_0_is_taken_and_its_empty_backups_are_passed_over() {
    let storage = &Storage::in_memory();
    store(storage, "redis/nightly-aaaaaaaa", 1, None, ONE_KEY).await;
    let wanted = store(storage, "redis/nightly-aaaaaaaa", 2, None, ONE_KEY).await;
    store(storage, "redis/nightly-aaaaaaaa", 3, None, EMPTY).await;
    assert_eq!(search(storage, &[resource("shop", "ffffffff")]).await, Ok(Some(wanted)));
}

#[tokio::test]
async fn a_folder_of_version_0_1_0_that_another_namespace_writes_to_is_not_taken() {
    let storage = &Storage::in_memory();
    store(storage, "redis/nightly-aaaaaaaa", 1, None, ONE_KEY).await;
    assert_eq!(search(storage, &[resource("staging", "aaaaaaaa")]).await, Ok(None));
}

#[tokio::test]
async fn a_folder_of_version_0_1_0_is_only_offered_where_its_owner_is_in_doubt() {
    let storage = &Storage::in_memory();
    let first = store(storage, "redis/nightly-aaaaaaaa", 1, None, ONE_KEY).await;
    let unseen = newest(storage, &resource("shop", "ffffffff"), async { Err(anyhow!("forbidden")) }).await;
    assert!(format!("{:#}", unseen.unwrap_err()).ends_with(&format!("({first}): forbidden")));

    let second = store(storage, "redis/nightly-bbbbbbbb", 2, None, ONE_KEY).await;
    assert!(search(storage, &[]).await.unwrap_err().ends_with(&format!("the right one ({second}, {first})")));

    store(storage, "redis/nightly-bbbbbbbb", 3, Some("staging"), ONE_KEY).await;
    assert!(search(storage, &[]).await.unwrap_err().ends_with(&format!("the right one ({first})")));

    // One later backup that names the namespace vouches for the whole folder.
    store(storage, "redis/nightly-aaaaaaaa", 4, Some("shop"), EMPTY).await;
    assert_eq!(search(storage, &[]).await, Ok(Some(first)));
}

#[tokio::test]
async fn a_damaged_backup_is_never_taken_for_none() {
    let storage = &Storage::in_memory();
    let lacking = store(storage, "redis/nightly-aaaaaaaa", 2, Some("shop"), ONE_KEY).await;
    storage.delete(&format!("{lacking}/a.rdb")).await.unwrap();
    store(storage, "redis/nightly-aaaaaaaa", 3, Some("shop"), EMPTY).await;
    assert_eq!(search(storage, &[]).await, Err(format!("files of the backup {lacking} are missing or cut short")));

    let whole = store(storage, "redis/nightly-aaaaaaaa", 1, Some("shop"), ONE_KEY).await;
    assert_eq!(search(storage, &[]).await, Ok(Some(whole)));

    storage.put(&format!("{lacking}/{}", manifest::FILE), r#"{"version": 2}"#.into()).await.unwrap();
    assert!(search(storage, &[]).await.unwrap_err().starts_with(&format!("cannot read the backup {lacking}")));
}

#[tokio::test]
async fn too_many_folders_are_refused() {
    let storage = &Storage::in_memory();
    for uid in 0..=MAX_FOLDERS {
        store(storage, &format!("redis/nightly-{uid:08x}"), 1, Some("shop"), ONE_KEY).await;
    }
    assert!(search(storage, &[]).await.unwrap_err().starts_with("more than 100 folders"));
}

#[tokio::test]
async fn the_new_resource_deletes_nothing_of_its_predecessor() {
    let storage = &Storage::in_memory();
    store(storage, "redis/nightly-aaaaaaaa", 1, Some("shop"), ONE_KEY).await;
    let folder = layout::own_folder(&resource("shop", "ffffffff"));
    let path = store(storage, &folder, 2, Some("shop"), ONE_KEY).await;
    let taken = storage.manifest(&path).await.unwrap().summary(&path);
    retention::prune(storage, &folder, &taken, &[], 1).await.unwrap();
    assert_eq!(storage.list("redis/nightly-aaaaaaaa").await.unwrap().len(), 2);
    assert_eq!(search(storage, &[]).await, Ok(Some(path)));
}
