//! A stream's entries, in chunks that a clone shares until they are written.

use std::collections::VecDeque;
use std::sync::Arc;

use super::chunk::{Chunk, StreamEntry};
use super::id::StreamId;
use crate::copies;
use crate::relocation::{Block, Mover, Progress};
use crate::thresholds::Thresholds;

/// A chunk takes no further entry past this size, whatever the settings say: finding an entry reads through its chunk.
const MAX_CHUNK_BYTES: usize = 1 << 20;

/// Which of the oldest entries to remove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trim {
    /// All but this many.
    MaxLen(usize),
    /// Those with lower ids.
    MinId(StreamId),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Log {
    /// None is empty.
    chunks: VecDeque<Arc<Chunk>>,
    len: usize,
    memory: usize,
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    pub fn chunks(&self) -> impl Iterator<Item = impl Iterator<Item = StreamEntry<'_>>> {
        self.chunks.iter().map(|chunk| chunk.iter())
    }

    /// Changes a chunk and keeps the totals. A chunk that is left empty goes.
    fn edit(&mut self, at: usize, edit: impl FnOnce(&mut Chunk)) {
        let shared = &mut self.chunks[at];
        self.len -= shared.len;
        self.memory -= shared.memory();
        let chunk = copies::make_mut(shared, Chunk::memory);
        edit(chunk);
        self.len += chunk.len;
        self.memory += chunk.memory();
        if chunk.len == 0 {
            self.discard(at);
        }
    }

    fn discard(&mut self, at: usize) {
        let chunk = self.chunks.remove(at).expect("the chunk exists");
        copies::count_if_shared(&chunk, Chunk::memory);
        self.len -= chunk.len;
        self.memory -= chunk.memory();
        if self.chunks.len() < self.chunks.capacity() / 8 {
            self.chunks.shrink_to(self.chunks.len() * 2);
        }
    }

    /// Gives back the last chunk's room for more entries.
    pub fn seal(&mut self) {
        if let Some(last) = self.chunks.len().checked_sub(1) {
            self.edit(last, Chunk::seal);
        }
    }

    pub fn relocate(&mut self, from: Progress, mover: &mut impl Mover) -> Option<Progress> {
        let (numbers, next) = from.chunks(self.chunks.len());
        for shared in self.chunks.range_mut(numbers) {
            let Some(chunk) = Arc::get_mut(shared) else { continue };
            chunk.relocate(mover);
            if mover.moves(Block::of_arc(&*chunk)) {
                *shared = Arc::new(std::mem::take(chunk));
            }
        }
        next
    }

    pub fn push(&mut self, id: StreamId, fields: &[impl AsRef<[u8]>], thresholds: &Thresholds) {
        let limit = |setting: usize| if setting == 0 { MAX_CHUNK_BYTES } else { setting.min(MAX_CHUNK_BYTES) };
        let size: usize = fields.iter().map(|field| field.as_ref().len()).sum();
        let has_room = |chunk: &Arc<Chunk>| {
            chunk.size() + size < limit(thresholds.stream_node_max_bytes)
                && chunk.added < limit(thresholds.stream_node_max_entries)
        };
        if !self.chunks.back().is_some_and(has_room) {
            self.seal();
            let chunk = Chunk::new(id, fields);
            self.memory += chunk.memory();
            self.chunks.push_back(Arc::new(chunk));
        }
        self.edit(self.chunks.len() - 1, |chunk| chunk.push(id, fields));
    }

    /// The first chunk that has an entry with this id or a higher one.
    fn seek(&self, id: StreamId) -> usize {
        self.chunks.partition_point(|chunk| chunk.last < id)
    }

    pub fn range(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        let entries = self.chunks.range(self.seek(start)..).flat_map(|chunk| chunk.iter());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    pub fn range_backwards(&self, start: StreamId, end: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let chunks = self.chunks.range(..self.chunks.len().min(self.seek(end) + 1)).rev();
        let entries = chunks.flat_map(move |chunk| {
            let mut entries = Vec::with_capacity(chunk.len);
            entries.extend(chunk.iter().take_while(|entry| entry.id <= end));
            entries.into_iter().rev()
        });
        entries.take_while(move |entry| entry.id >= start)
    }

    pub fn first_id(&self) -> Option<StreamId> {
        Some(self.chunks.front()?.iter().next()?.id)
    }

    pub fn last_id(&self) -> Option<StreamId> {
        Some(self.chunks.back()?.last)
    }

    pub fn remove(&mut self, id: StreamId) -> bool {
        let at = self.seek(id);
        let position = self.chunks.get(at).and_then(|chunk| chunk.iter().position(|entry| entry.id == id));
        position.map(|position| self.edit(at, |chunk| chunk.remove(position..position + 1))).is_some()
    }

    pub fn trim_chunks(&mut self, trim: Trim, limit: usize) -> usize {
        let mut removed = 0;
        while let Some(chunk) = self.chunks.front()
            && chunk.len <= limit - removed
            && match trim {
                Trim::MaxLen(len) => self.len - chunk.len >= len,
                Trim::MinId(id) => chunk.last < id,
            }
        {
            removed += chunk.len;
            self.discard(0);
        }
        removed
    }

    pub fn trim(&mut self, trim: Trim) -> usize {
        let removed = self.trim_chunks(trim, usize::MAX);
        let rest = match trim {
            Trim::MaxLen(len) => self.len.saturating_sub(len),
            Trim::MinId(id) => self.range(StreamId::ZERO, StreamId::MAX).take_while(|entry| entry.id < id).count(),
        };
        if rest > 0 {
            self.edit(0, |chunk| chunk.remove(0..rest));
        }
        removed + rest
    }
}
