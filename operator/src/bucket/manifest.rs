//! The file that makes a folder a backup. It is written last and deleted first.

use anyhow::{Context, Result, ensure};
use ring::digest::{Context as Digest, SHA256};
use serde::{Deserialize, Serialize};
use slotwise_protocol::{Slot, SlotRange, SlotSet};

use crate::api::StoredBackup;
use crate::observation::BackupShard;
use crate::usage::SlotBytes;

pub const FILE: &str = "manifest.json";
/// A field that an older reader can do without needs no new version.
pub const VERSION: u32 = 1;

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub version: u32,
    pub cluster: String,
    /// It tells whose backup this is where namespaces share a bucket. Version 0.1.0 did not write it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
    /// It tells clusters of one name apart. Version 0.1.0 wrote neither this nor `empty`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_id: Option<String>,
    /// The cluster had no keys when the backup began.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub empty: bool,
    pub started_at: String,
    pub shards: Vec<Shard>,
}

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Shard {
    pub file: String,
    /// Ranges, with spaces between them.
    pub slots: String,
    /// The pod that it was read from.
    pub pod: String,
    pub bytes: u64,
    pub sha256: String,
    /// What each of `slots` took in memory, in their order, with spaces between. Version 0.1.0 did not count that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot_memory_bytes: Option<String>,
    /// The most data that the shard's memory and volume allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub capacity_bytes: Option<u64>,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let value: serde_json::Value = serde_json::from_slice(bytes)?;
        ensure!(value["version"] == VERSION, "its version is {}, and this operator reads {VERSION}", value["version"]);
        let manifest: Self = serde_json::from_value(value)?;
        check_cover(manifest.shards.iter().map(Shard::slots).collect::<Result<Vec<_>>>()?.iter())?;
        Ok(manifest)
    }

    /// What the status says of this backup, which is in the folder `path`.
    pub fn summary(&self, path: &str) -> StoredBackup {
        let bytes = self.shards.iter().map(|shard| shard.bytes).fold(0, u64::saturating_add);
        StoredBackup {
            path: path.into(),
            started_at: self.started_at.clone(),
            bytes: bytes.try_into().unwrap_or(i64::MAX),
            cluster_id: self.cluster_id.clone(),
            empty: self.empty,
        }
    }
}

impl Shard {
    pub fn slots(&self) -> Result<SlotSet> {
        self.slots.split(' ').map(|range| SlotRange::parse(range).context("a range of slots is invalid")).collect()
    }

    pub fn contents(&self) -> Result<BackupShard> {
        let slots = self.slots()?;
        let numbers = self.slot_memory_bytes.iter().flat_map(|numbers| numbers.split(' '));
        let numbers = numbers.map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        let bytes = slots.iter().zip(numbers).filter(|&(_, bytes)| bytes > 0).collect();
        Ok(BackupShard { slots, file_bytes: self.bytes, bytes, capacity: self.capacity_bytes })
    }
}

/// The value of `slot_memory_bytes`.
pub fn list_bytes(slots: &SlotSet, bytes: &SlotBytes) -> String {
    Vec::from_iter(slots.iter().map(|slot| bytes.get(&slot).unwrap_or(&0).to_string())).join(" ")
}

/// Each slot must be in exactly one of the sets.
pub fn check_cover<'a>(sets: impl Iterator<Item = &'a SlotSet>) -> Result<()> {
    let (all, count) = sets.fold((SlotSet::new(), 0), |(all, count), set| (all.union(set), count + set.len()));
    ensure!(all.len() == Slot::COUNT, "{} slots are in no shard", Slot::COUNT - all.len());
    ensure!(count == Slot::COUNT, "some slots are in two shards");
    Ok(())
}

/// The size and SHA-256 of a file that goes by in pieces.
pub struct Tally {
    pub bytes: u64,
    digest: Digest,
}

impl Default for Tally {
    fn default() -> Self {
        Self { bytes: 0, digest: Digest::new(&SHA256) }
    }
}

impl Tally {
    pub fn add(&mut self, piece: &[u8]) {
        self.bytes += piece.len() as u64;
        self.digest.update(piece);
    }

    pub fn sha256(self) -> String {
        self.digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_manifest_of_version_0_1_0_still_opens_and_is_written_back_unchanged() {
        let sample = include_str!("samples/manifest-0.1.0.json");
        let manifest = Manifest::parse(sample.as_bytes()).unwrap();
        let slots = manifest.shards.iter().map(|shard| shard.slots().unwrap().len());
        assert_eq!(Vec::from_iter(slots), [8193, 8191]);
        assert_eq!(serde_json::to_string_pretty(&manifest).unwrap(), sample);
    }

    #[test]
    fn the_bytes_of_each_slot_are_read_back() {
        let slots = ["3-4", "9"].into_iter().filter_map(SlotRange::parse).collect();
        let bytes: SlotBytes = [(4, 70), (9, 5)].map(|(slot, bytes)| (Slot::new(slot).unwrap(), bytes)).into();
        let listed = list_bytes(&slots, &bytes);
        let shard =
            json!({"file": "", "slots": "3-4 9", "pod": "", "bytes": 1, "sha256": "", "slotMemoryBytes": listed});
        assert_eq!(serde_json::from_value::<Shard>(shard).unwrap().contents().unwrap().bytes, bytes);
    }

    #[test]
    fn a_manifest_has_each_slot_once_and_a_known_version() {
        let parse = |version: u32, slots: [&str; 2]| {
            let shards = slots.map(|slots| json!({"file": "f", "slots": slots, "pod": "p", "bytes": 1, "sha256": ""}));
            let manifest = json!({"version": version, "cluster": "c", "startedAt": "", "shards": shards});
            Manifest::parse(manifest.to_string().as_bytes()).map_or_else(|error| error.to_string(), |_| "good".into())
        };
        assert_eq!(parse(1, ["0-9 20-16383", "10-19"]), "good");
        assert_eq!(parse(1, ["0-9", "11-16383"]), "1 slots are in no shard");
        assert_eq!(parse(1, ["0-10", "10-16383"]), "some slots are in two shards");
        assert_eq!(parse(1, ["0-9", "10-16384"]), "a range of slots is invalid");
        assert_eq!(parse(2, ["0-9", "10-16383"]), "its version is 2, and this operator reads 1");
    }
}
