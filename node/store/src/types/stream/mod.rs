//! Streams: entries in the order of their ids, and the consumer groups that read them.

mod chunk;
mod group;
mod id;
mod log;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::chunk::StreamEntry;
pub use self::group::{Consumer, Group, GroupMut, Pending};
pub use self::id::StreamId;
use self::log::Log;
pub use self::log::Trim;
use crate::copies::{self, CopyCost};
use crate::footprint::{self, footprint};
use crate::relocation::{Mover, Progress};
use crate::thresholds::Thresholds;
use crate::value::{Data, Frozen};

/// About the bytes on the way to one pending entry in the trees of a large group.
const MAX_PATHS_BYTES: usize = 32 << 10;

/// What a stream remembers of entries that may be gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The next entry must have a higher id than this.
    pub last_id: StreamId,
    /// The highest id that was deleted, other than by trimming.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// To build one as it was saved: `append` the entries, `set_history`, and `add_group` each group.
#[derive(Clone, Debug, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    log: Log,
    history: History,
    groups: BTreeMap<Box<[u8]>, Arc<Group>>,
    /// The bytes of the groups and their names.
    group_bytes: usize,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.0.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn chunk_count(&self) -> usize {
        self.0.log.chunk_count()
    }

    /// The entries of each chunk. None is empty.
    pub fn chunks(&self) -> impl Iterator<Item = impl Iterator<Item = StreamEntry<'_>>> {
        self.0.log.chunks()
    }

    pub fn history(&self) -> History {
        self.0.history
    }

    /// Returns false, and changes nothing, if an entry has a higher id than the new last one.
    #[must_use]
    pub fn set_history(&mut self, history: History) -> bool {
        let fits = self.last_entry_id() <= Some(history.last_id);
        if fits {
            self.0.history = history;
        }
        fits
    }

    /// The id of the first entry, or zero.
    pub fn first_id(&self) -> StreamId {
        self.0.log.first_id().unwrap_or_default()
    }

    /// The id of the last entry that is still there.
    pub fn last_entry_id(&self) -> Option<StreamId> {
        self.0.log.last_id()
    }

    /// Adds an entry from names and values in turn. Returns false, and changes nothing, if the id is not above the last
    /// one or a name lacks its value.
    #[must_use]
    pub fn append(&mut self, id: StreamId, fields: &[impl AsRef<[u8]>], thresholds: &Thresholds) -> bool {
        let Parts { log, history, .. } = &mut *self.0;
        if id <= history.last_id || !fields.len().is_multiple_of(2) {
            return false;
        }
        log.push(id, fields, thresholds);
        history.last_id = id;
        history.entries_added = history.entries_added.saturating_add(1);
        true
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    pub fn iter(&self) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        self.range(StreamId::ZERO, StreamId::MAX)
    }

    /// The entries from `start` to `end`, both included.
    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        self.0.log.range(start, end)
    }

    /// The same entries, from `end` down to `start`.
    pub fn range_backwards(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        self.0.log.range_backwards(start, end)
    }

    /// Returns whether the entry was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let found = self.0.log.remove(id);
        if found {
            self.0.history.max_deleted_id = self.0.history.max_deleted_id.max(id);
        }
        found
    }

    /// Returns how many entries went.
    pub fn trim(&mut self, trim: Trim) -> usize {
        self.0.log.trim(trim)
    }

    /// As `trim`, but it removes only whole chunks, and at most `limit` entries.
    pub fn trim_roughly(&mut self, trim: Trim, limit: usize) -> usize {
        self.0.log.trim_chunks(trim, limit)
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> + Clone {
        self.0.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.get(name).map(|group| &**group)
    }

    pub fn group_mut(&mut self, name: &[u8]) -> Option<GroupMut<'_>> {
        let Parts { groups, group_bytes, .. } = &mut *self.0;
        Some(GroupMut::new(copies::make_mut(groups.get_mut(name)?, Group::own_memory), group_bytes))
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_new = !self.0.groups.contains_key(name);
        if is_new {
            self.0.group_bytes += footprint(name.len()) + group.memory();
            self.0.groups.insert(name.into(), Arc::new(group));
        }
        is_new
    }

    /// Returns whether the group was there.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let Some(group) = self.0.groups.remove(name) else { return false };
        copies::count_if_shared(&group, Group::memory);
        self.0.group_bytes -= footprint(name.len()) + group.memory();
        true
    }

    /// Whether an entry with this id or a higher one was deleted, while others remain.
    pub fn has_gap_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.0.history.max_deleted_id >= id && self.0.history.max_deleted_id != StreamId::ZERO
    }

    /// How many entries had ever been added up to this id, if that can be told without counting.
    pub fn entries_added_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, entries_added, max_deleted_id } = self.0.history;
        if entries_added == 0 || id == last_id || (self.is_empty() && id < last_id) {
            return Some(entries_added);
        }
        let (first_id, gone) = (self.first_id(), entries_added.saturating_sub(self.len() as u64));
        let is_past_deletions = max_deleted_id < first_id && (id >= max_deleted_id || id == StreamId::ZERO);
        (id <= first_id && is_past_deletions).then(|| gone + u64::from(id == first_id))
    }
}

impl Data for Stream {
    fn freeze(&self) -> Option<Frozen<'_>> {
        None
    }

    fn thaw(_: Frozen<'_>) -> Self {
        unreachable!("a stream is never frozen")
    }

    fn vanishes(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    /// A write changes a chunk, or a group with a path in each of its trees.
    fn copy_cost(&self) -> CopyCost {
        let Parts { log, groups, group_bytes, .. } = &*self.0;
        let once = log.chunk_count() * size_of::<usize>() + footprint::of_map::<Box<[u8]>, Arc<Group>>(groups.len());
        CopyCost { once, per_write: log.memory() / log.chunk_count().max(1) + MAX_PATHS_BYTES.min(*group_bytes) }
    }

    fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        self.0.log.relocate(from, mover)
    }

    fn memory(&self) -> usize {
        let groups = footprint::of_map::<Box<[u8]>, Arc<Group>>(self.0.groups.len()) + self.0.group_bytes;
        footprint(size_of::<Parts>()) + self.0.log.memory() + groups
    }

    fn fit(&mut self) {
        self.0.log.seal();
    }
}
