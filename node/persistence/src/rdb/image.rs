//! Everything that a node holds at one instant, on its way to a file or a follower.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;

use slotwise_store::{Access, DbIndex, DbStats, Entry, Snapshot, Store, TooManySnapshots};

use super::{Position, WriteOptions, Writer};

/// Like the snapshot inside it, it must be written or dropped on a thread that holds no part's lock.
#[derive(Debug)]
pub struct Image {
    snapshot: Snapshot,
    sizes: BTreeMap<DbIndex, DbStats>,
    pub position: Option<Position>,
    /// The source text of each function library.
    pub functions: Vec<Vec<u8>>,
    /// Further fields for the head of the file.
    pub aux: Vec<(&'static str, String)>,
}

impl Image {
    /// Leaves `access` holding every part, so that the caller can fill in the position and functions of this instant.
    pub fn start(store: &Arc<Store>, access: &mut Access<'_>) -> Result<Self, TooManySnapshots> {
        let snapshot = Snapshot::start(store, access, |_| true)?;
        let mut sizes = BTreeMap::<DbIndex, DbStats>::new();
        access.each_part(|part| part.dbs().for_each(|(index, db)| *sizes.entry(index).or_default() += db.stats()));
        sizes.retain(|_, stats| stats.keys > 0);
        Ok(Self { snapshot, sizes, position: None, functions: Vec::new(), aux: Vec::new() })
    }

    pub fn keys(&self) -> usize {
        self.sizes.values().map(|stats| stats.keys).sum()
    }

    /// Writes it as RDB data. `after_key` can count keys, pause, or give up by returning an error.
    pub fn write(
        mut self,
        sink: &mut dyn Write,
        options: &WriteOptions,
        after_key: &mut dyn FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut writer = Writer::new(sink, self.sizes.values().any(|stats| stats.with_inner_deadlines > 0), options);
        for (name, value) in &self.aux {
            writer.aux(name, value.as_bytes())?;
        }
        if let Some(Position { id, offset, db }) = &self.position {
            writer.aux("repl-stream-db", db.to_string().as_bytes())?;
            writer.aux("repl-id", id.as_bytes())?;
            writer.aux("repl-offset", offset.to_string().as_bytes())?;
        }
        self.functions.iter().try_for_each(|source| writer.function(source))?;
        self.sizes.iter().for_each(|(&db, &stats)| writer.sizes(db, stats));
        self.each_entry(|db, entry| writer.entry(db, entry).and_then(|()| after_key()))?;
        writer.finish()
    }

    pub(crate) fn each_entry(&mut self, mut visit: impl FnMut(DbIndex, &Entry) -> io::Result<()>) -> io::Result<()> {
        self.snapshot.by_ref().flatten().try_for_each(|(db, entry)| visit(db, &entry))
    }
}
