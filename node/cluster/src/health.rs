//! Whether this node serves: the cluster must be whole, and the node must be sure that it still has its place in it.

use slotwise_protocol::Slot;
use tracing::{info, warn};

use crate::node::{Health, Node};
use crate::{Cluster, Millis};

/// Redis sends its corrections apart from its pongs, so a primary that rejoins Redis voters gives them this long.
const REDIS_REJOIN_DELAY: Millis = 2000;
/// How long the other shards go on serving while a failed primary is about to be replaced.
const ELECTION_GRACE: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Member,
    /// Most voters are out of reach.
    Minority,
    /// This primary may have been replaced unawares. It waits for a majority to answer pings numbered above `mark`,
    /// since each sends any newer claim ahead of its answer.
    Rejoining {
        mark: u64,
        since: Millis,
        not_before: Millis,
    },
}

impl Cluster {
    pub(crate) fn rejoin(&mut self, not_before: Millis) {
        if self.me.owns_slots() {
            self.standing = Standing::Rejoining { mark: self.sequence, since: self.now, not_before };
            self.ping_voters();
        } else {
            self.standing = Standing::Member;
        }
    }

    pub(crate) fn doubt_standing_after(&mut self, stall: Millis) {
        if stall > self.settings.node_timeout {
            warn!("The cluster bus stood still for {stall} ms");
            self.rejoin(self.now);
        }
    }

    /// The driver has had to stop serving by itself. The node checks its standing, and then issues a new view.
    pub fn resume_after_outage(&mut self) {
        self.rejoin(self.now);
        self.pending.view = true;
    }

    /// Whether a quorum of the voters, this node included, has answered a ping numbered above `mark`.
    pub(crate) fn majority_has_answered(&self, mark: u64) -> bool {
        let has_answered = |voter: &Node| voter.id == self.me.id || voter.contact.acknowledged > mark;
        // A primary that may go on without its only follower still waits until that is out of reach, since it may have
        // taken over.
        self.is_quorum(has_answered) || (self.may_go_on_with(has_answered) && !self.is_quorum(Node::is_fine))
    }

    pub(crate) fn assess_health(&mut self) {
        self.assess_standing();
        let covered = !self.settings.require_full_coverage || self.is_covered();
        let up = covered && self.standing == Standing::Member && !self.loading && !self.is_recovering();
        if up != self.up {
            info!("Cluster state changed: {}", if up { "ok" } else { "fail" });
            self.up = up;
            self.pending.view = true;
        }
    }

    fn assess_standing(&mut self) {
        let is_leased = self.settings.has_arbiter && self.electorate().counts_followers();
        let is_reachable = |voter: &Node| {
            matches!(voter.health, Health::Fine | Health::Refusing) && (!is_leased || self.has_lease_from(voter))
        };
        if !self.may_go_on_with(is_reachable) {
            self.standing = Standing::Minority;
        } else if self.standing == Standing::Minority {
            self.rejoin(self.now);
        }
        if let Standing::Rejoining { mark, since, not_before } = self.standing {
            let delay = if self.voters_are_native() { 0 } else { REDIS_REJOIN_DELAY };
            let confirmed = self.now >= not_before.max(since + delay) && self.majority_has_answered(mark);
            if confirmed || !self.me.owns_slots() {
                self.standing = Standing::Member;
            }
        }
    }

    fn is_covered(&self) -> bool {
        let serves = |owner: &&Node| match owner.health {
            Health::Failed { since } => self.now - since < ELECTION_GRACE && self.can_replace_quickly(owner.id),
            _ => true,
        };
        self.owners().filter(serves).map(|owner| owner.slots.count).sum::<usize>() == Slot::COUNT
    }
}
