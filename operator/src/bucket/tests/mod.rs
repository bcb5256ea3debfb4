//! Buckets against MinIO and Azurite. Kubernetes and the token services of Google and Azure are played by the tests.
//! Every URL here is on loopback.

mod azure;
mod environment;
mod google;
mod kubernetes;
mod mock;
mod restore;
mod s3;
mod servers;
mod token_service;

use super::{PART_BYTES, Storage};

const LARGE: &str = "a b+ü/large.rdb";

/// Does all that backups and restores do, under this folder.
async fn write_and_read(storage: &Storage, folder: &str) {
    let large = format!("{folder}/{LARGE}");
    let content = Vec::from_iter((0..=250).cycle().take(PART_BYTES + 1000));
    let mut upload = storage.upload(&large).await.unwrap();
    upload.write(&content);
    upload.finish().await.unwrap();
    storage.put(&format!("{folder}/small/manifest.json"), "{}".into()).await.unwrap();

    assert!(storage.get(&large).await.unwrap().bytes().await.unwrap() == content);
    assert_eq!(storage.folders(folder).await.unwrap(), ["a b+ü", "small"]);
}

/// Also does what retention does.
async fn exercise(storage: &Storage, folder: &str) {
    write_and_read(storage, folder).await;
    storage.delete(&format!("{folder}/{LARGE}")).await.unwrap();
    assert_eq!(storage.list(folder).await.unwrap(), [("small/manifest.json".into(), 2)]);
}

#[track_caller]
fn failure<T>(result: anyhow::Result<T>) -> String {
    format!("{:#}", result.err().expect("it has succeeded"))
}
