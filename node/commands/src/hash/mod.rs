//! Hashes.

mod deadlines;
mod fields;
mod read;
mod write;

use slotwise_store::types::Hash;
use slotwise_store::types::hash::LiveHash;

use crate::spec::group;
use crate::{Command, Keyspace, Result};

pub fn commands() -> Vec<Command> {
    group("hash", read::commands().into_iter().chain(write::commands()).chain(deadlines::commands()))
}

/// Looks at the key's live fields. An absent key has none.
#[inline]
fn view<R>(keyspace: &mut Keyspace, key: &[u8], look: impl FnOnce(LiveHash<'_>) -> R) -> Result<R> {
    let (hash, empty) = (keyspace.read::<Hash>(key)?, Hash::default());
    Ok(look(hash.as_deref().unwrap_or(&empty).at(keyspace.expiry_time())))
}
