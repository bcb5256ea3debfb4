//! The prepare phase, which earns the right to lead: by a follower before it asks for votes, and by a primary that has
//! started or been outbid.

use std::collections::BTreeSet;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::Outcome;

use super::exchange::Answer;
use super::{InSyncSet, LogPosition, Term};
use crate::message::Holding;
use crate::node::Node;
use crate::recovery::QUIET_WAIT;
use crate::{Cluster, Millis};

/// For how long an answer tells of the present.
const ANSWER_LIFE: Millis = 1500;
/// The longest pause before outbidding a rival, so that two do not outbid each other for ever.
const BACKOFF: Millis = 100;

const NO_SET: &str = "this follower has never been in its primary's in-sync set. \
    CLUSTER FAILOVER FORCE here gives up the writes that it lacks";
const COPY_UNHEARD: &str = "this node may lack acknowledged writes, and a copy of the in-sync set that may have them \
    has not answered. CLUSTER FAILOVER FORCE here gives those writes up";
const BETTER_COPY: &str = "this node may lack acknowledged writes, and another copy is to take over. \
    CLUSTER FAILOVER FORCE here gives those writes up";
pub(super) const NO_WITNESSES: &str = "a majority has not confirmed the in-sync set. \
    CLUSTER FAILOVER TAKEOVER here, or FORCE on a primary, does without them";

#[derive(Default)]
pub(super) struct Prepare {
    /// It is kept for as long as the node writes in-sync sets under it.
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
    /// The copies that it waits to hear from.
    unheard: Vec<NodeId>,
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
        if !self.is_bound_by_in_sync_set() || (self.in_sync.prepare.is_ordered && self.in_sync_set().is_none()) {
            return true;
        }
        // A running primary lists its successor as soon as that has caught up, and a new term would only get in its
        // way.
        let is_led = self.my_primary().is_some_and(|primary| !primary.says(|native| native.recovering));
        if planned && is_led && !self.is_in_sync() && !self.in_sync.prepare.is_ordered {
            return false;
        }
        self.pursue_prepare() == Verdict::Entitled
    }

    pub(crate) fn order_succession(&mut self, is_ordered: bool) {
        self.in_sync.prepare.is_ordered = is_ordered;
    }

    /// Whether this primary has left the choice of its successor to the in-sync set.
    pub(crate) fn is_yielding(&self) -> bool {
        self.in_sync.prepare.is_yielding
    }

    /// Moves the prepare phase on. A node that is `Entitled` has a majority's promise for its term.
    pub(super) fn pursue_prepare(&mut self) -> Verdict {
        let began = *self.in_sync.prepare.began.get_or_insert(self.now);
        let verdict = self.newest_in_sync_set().cloned().map_or(Verdict::Wait(NO_SET), |set| self.prepare(&set));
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
    fn prepare(&mut self, set: &InSyncSet) -> Verdict {
        let verdict = self.verdict(set, |answer| self.now - answer.at < ANSWER_LIFE);
        self.in_sync.prepare.is_hopeful = verdict == Verdict::Entitled;
        self.in_sync.prepare.unheard.clear();
        if verdict == Verdict::Wait(COPY_UNHEARD) && self.me.is_primary() {
            let is_unheard =
                |id: &NodeId| self.position_of(*id, &|answer| self.now - answer.at < ANSWER_LIFE).is_none();
            self.in_sync.prepare.unheard = self.rivals(set).into_iter().filter(is_unheard).collect();
        }
        let is_outbid = self.in_sync.prepare.term != self.register().map(|register| register.promised);
        if verdict == Verdict::Entitled && is_outbid {
            if self.now >= self.in_sync.prepare.not_before {
                let term = self.new_term();
                self.set_register(term, self.in_sync_set().cloned());
                (self.in_sync.prepare.term, self.in_sync.prepare.not_before) =
                    (Some(term), self.now + self.rng.u64(..BACKOFF));
            }
            self.wake_at(self.in_sync.prepare.not_before);
        }
        let audience: BTreeSet<_> = set.named().copied().chain(self.shard_mates()).chain(self.rivals(set)).collect();
        self.tell(audience);

        let term = self.in_sync.prepare.term.filter(|term| self.register().is_some_and(|it| it.promised == *term));
        let has_promised = |answer: &Answer| Some(answer.register.promised) == term;
        let agrees = |id| id == self.me.id || self.in_sync.answers.get(&id).is_some_and(has_promised);
        let outcome = if term.is_some() { self.count_witnesses(set, agrees) } else { Outcome::Lost };
        let is_overdue = self.in_sync.prepare.began.is_some_and(|began| self.now - began > QUIET_WAIT);
        self.in_sync.is_tied = verdict == Verdict::Entitled && outcome == Outcome::Tied && is_overdue;
        match verdict {
            Verdict::Entitled if outcome == Outcome::Won => self.verdict(set, has_promised),
            Verdict::Entitled => Verdict::Wait(NO_WITNESSES),
            barred => barred,
        }
    }

    /// Any member that is intact has every acknowledged write. If none is, the best of them all is the most there is.
    fn verdict(&self, set: &InSyncSet, counts: impl Fn(&Answer) -> bool) -> Verdict {
        let position = |id: NodeId| self.position_of(id, &counts);
        let is_intact = |id: &&NodeId| position(**id).is_some_and(|position| position.intact);
        let survivors: Vec<_> = set.members.iter().filter(is_intact).copied().collect();
        if self.in_sync.prepare.is_ordered {
            return Verdict::Entitled;
        } else if survivors.contains(&self.me.id) {
            let is_unheard = self.checked_mates().any(|id| position(id).is_none());
            return if is_unheard { Verdict::Wait(COPY_UNHEARD) } else { Verdict::Entitled };
        } else if let Some(best) = survivors.iter().max_by_key(|id| self.peers.get(id).map(|it| it.is_willing())) {
            return Verdict::Yield(*best);
        }
        let rivals = self.rivals(set);
        if rivals.iter().any(|id| position(*id).is_none()) {
            return Verdict::Wait(COPY_UNHEARD);
        }
        let merit = |id: NodeId| {
            let is_primary = self.node(id).is_some_and(|node| node.is_primary());
            position(id)
                .map(|position| ((position.offset > 0).then_some((position.term, position.offset)), is_primary, id))
        };
        match rivals.into_iter().chain(self.willing_mates()).chain([self.me.id]).filter_map(merit).max() {
            Some((.., best)) if best != self.me.id => Verdict::Yield(best),
            _ => Verdict::Entitled,
        }
    }

    /// The followers that an intact primary waits for after a restart, since one of them could disprove its files.
    fn checked_mates(&self) -> impl Iterator<Item = NodeId> {
        let is_checking = self.restart.loaded.is_some() && self.is_early();
        self.willing_mates().filter(move |id| is_checking && !self.restart.saved.cut_off.contains_key(id))
    }

    /// The nodes that must be heard from where no member is intact. A follower outside the set counts too, since a
    /// primary that was alone in it may be back empty.
    fn rivals(&self, set: &InSyncSet) -> BTreeSet<NodeId> {
        let may_be_ahead = self.shard_peers().filter(|peer| self.may_hold_more(peer)).map(|peer| peer.id);
        let timely = self.willing_mates().filter(|_| self.is_early());
        set.copies().copied().chain(may_be_ahead).chain(timely).collect()
    }

    /// The nodes that this primary waits to hear from.
    pub(crate) fn unheard_copies(&self) -> impl Iterator<Item = NodeId> {
        self.in_sync.prepare.unheard.iter().copied().filter(|_| self.awaits_in_sync_set())
    }

    fn is_early(&self) -> bool {
        self.me.is_primary()
            && self.in_sync.prepare.began.is_some_and(|began| self.now - began < self.follower_timeout())
    }

    fn willing_mates(&self) -> impl Iterator<Item = NodeId> {
        self.shard_mates().filter(|id| self.peers.get(id).is_some_and(|peer| peer.is_primary() || peer.is_willing()))
    }

    /// What a node's data is worth by an answer that `counts`, or `None` if it has given none.
    fn position_of(&self, id: NodeId, counts: &impl Fn(&Answer) -> bool) -> Option<LogPosition> {
        // A Redis or Valkey follower knows of no terms, and tells only its offset, in its pongs.
        let is_foreign = |peer: &&Node| peer.native.is_none() && peer.contact.acknowledged > 0 && !peer.is_primary();
        match self.in_sync.answers.get(&id).filter(|answer| counts(answer)) {
            _ if id == self.me.id => self.position(),
            Some(answer) => answer.position,
            None if self.bans.contains_key(&id) => Some(LogPosition::default()),
            None => {
                let follower = self.peers.get(&id).filter(is_foreign)?;
                Some(LogPosition { intact: false, term: self.in_sync.saved.term, offset: follower.offset })
            }
        }
    }

    fn shard_mates(&self) -> impl Iterator<Item = NodeId> {
        let head = self.head_of(&self.me).id;
        self.peers.values().filter(move |peer| peer.id == head || peer.primary() == Some(head)).map(|peer| peer.id)
    }

    pub(super) fn position(&self) -> Option<LogPosition> {
        let has_data = self.me.is_primary() || self.holding > Holding::Nothing;
        let offset = self.in_sync.prepare.offset.unwrap_or(self.replication.offset);
        let position = LogPosition { intact: self.in_sync.saved.intact, term: self.in_sync.saved.term, offset };
        (!self.native().loading).then_some(if has_data { position } else { LogPosition::default() })
    }
}
