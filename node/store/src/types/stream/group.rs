//! A consumer group: how far it has read, and which entries wait for whose acknowledgement.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::id::StreamId;
use crate::footprint::{self, ARC_HEADER, footprint};
use crate::key::Millis;
use crate::types::tree::{Keyed, Tree};

/// An entry that was delivered and not yet acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: StreamId,
    pub consumer: Arc<[u8]>,
    pub delivered_at: Millis,
    pub deliveries: u64,
}

impl Keyed for Pending {
    type Key = StreamId;

    fn key(&self) -> StreamId {
        self.id
    }
}

#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_at: Millis,
    /// When it last got something.
    pub active_at: Option<Millis>,
    pending: Tree<StreamId>,
}

fn from<T: Keyed<Key = StreamId>>(tree: &Tree<T>, start: StreamId) -> impl ExactSizeIterator<Item = &T> + Clone {
    tree.range(tree.rank(|id, _| id < start)..tree.len())
}

fn take<T: Keyed<Key = StreamId>>(tree: &mut Tree<T>, id: StreamId) -> Option<T> {
    tree.remove(|other, _| other <= id, |item| item.key() == id)
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// The ids that wait for this consumer, from `start` on.
    pub fn pending_from(&self, start: StreamId) -> impl ExactSizeIterator<Item = StreamId> + Clone {
        from(&self.pending, start).copied()
    }
}

/// Each pending entry is listed twice: in the group, and by its id in its consumer.
#[derive(Clone, Debug)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries had ever been added up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: Tree<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    /// The bytes of the consumers' names and of their lists of ids.
    consumer_bytes: usize,
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: Tree::default(), consumers: BTreeMap::new(), consumer_bytes: 0 }
    }

    pub(super) fn memory(&self) -> usize {
        let consumers = footprint::of_map::<Arc<[u8]>, Consumer>(self.consumers.len()) + self.consumer_bytes;
        footprint::of_arc::<Self>() + self.pending.memory() + consumers
    }

    /// About the bytes that a clone allocates: the consumers, and the root of each tree.
    pub(super) fn own_memory(&self) -> usize {
        self.memory().min((self.consumers.len() + 1) * self.pending.path_memory())
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = (&[u8], &Consumer)> + Clone {
        self.consumers.iter().map(|(name, consumer)| (&**name, consumer))
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Returns false, and changes nothing, if the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], seen_at: Millis, active_at: Option<Millis>) -> bool {
        let is_new = !self.consumers.contains_key(name);
        if is_new {
            self.consumer_bytes += footprint(ARC_HEADER + name.len());
            self.consumers.insert(name.into(), Consumer { seen_at, active_at, pending: Tree::default() });
        }
        is_new
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.consumer_bytes -= footprint(ARC_HEADER + name.len()) + consumer.pending.memory();
        consumer.pending_from(StreamId::ZERO).for_each(|id| drop(take(&mut self.pending, id)));
        Some(consumer.pending_count())
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending_from(id).next().filter(|pending| pending.id == id)
    }

    pub fn pending_from(&self, start: StreamId) -> impl ExactSizeIterator<Item = &Pending> + Clone {
        from(&self.pending, start)
    }

    pub fn last_pending(&self) -> Option<&Pending> {
        self.pending.get(self.pending.len().checked_sub(1)?)
    }

    /// Makes an entry pending for a consumer, and no longer for any other. Returns false if there is no such consumer.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivered_at: Millis, deliveries: u64) -> bool {
        let Some(name) = self.consumers.get_key_value(consumer).map(|(name, _)| name.clone()) else { return false };
        self.acknowledge(id);
        self.edit_ids(consumer, |ids| ids.insert(id, |other, _| other < id));
        self.pending.insert(Pending { id, consumer: name, delivered_at, deliveries }, |other, _| other < id);
        true
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = take(&mut self.pending, id) else { return false };
        self.edit_ids(&pending.consumer, |ids| _ = take(ids, id));
        true
    }

    /// Changes the pending ids of a consumer that exists.
    fn edit_ids(&mut self, consumer: &[u8], edit: impl FnOnce(&mut Tree<StreamId>)) {
        let ids = &mut self.consumers.get_mut(consumer).expect("a pending entry has a consumer").pending;
        self.consumer_bytes -= ids.memory();
        edit(ids);
        self.consumer_bytes += ids.memory();
    }
}

/// A group that is being changed. Its stream counts the group's bytes anew when this is dropped.
#[derive(Debug)]
pub struct GroupMut<'a> {
    group: &'a mut Group,
    stream_bytes: &'a mut usize,
}

impl<'a> GroupMut<'a> {
    pub(super) fn new(group: &'a mut Group, stream_bytes: &'a mut usize) -> Self {
        *stream_bytes -= group.memory();
        Self { group, stream_bytes }
    }
}

impl Deref for GroupMut<'_> {
    type Target = Group;

    fn deref(&self) -> &Group {
        self.group
    }
}

impl DerefMut for GroupMut<'_> {
    fn deref_mut(&mut self) -> &mut Group {
        self.group
    }
}

impl Drop for GroupMut<'_> {
    fn drop(&mut self) {
        *self.stream_bytes += self.group.memory();
    }
}
