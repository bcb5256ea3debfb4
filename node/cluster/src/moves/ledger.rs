//! Keeping a shard's ledger on its followers.
//!
//! It travels on the bus, so the replication stream holds only ordinary writes. A follower takes a version over only
//! once it is complete and has the log up to where that was written, which orders the two as if they were one.

use std::collections::BTreeSet;

use slotwise_protocol::NodeId;

use super::{Ledger, Note, REMINDER, Record, Stage, Terms};
use crate::message::Holding;
use crate::node::Node;
use crate::{Cluster, Millis};

/// How often a follower looks whether it has reached an offset.
const POLL: Millis = 1;

#[derive(Default)]
pub(super) struct Sharing {
    /// The followers that have saved the present version.
    holders: BTreeSet<NodeId>,
    /// A follower may hold records that have been erased here.
    is_owed: bool,
    remind_at: Millis,
    /// On a follower: the version whose offset it has yet to reach.
    awaited: Option<Ledger>,
}

impl Cluster {
    /// The nodes that could succeed this primary, and so must know what it is about to rely on. Under `write-ack
    /// replica` a failed one counts until it is off the in-sync set.
    fn possible_successors(&self) -> impl Iterator<Item = &Node> {
        self.shard_peers().filter(|peer| !peer.has_failed() || self.in_sync_set_lists(peer.id))
    }

    /// Whether the followers have saved the ledger, and hold the log up to its offset.
    pub(super) fn followers_hold_ledger(&self) -> bool {
        self.possible_successors().all(|candidate| self.holds_ledger(candidate))
    }

    /// Whether they would soon hold a new version. Until they would, no slot is paused for one.
    pub(super) fn followers_can_hold_ledger(&self) -> bool {
        self.possible_successors().all(|peer| peer.holding() == Holding::Nothing || self.is_complete(peer))
    }

    /// A Redis or Valkey follower can hold only the keys.
    fn holds_ledger(&self, peer: &Node) -> bool {
        match peer.native {
            Some(_) => self.moves.sharing.holders.contains(&peer.id),
            None => peer.contact.heard > 0 && peer.offset >= self.moves.ledger.offset,
        }
    }

    pub(super) fn write_record(&mut self, terms: &Terms, stage: Stage) {
        self.erase_record(terms);
        self.moves.ledger.records.push(Record { stage, offset: self.replication.offset, terms: terms.clone() });
    }

    pub(super) fn erase_record(&mut self, terms: &Terms) {
        self.moves.ledger.records.retain(|record| record.terms.id != terms.id);
        self.restamp();
        self.moves.sharing.is_owed = true;
        self.changed();
    }

    /// Begins a version that no follower holds yet.
    pub(super) fn restamp(&mut self) {
        self.moves.ledger.stamp = u64::from(self.run) << 32 | self.next_serial() & u64::from(u32::MAX);
        self.moves.ledger.offset = self.replication.offset;
        self.moves.sharing.holders.clear();
        self.moves.sharing.remind_at = self.now;
    }

    /// After a start or a change of role, nothing is known of what the others hold.
    pub(super) fn begin_sharing(&mut self) {
        self.moves.sharing = Sharing::default();
        self.restamp();
    }

    pub(super) fn share_ledger(&mut self) {
        let moves = &self.moves;
        let matters = moves.sharing.is_owed || !moves.ledger.records.is_empty() || !moves.askers.is_empty();
        if !matters || self.now < moves.sharing.remind_at {
            return;
        }
        let lacking: Vec<_> = self
            .possible_successors()
            .filter(|candidate| !self.holds_ledger(candidate))
            .map(|candidate| candidate.id)
            .collect();
        self.moves.sharing.is_owed &= !lacking.is_empty();
        self.moves.sharing.remind_at = self.now + REMINDER;
        self.send_move_note(|peer| lacking.contains(&peer.id), Note::Ledger(self.moves.ledger.clone()));
        self.ping_all(|peer| peer.native.is_none() && lacking.contains(&peer.id));
    }

    pub(super) fn receive_holds(&mut self, follower: NodeId, stamp: u64) {
        if stamp == self.moves.ledger.stamp {
            self.moves.sharing.holders.insert(follower);
        } else {
            self.moves.sharing.is_owed = true;
        }
    }

    pub(super) fn receive_ledger(&mut self, sender: NodeId, ledger: &Ledger) {
        let known = self.moves.sharing.awaited.as_ref().unwrap_or(&self.moves.ledger).stamp;
        let is_overtaken = known >> 32 == ledger.stamp >> 32 && known > ledger.stamp;
        if self.me.primary() == Some(sender) && !is_overtaken {
            self.moves.sharing.awaited = Some(ledger.clone());
        }
    }

    /// A follower's side. While it has records it keeps saying which, in case it was away when they were erased.
    pub(super) fn copy_ledger(&mut self) {
        let Some(primary) = self.me.primary() else { return };
        // One that holds nothing is not elected, and its first sync will reach past the offset.
        let is_empty = self.holding == Holding::Nothing && !self.loading;
        let is_complete = self.copy_state().is_complete();
        let is_reached =
            |ledger: &mut Ledger| is_empty || (is_complete && self.replication.held >= Some(ledger.offset));
        let reached = self.moves.sharing.awaited.take_if(is_reached);
        if reached.is_none() && self.moves.sharing.awaited.is_some() && is_complete {
            self.wake_at(self.now + POLL);
        }
        let is_due = !self.moves.ledger.records.is_empty() && self.now >= self.moves.sharing.remind_at;
        if reached.is_none() && !is_due {
            return;
        }
        let (shard, mut ledger) = (self.head_of(&self.me).shard, reached.unwrap_or_else(|| self.moves.ledger.clone()));
        ledger.records.retain(|record| record.shard() == shard);
        if ledger.records != self.moves.ledger.records {
            self.changed();
        }
        self.send_move_note(|peer| peer.id == primary, Note::Holds(ledger.stamp));
        (self.moves.ledger, self.moves.sharing.remind_at) = (ledger, self.now + REMINDER);
    }
}
