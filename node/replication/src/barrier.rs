//! Read barriers: they keep a follower's readers from its data while that is ahead of its routing table.
//!
//! A follower gets its data from the replication stream and its routing table from the cluster bus, and either can be
//! the first. When a slot has moved, the old primary deletes its keys. If those deletions overtake the news of the
//! move, the follower still takes the slot for its primary's, and answers nil for a key that exists. Waiting for the
//! follower to confirm the move would not help, because a move goes on without a follower that has failed.
//!
//! So the warning travels in the stream itself: the primary logs a *deletion notice* before the first deletion. A
//! follower that meets one raises a barrier for those slots, and redirects their readers until it has a routing table
//! that its primary gave out at that offset or later. A snapshot can hold the outcome of any move, so it raises one for
//! all slots.
//!
//! A Redis or Valkey primary logs no notices, and its followers can answer nil during a move, as Redis's own do.

use std::collections::BTreeMap;

use slotwise_protocol::resp::encode_request;
use slotwise_protocol::{Slot, SlotRange, SlotSet};

use crate::Offset;

/// A notice is a `PING` with this prefix and a list of slots, which Redis and Valkey run without effect.
const NOTICE_PREFIX: &str = "slotwise-deleting:";

/// How many barriers of each kind have been raised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Barriers {
    /// For all slots: the data has been replaced, or is damaged. A routing table that was asked for since is new
    /// enough.
    pub data: u64,
    /// For the slots of deletion notices. A routing table from `notice_offset` on is new enough.
    pub notices: u64,
    pub notice_offset: Offset,
}

impl Barriers {
    /// How many have been raised in all.
    pub fn count(&self) -> u64 {
        self.data + self.notices
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Raised {
    pub latest: Barriers,
    /// The number of the last notice that named each slot.
    noticed: BTreeMap<Slot, u64>,
}

impl Raised {
    pub fn raise_for_all(&mut self) {
        self.latest.data += 1;
        // The offset of an earlier notice belongs to the old data, and may never be reached.
        self.latest.notice_offset = Offset(0);
        self.noticed.clear();
    }

    pub fn raise_for(&mut self, slots: &SlotSet, offset: Offset) {
        self.latest.notices += 1;
        self.latest.notice_offset = offset;
        self.noticed.extend(slots.iter().map(|slot| (slot, self.latest.notices)));
    }

    pub fn blocks(&self, slot: Slot, passed: &Barriers) -> bool {
        let is_noticed = self.noticed.get(&slot).is_some_and(|number| *number > passed.notices);
        is_noticed || self.latest.data > passed.data
    }
}

/// The command that a primary logs before it deletes keys which have gone to another shard.
pub fn deletion_notice(slots: &SlotSet) -> Vec<u8> {
    let mut command = Vec::new();
    encode_request(&mut command, &["PING", &format!("{NOTICE_PREFIX}{slots}")]);
    command
}

/// The slots that a `PING` with this message names, if it is a deletion notice.
pub fn parse_deletion_notice(message: &[u8]) -> Option<SlotSet> {
    let ranges = str::from_utf8(message).ok()?.strip_prefix(NOTICE_PREFIX)?;
    ranges.split(' ').map(SlotRange::parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(message: &str) -> Option<SlotSet> {
        parse_deletion_notice(message.as_bytes())
    }

    /// AOFs and other versions of the node depend on this text.
    #[test]
    fn a_notice_keeps_its_text_and_other_pings_are_none() {
        let notice = deletion_notice(&slots("slotwise-deleting:0-5 9").unwrap());
        assert_eq!(notice, b"*2\r\n$4\r\nPING\r\n$23\r\nslotwise-deleting:0-5 9\r\n");
        assert_eq!(slots("0-5"), None);
        assert_eq!(slots("slotwise-deleting:0-99999"), None);
    }

    #[test]
    fn a_notice_blocks_only_its_slots_and_only_until_it_is_passed() {
        let [named, other] = [5, 6].map(|number| Slot::new(number).unwrap());
        let mut raised = Raised::default();
        let before = raised.latest;
        raised.raise_for(&[named].into_iter().collect(), Offset(10));
        assert!(raised.blocks(named, &before));
        assert!(!raised.blocks(other, &before));
        assert!(!raised.blocks(named, &raised.latest));
    }
}
