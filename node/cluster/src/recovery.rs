//! The start of a node. A primary may come back with less than it had, and its followers would copy that loss. So it
//! serves neither clients nor followers until it knows that none of them is ahead, and yields to one that is.

use slotwise_protocol::{NodeId, SlotSet};
use tracing::{info, warn};

use crate::message::Holding;
use crate::node::Node;
use crate::{Cluster, Files, Millis};

/// The least time for which a follower that stays away is waited for. Otherwise it is the node timeout.
pub(crate) const MIN_PATIENCE: Millis = 2000;

const FOLLOWER_AHEAD: &str = "this primary has restarted with less data than a follower, which is to take over. \
    CLUSTER FAILOVER TAKEOVER there needs no votes; CLUSTER FAILOVER FORCE here gives the follower's data up";
const FOLLOWER_UNHEARD: &str = "this primary has restarted, and a follower that may hold more data has not answered. \
    CLUSTER FAILOVER FORCE here ends the wait";
/// A wait is worth a warning after this long.
pub(crate) const QUIET_WAIT: Millis = 500;

#[derive(Clone, Copy)]
pub(crate) struct Recovery {
    began: Millis,
    /// Pings numbered above this were sent after the data was loaded.
    mark: u64,
    /// Where the files' log ended. Dropping expired keys has moved it on since, but is no progress.
    pub offset: u64,
}

impl Cluster {
    /// The node has read its files, which end at this offset, and holds keys in these slots.
    pub fn loaded(&mut self, offset: u64, occupied: &SlotSet, files: Files) {
        (self.loading, self.replication.offset) = (false, offset);
        self.judge_files(files);
        if self.me.is_primary() {
            let lost = self.pending.lost_slots.as_deref().cloned().unwrap_or_default();
            self.account_for(&occupied.difference(&self.moves.recorded()).difference(&lost));
            self.check_imports_against(offset);
        } else if offset == 0 && occupied.is_empty() {
            self.holding = Holding::Nothing;
        }
        if self.has_data_to_lose() {
            // A roster has a stricter rule of its own.
            self.recovery = (!self.keeps_roster()).then_some(Recovery { began: self.now, mark: self.sequence, offset });
            let me = self.me.id;
            self.ping_all(|peer| peer.primary() == Some(me));
            self.rejoin(self.now);
        }
        self.changed_myself();
    }

    /// Keys outside our slots are never dropped at the start: their slot is taken if it is free, and else left open.
    fn account_for(&mut self, occupied: &SlotSet) {
        let mut free = SlotSet::new();
        for slot in occupied.difference(&self.me.slots.set).iter() {
            match self.owner_of(slot).map(|owner| owner.id) {
                _ if self.importing.contains_key(&slot) => {}
                Some(owner) => {
                    warn!("There are keys of slot {slot} here, which belongs to {owner}. It is marked as importing");
                    self.importing.insert(slot, owner);
                }
                None => free.extend([slot]),
            }
        }
        if !free.is_empty() {
            info!("Taking {} unassigned slots that have keys here", free.len());
            self.assign(&free, Some(self.me.id));
        }
    }

    pub(crate) fn is_recovering(&self) -> bool {
        self.recovery.is_some() || self.is_barred() || (self.loading && self.has_data_to_lose())
    }

    fn has_data_to_lose(&self) -> bool {
        self.me.is_voter() || (self.me.is_primary() && self.moves.has_committed())
    }

    pub(crate) fn pursue_recovery(&mut self) {
        let Some(Recovery { began, mark, .. }) = self.recovery else { return };
        let patience = self.settings.node_timeout.max(MIN_PATIENCE);
        let awaited = |peer: &&Node| !peer.no_failover && self.now - peer.contact.heard.max(began) < patience;
        let followers: Vec<_> = self.followers_of(self.me.id).filter(awaited).collect();
        let unheard = followers.iter().any(|it| it.contact.acknowledged <= mark || it.says(|native| native.loading));
        let obstacle = match self.best_ahead(&followers) {
            _ if unheard => FOLLOWER_UNHEARD,
            Some(successor) => {
                self.hand_over(successor, true);
                FOLLOWER_AHEAD
            }
            None => return self.end_recovery(),
        };
        self.set_obstacle((self.now - began > QUIET_WAIT).then_some(obstacle));
    }

    fn best_ahead(&self, followers: &[&Node]) -> Option<NodeId> {
        let mine = self.my_offset();
        let comparable = if mine == 0 { Holding::Earlier } else { Holding::Current };
        let ahead = followers.iter().filter(|peer| peer.holding() >= comparable && peer.offset > mine);
        ahead.max_by_key(|peer| (peer.holding(), peer.offset)).map(|peer| peer.id)
    }

    pub(crate) fn end_recovery(&mut self) {
        self.recovery = None;
        self.set_obstacle(None);
        self.pending.view = true;
        self.pending.announce = true;
    }
}
