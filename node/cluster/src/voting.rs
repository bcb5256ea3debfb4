//! A voter's vote. It gives one in each epoch, so an epoch has at most one winner.

use slotwise_protocol::{Epoch, NodeId};
use tracing::{debug, info};

use crate::message::{Body, Header};
use crate::node::Node;
use crate::{Cluster, LinkId, Millis};

/// For how many node timeouts a vote for one follower rules out its siblings.
const PLEDGE_LIFE: u64 = 2;

/// A vote that may have made a winner whom we have yet to hear from. A second winner would undo its writes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pledge {
    candidate: NodeId,
    /// The epoch of the primary that was to be replaced. Once that changes, the pledge is about the past.
    against: Epoch,
    until: Millis,
}

impl Cluster {
    pub(crate) fn consider_vote(&mut self, link: LinkId, request: &Header) {
        // The candidate decides whose votes count. It may not have heard yet that this node has withdrawn.
        let may_vote = self.me.owns_slots() || self.electorate().counts_followers();
        let Some(primary) = request.primary.filter(|_| may_vote) else { return };
        // A candidate that missed an update learns of it here, and can ask again.
        let outranked = self.correct_claim(link, request);
        let refusal = if outranked { Some("its slots have a newer owner") } else { self.refusal(request, primary) };
        if let Some(reason) = refusal {
            return debug!("No vote for {} in epoch {}: {reason}", request.sender, request.current_epoch);
        }
        info!("Voting for {} in epoch {}", request.sender, self.current_epoch);
        self.last_vote = self.current_epoch;
        self.pending.save = true;
        let until = self.now + PLEDGE_LIFE * self.settings.node_timeout;
        if let Some(primary) = self.node_mut(primary) {
            primary.pledge = Some(Pledge { candidate: request.sender, against: primary.config_epoch, until });
        }
        if self.me.primary() == Some(primary) {
            // Its vote for itself must not make a second winner.
            self.candidacy = None;
        }
        self.send(vec![link], Body::Vote);
    }

    /// Whether this node's last vote for a follower of that primary may still make a winner, other than `candidate`.
    pub(crate) fn is_pledged_against(&self, primary: &Node, candidate: NodeId) -> bool {
        primary.pledge.is_some_and(|pledge| {
            pledge.candidate != candidate && pledge.against == primary.config_epoch && self.now < pledge.until
        })
    }

    fn refusal(&self, request: &Header, primary: NodeId) -> Option<&'static str> {
        let Some(primary) = self.node(primary) else { return Some("its primary is unknown") };
        let steps_down = primary.id == self.me.id && self.offer_to(request.sender).is_some();
        if request.current_epoch < self.current_epoch {
            Some("that epoch is over")
        } else if self.last_vote >= self.current_epoch {
            Some("the vote of that epoch is given")
        } else if !(primary.is_replaceable() || request.planned || steps_down) {
            Some("its primary has not failed")
        } else if !request.planned && primary.has_left_with_more_than(request.offset) {
            Some("it lacks writes that its primary had when it shut down")
        } else if request.native.is_some_and(|native| native.breaks_tie) && self.now < self.fenced_at(primary) {
            Some("its primary may still be serving")
        } else if self.is_pledged_against(primary, request.sender) {
            Some("another follower of its primary has just had the vote")
        } else {
            None
        }
    }
}
