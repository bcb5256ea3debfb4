//! What reading and claiming share: handing entries to a consumer, and telling followers exactly what came of it.
//!
//! The requests themselves depend on the clock, so they are never propagated.

use slotwise_store::Millis;
use slotwise_store::types::Stream;
use slotwise_store::types::stream::{Group, StreamId};

use super::{id, report_quietly};
use crate::{Keyspace, Result};

/// The most ids in one propagated command.
const IDS_AT_ONCE: usize = 1024;
/// The highest count that a command or a reply can carry.
const MAX_COUNT: u64 = i64::MAX as u64;

/// A consumer of a group that is known to exist.
#[derive(Clone, Copy, Debug)]
pub struct Recipient<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// What a command does to a group.
#[derive(Debug, Default)]
pub struct Delivery {
    /// The entries that become pending for the consumer, each with its new count of deliveries.
    pub assigned: Vec<(StreamId, u64)>,
    /// The time to record for them, unless it is now.
    pub time: Option<Millis>,
    /// Whether they count as the consumer's activity.
    pub is_activity: bool,
    /// Pending entries that are no longer in the stream.
    pub dropped: Vec<StreamId>,
    /// The group's new last delivered id and count of entries read.
    pub position: Option<(StreamId, Option<u64>)>,
}

impl Delivery {
    /// Holds its counts to what a follower can be told.
    fn capped(mut self) -> Self {
        for (_, deliveries) in &mut self.assigned {
            *deliveries = MAX_COUNT.min(*deliveries);
        }
        if let Some((_, Some(read))) = &mut self.position {
            *read = MAX_COUNT.min(*read);
        }
        self
    }
}

impl Recipient<'_> {
    /// Lets `plan` look at the group, and carries out what it decides. The consumer is made if it is new.
    pub fn deliver(self, keyspace: &mut Keyspace, plan: impl FnOnce(&Stream, &Group) -> Delivery) -> Result {
        let now = keyspace.now;
        let outcome = keyspace.update(self.key, |stream: &mut Stream| {
            let delivery = plan(stream, stream.group(self.group)?).capped();
            Some((self.apply(&mut *stream.group_mut(self.group)?, &delivery, now), delivery))
        })?;
        keyspace.withhold_request();
        if let Some((is_new, delivery)) = outcome.flatten() {
            if is_new {
                report_quietly(keyspace, self.key, "xgroup-createconsumer");
                keyspace.propagate(&[b"XGROUP", b"CREATECONSUMER", self.key, self.group, self.consumer]);
            }
            keyspace.count_changes(delivery.assigned.len() + delivery.dropped.len() + delivery.position.iter().len());
            self.propagate(keyspace, &delivery);
        }
        Ok(())
    }

    /// Says whether the consumer is new.
    fn apply(self, group: &mut Group, delivery: &Delivery, now: Millis) -> bool {
        let is_new = group.add_consumer(self.consumer, now, None);
        if let Some(consumer) = group.consumer_mut(self.consumer) {
            consumer.seen_at = now;
            if delivery.is_activity && !delivery.assigned.is_empty() {
                consumer.active_at = Some(now);
            }
        }
        for &(id, deliveries) in &delivery.assigned {
            group.assign(id, self.consumer, delivery.time.unwrap_or(now), deliveries);
        }
        delivery.dropped.iter().for_each(|&id| _ = group.acknowledge(id));
        if let Some(position) = delivery.position {
            (group.last_delivered, group.entries_read) = position;
        }
        is_new
    }

    fn propagate(self, keyspace: &mut Keyspace, delivery: &Delivery) {
        let Self { key, group, consumer } = self;
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        let time = time.format(delivery.time.unwrap_or(keyspace.now)).as_bytes();
        for batch in delivery.assigned.chunk_by(|a, b| a.1 == b.1).flat_map(|run| run.chunks(IDS_AT_ONCE)) {
            let options = [b"TIME", time, b"RETRYCOUNT", count.format(batch[0].1).as_bytes(), b"FORCE", b"JUSTID"];
            propagate_ids(keyspace, &[b"XCLAIM", key, group, consumer, b"0"], batch.iter().map(|(id, _)| id), &options);
        }
        for batch in delivery.dropped.chunks(IDS_AT_ONCE) {
            propagate_ids(keyspace, &[b"XACK", key, group], batch.iter(), &[]);
        }
        if let Some((last, read)) = delivery.position {
            let read = read.map_or("-1", |read| count.format(read)).as_bytes();
            keyspace.propagate(&[b"XGROUP", b"SETID", key, group, &id::text(last), b"ENTRIESREAD", read]);
        }
    }
}

fn propagate_ids<'i>(keyspace: &mut Keyspace, head: &[&[u8]], ids: impl Iterator<Item = &'i StreamId>, tail: &[&[u8]]) {
    let ids: Vec<_> = ids.map(|&id| id::text(id)).collect();
    let words = head.iter().copied().chain(ids.iter().map(|id| &id[..])).chain(tail.iter().copied());
    keyspace.propagate(&Vec::from_iter(words));
}
