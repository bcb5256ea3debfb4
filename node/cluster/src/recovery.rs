//! A primary may come back from a restart with less than it had, and its followers would copy that loss. So it serves
//! neither clients nor followers until it knows that none of them is ahead, and yields to one that is.
//!
//! No timer ends the wait for a follower that may be ahead. A cache's primary restarts empty while its follower is cut
//! off for a minute: if it then served, the follower would come back, sync, and wipe the only copy. The wait ends when
//! the follower answers, when it is forgotten, or on a person's order.
//!
//! Under `write-ack replica` the in-sync set decides who serves, and asks [`Cluster::may_hold_more`] in the same way.

use slotwise_protocol::NodeId;

use crate::node::Node;
use crate::{Cluster, Millis};

/// The least time for which a follower that cannot be ahead is waited for. Otherwise it is the node timeout.
const MIN_FOLLOWER_TIMEOUT: Millis = 2000;

const FOLLOWER_AHEAD: &str = "this primary has restarted with less data than a follower, which is to take over. \
    CLUSTER FAILOVER TAKEOVER there needs no votes; CLUSTER FAILOVER FORCE here gives the follower's data up";
const FOLLOWER_UNHEARD: &str = "this primary has restarted, and a follower that may hold more data has not answered. \
    CLUSTER FORGET ends the wait for a follower that is gone for good; CLUSTER FAILOVER FORCE here gives its data up";
/// A wait is worth a warning after this long.
pub(crate) const QUIET_WAIT: Millis = 500;

#[derive(Clone, Copy)]
pub(crate) struct Recovery {
    began: Millis,
    /// Pings numbered above this were sent after the data was loaded.
    mark: u64,
}

impl Cluster {
    pub(crate) fn begin_recovery(&mut self) {
        self.recovery = (!self.keeps_in_sync_set()).then_some(Recovery { began: self.now, mark: self.sequence });
        let peers: Vec<_> = self.shard_peers().map(|peer| peer.id).collect();
        self.ping_all(|peer| peers.contains(&peer.id));
        self.rejoin(self.now);
    }

    pub(crate) fn is_recovering(&self) -> bool {
        self.recovery.is_some() || self.is_barred() || (self.loading && self.has_data_to_lose())
    }

    pub(crate) fn has_data_to_lose(&self) -> bool {
        self.me.owns_slots() || (self.me.is_primary() && self.moves.has_committed())
    }

    /// How long a restarted primary waits for a follower that cannot be ahead of its files. That follower may have
    /// taken over meanwhile, and in a cluster of one shard nobody else could say so.
    pub(crate) fn follower_timeout(&self) -> Millis {
        self.settings.node_timeout.max(MIN_FOLLOWER_TIMEOUT)
    }

    pub(crate) fn pursue_recovery(&mut self) {
        let Some(Recovery { began, .. }) = self.recovery else { return };
        let obstacle = if self.unheard_followers().next().is_some() {
            FOLLOWER_UNHEARD
        } else if let Some(successor) = self.best_follower_ahead() {
            self.hand_over(successor, true);
            FOLLOWER_AHEAD
        } else {
            return self.end_recovery();
        };
        self.set_obstacle((self.now - began > QUIET_WAIT).then_some(obstacle));
    }

    fn awaited_followers(&self) -> impl Iterator<Item = &Node> {
        self.shard_peers().filter(|peer| {
            let Some(Recovery { began, .. }) = self.recovery else { return false };
            let can_take_over = peer.primary() == Some(self.me.id) && !peer.no_failover;
            let is_timely = self.now - peer.contact.heard.max(began) < self.follower_timeout();
            self.may_hold_more(peer) || (can_take_over && is_timely)
        })
    }

    /// The nodes that this restarted primary waits for, and that have yet to say what they hold.
    pub(crate) fn unheard_followers(&self) -> impl Iterator<Item = NodeId> {
        let mark = self.recovery.map_or(0, |recovery| recovery.mark);
        let is_unheard = move |peer: &&Node| peer.contact.acknowledged <= mark || peer.says(|native| native.loading);
        self.awaited_followers().filter(is_unheard).map(|peer| peer.id)
    }

    fn best_follower_ahead(&self) -> Option<NodeId> {
        let ahead = self.awaited_followers().filter(|peer| self.is_ahead_of_files(peer));
        let best = ahead.max_by(|a, b| a.holding().cmp(&b.holding()).then(a.version().compare(b.version())));
        best.map(|peer| peer.id)
    }

    pub(crate) fn end_recovery(&mut self) {
        self.recovery = None;
        self.end_restart();
        self.set_obstacle(None);
        self.pending.view = true;
        self.pending.announce = true;
    }
}
