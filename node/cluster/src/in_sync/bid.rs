//! Earning the right to lead: by a follower before it asks for votes, and by a primary that has started or been outbid.

use std::collections::BTreeSet;

use slotwise_protocol::NodeId;

use super::exchange::Answer;
use super::{Roster, Term, Worth};
use crate::message::Holding;
use crate::recovery::{MIN_PATIENCE, QUIET_WAIT};
use crate::{Cluster, Millis};

/// For how long an answer tells of the present.
const ANSWER_LIFE: Millis = 1500;
/// The longest pause before outbidding a rival, so that two do not outbid each other for ever.
const BACKOFF: Millis = 100;

const NO_ROSTER: &str = "this follower has never been in its primary's in-sync set. \
    CLUSTER FAILOVER FORCE here gives up the writes that it lacks";
const COPY_UNHEARD: &str = "this node may lack acknowledged writes, and a copy of the in-sync set that may have them \
    has not answered. CLUSTER FAILOVER FORCE here gives those writes up";
const BETTER_COPY: &str = "this node may lack acknowledged writes, and another copy is to take over. \
    CLUSTER FAILOVER FORCE here gives those writes up";
pub(super) const NO_WITNESSES: &str = "a majority of the primaries has not confirmed the in-sync set. \
    CLUSTER FAILOVER TAKEOVER here, or FORCE on a primary, does without them";

#[derive(Default)]
pub(super) struct Bid {
    /// It is kept for as long as the node writes rosters under it.
    pub term: Option<Term>,
    /// The node was entitled when it last looked.
    pub is_hopeful: bool,
    /// An administrator has said that this copy is to lead, whatever it lacks.
    pub is_ordered: bool,
    /// The primary asks a follower to take over, which need not catch up with it.
    pub is_yielding: bool,
    /// A primary's offset when it began to wait. Dropping expired keys moves that on, but is no progress.
    pub offset: Option<u64>,
    pub began: Option<Millis>,
    not_before: Millis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Entitled,
    /// This node has a better claim.
    Yield(NodeId),
    Wait(&'static str),
}

impl Cluster {
    /// Whether this follower may ask for votes now.
    pub(crate) fn may_stand(&mut self, planned: bool) -> bool {
        if !self.is_bound_by_roster() || (self.in_sync.bid.is_ordered && self.roster().is_none()) {
            return true;
        }
        // A running primary lists its successor as soon as that has caught up, and a bid would only get in its way.
        let is_led = self.my_primary().is_some_and(|primary| !primary.says(|native| native.recovering));
        if planned && is_led && !self.is_in_sync() && !self.in_sync.bid.is_ordered {
            return false;
        }
        self.pursue_bid() == Verdict::Entitled
    }

    pub(crate) fn order_succession(&mut self, is_ordered: bool) {
        self.in_sync.bid.is_ordered = is_ordered;
    }

    /// Whether this primary has left the choice of its successor to the roster.
    pub(crate) fn is_yielding(&self) -> bool {
        self.in_sync.bid.is_yielding
    }

    /// Moves the bid on. A node that is `Entitled` has a majority's promise for its term.
    pub(super) fn pursue_bid(&mut self) -> Verdict {
        let began = *self.in_sync.bid.began.get_or_insert(self.now);
        let verdict = self.newest_roster().cloned().map_or(Verdict::Wait(NO_ROSTER), |roster| self.canvass(&roster));
        let obstacle = match verdict {
            Verdict::Entitled => None,
            Verdict::Yield(_) => Some(BETTER_COPY),
            Verdict::Wait(obstacle) => Some(obstacle),
        };
        if verdict != Verdict::Entitled || self.me.is_primary() {
            self.set_obstacle(obstacle.filter(|_| self.now - began > QUIET_WAIT));
        }
        verdict
    }

    /// A node that is not entitled only asks. A new term would hinder the one that is.
    fn canvass(&mut self, roster: &Roster) -> Verdict {
        let verdict = self.verdict(roster, |answer| self.now - answer.at < ANSWER_LIFE);
        self.in_sync.bid.is_hopeful = verdict == Verdict::Entitled;
        let is_outbid = self.in_sync.bid.term != self.register().map(|register| register.promised);
        if verdict == Verdict::Entitled && is_outbid {
            if self.now >= self.in_sync.bid.not_before {
                let term = self.new_term();
                self.set_register(term, self.roster().cloned());
                (self.in_sync.bid.term, self.in_sync.bid.not_before) = (Some(term), self.now + self.rng.u64(..BACKOFF));
            }
            self.wake_at(self.in_sync.bid.not_before);
        }
        let audience: BTreeSet<_> = roster.named().copied().chain(self.shard_mates()).collect();
        self.tell(audience);

        let term = self.in_sync.bid.term.filter(|term| self.register().is_some_and(|it| it.promised == *term));
        let has_promised = |answer: &Answer| Some(answer.register.promised) == term;
        let agrees = |id| id == self.me.id || self.in_sync.answers.get(&id).is_some_and(has_promised);
        match verdict {
            Verdict::Entitled if term.is_some() && roster.has_quorum(agrees) => self.verdict(roster, has_promised),
            Verdict::Entitled => Verdict::Wait(NO_WITNESSES),
            barred => barred,
        }
    }

    /// Any member that is intact has every acknowledged write. If none is, the best of them all is the most there is.
    fn verdict(&self, roster: &Roster, counts: impl Fn(&Answer) -> bool) -> Verdict {
        let worth = |id: NodeId| match self.in_sync.answers.get(&id).filter(|answer| counts(answer)) {
            _ if id == self.me.id => self.worth(),
            None if self.bans.contains_key(&id) => Some(Worth::default()),
            answer => answer?.worth,
        };
        let is_intact = |id: &&NodeId| worth(**id).is_some_and(|worth| worth.intact);
        let survivors: Vec<_> = roster.members.iter().filter(is_intact).copied().collect();
        if self.in_sync.bid.is_ordered || survivors.contains(&self.me.id) {
            return Verdict::Entitled;
        } else if let Some(best) = survivors.iter().max_by_key(|id| self.peers.get(id).map(|it| it.is_willing())) {
            return Verdict::Yield(*best);
        }
        // A follower outside the set is worth a short wait too, since a primary that was alone may be back empty.
        let patience = self.settings.node_timeout.max(MIN_PATIENCE);
        let is_early = self.me.is_primary() && self.in_sync.bid.began.is_some_and(|began| self.now - began < patience);
        let willing = |id: &NodeId| self.peers.get(id).is_some_and(|peer| peer.is_primary() || peer.is_willing());
        let others: Vec<_> = self.shard_mates().filter(willing).collect();
        if roster.copies().chain(others.iter().filter(|_| is_early)).any(|id| worth(*id).is_none()) {
            return Verdict::Wait(COPY_UNHEARD);
        }
        let merit = |id: NodeId| {
            let is_primary = self.node(id).is_some_and(|node| node.is_primary());
            worth(id).map(|worth| ((worth.offset > 0).then_some((worth.term, worth.offset)), is_primary, id))
        };
        match roster.copies().copied().chain(others).chain([self.me.id]).filter_map(merit).max() {
            Some((.., best)) if best != self.me.id => Verdict::Yield(best),
            _ => Verdict::Entitled,
        }
    }

    fn shard_mates(&self) -> impl Iterator<Item = NodeId> {
        let head = self.head_of(&self.me).id;
        self.peers.values().filter(move |peer| peer.id == head || peer.primary() == Some(head)).map(|peer| peer.id)
    }

    pub(super) fn worth(&self) -> Option<Worth> {
        let has_data = self.me.is_primary() || self.holding > Holding::Nothing;
        let offset = self.in_sync.bid.offset.unwrap_or(self.replication.offset);
        let worth = Worth { intact: self.in_sync.saved.intact, term: self.in_sync.saved.term, offset };
        (!self.native().loading).then_some(if has_data { worth } else { Worth::default() })
    }
}
