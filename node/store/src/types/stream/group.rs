//! A consumer group: how far it has read, and which entries wait for whose acknowledgement.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::id::StreamId;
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
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: Tree::default(), consumers: BTreeMap::new() }
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>()
            + self.pending.len() * (size_of::<Pending>() + size_of::<StreamId>() + 8)
            + self.consumers.len() * (size_of::<Consumer>() + 64)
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
            self.consumers.insert(name.into(), Consumer { seen_at, active_at, pending: Tree::default() });
        }
        is_new
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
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
        self.consumers.get_mut(consumer).expect("it was just found").pending.insert(id, |other, _| other < id);
        self.pending.insert(Pending { id, consumer: name, delivered_at, deliveries }, |other, _| other < id);
        true
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = take(&mut self.pending, id) else { return false };
        take(&mut self.consumers.get_mut(&pending.consumer).expect("a pending entry has a consumer").pending, id);
        true
    }
}
