//! Backups of real nodes, into a bucket in memory.

use anyhow::Result;
use slotwise_testkit::{Program, wait_until};

use super::rig::Rig;
use crate::api::StoredBackup;
use crate::backup::take::take_observed;
use crate::bucket::Storage;
use crate::observation::{Place, Shape};

const PRIMARY: Place = Place { shard: 0, ordinal: 0 };
const FOLLOWER: Place = Place { shard: 0, ordinal: 1 };
/// A key of shard 0.
const KEY: &str = "{b}acknowledged";

async fn take(rig: &Rig, storage: &Storage) -> Result<StoredBackup> {
    take_observed(&rig.nodes(), || async { Ok(rig.observe().await) }, storage, "nightly").await
}

#[tokio::test]
async fn a_backup_records_its_cluster_and_whether_it_had_keys() {
    let rig = Rig::settled(Program::Slotwise, Shape { shards: 1, followers: 1 }, "--maxmemory 64mb").await;
    let storage = Storage::in_memory();
    assert!(take(&rig, &storage).await.unwrap().empty);

    rig.servers[&PRIMARY].ok(&format!("SET {KEY} 1"));
    let taken = take(&rig, &storage).await.unwrap();
    assert_eq!((taken.cluster_id.as_deref(), taken.empty), (Some("first"), false));
    let manifest = storage.manifest(&taken.path).await.unwrap();
    assert_eq!(manifest.summary(&taken.path), taken);
    assert_eq!(manifest.namespace.as_deref(), Some("shop"));
    assert_eq!(manifest.shards[0].pod, "demo-0-1");
    assert_eq!(manifest.shards[0].capacity_bytes, Some(64 << 20));
    let file = storage.get(&format!("{}/demo-0-0.rdb", taken.path)).await.unwrap().bytes().await.unwrap();
    assert!(file.windows(KEY.len()).any(|bytes| bytes == KEY.as_bytes()));
}

#[tokio::test]
async fn a_deposed_primary_is_not_backed_up_while_its_successor_is_silent() {
    let mut rig = Rig::settled(Program::Slotwise, Shape { shards: 2, followers: 1 }, "").await;
    let (deposed, successor) = (&rig.servers[&PRIMARY], &rig.servers[&FOLLOWER]);
    deposed.ok("DEBUG DROP-CLUSTER-PACKET-FILTER -2");
    successor.ok("CLUSTER FAILOVER TAKEOVER");
    wait_until("the successor takes a write", || successor.run(&format!("SET {KEY} 1")) == "OK");
    let other = &rig.servers[&Place { shard: 1, ordinal: 0 }];
    wait_until("the other shard knows", || other.line_about(successor).is_some_and(|line| line.ends_with("0-8191")));
    assert!(deposed.is_primary());
    rig.servers.get_mut(&FOLLOWER).unwrap().process.kill();

    let storage = Storage::in_memory();
    let refusal = take(&rig, &storage).await.unwrap_err().to_string();
    assert!(refusal.starts_with("demo-0-0 has been replaced by a primary that does not answer (demo-0-1"), "{refusal}");
    assert_eq!(storage.list("nightly").await.unwrap(), []);
}

#[tokio::test]
async fn after_a_failover_between_the_look_and_the_copy_the_new_primary_is_backed_up() {
    let rig = Rig::settled(Program::Slotwise, Shape { shards: 1, followers: 1 }, "").await;
    let observe_and_fail_over = || async {
        let seen = rig.observe().await;
        if rig.servers[&PRIMARY].is_primary() {
            rig.servers[&FOLLOWER].ok("CLUSTER FAILOVER");
            wait_until("the roles have changed", || !rig.servers[&PRIMARY].is_primary());
            wait_until("the successor takes a write", || rig.servers[&FOLLOWER].run(&format!("SET {KEY} 1")) == "OK");
        }
        Ok(seen)
    };
    let storage = Storage::in_memory();
    let taken = take_observed(&rig.nodes(), observe_and_fail_over, &storage, "nightly").await.unwrap();
    let file = storage.get(&format!("{}/demo-0-1.rdb", taken.path)).await.unwrap().bytes().await.unwrap();
    assert!(file.windows(KEY.len()).any(|bytes| bytes == KEY.as_bytes()));
}
