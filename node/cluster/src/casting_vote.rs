//! The vote that breaks an exact tie. An arbiter lends it to one node, and the half with that node goes on.
//!
//! The arbiter records the loan before it makes it, and makes no other until the vote is handed back (see
//! `slotwise_protocol::tie_break`). It takes no further part, so it may be slow, die, or exist twice.
//!
//! The vote stays out until every node knows what was decided with it. Say a follower has taken over with it, and then
//! dies. Its old primary returns, and sees the same tie from the other side: with the vote, it would serve without the
//! follower's writes. So the holder hands it back only once each node has answered, claims no slots that it has lost,
//! and has saved the holder's in-sync sets.
//!
//! A tie proves nothing about the other half, which may be running. So a primary serves only under a *lease*: a quorum
//! must have answered pings that it sent lately. A vote that breaks a tie is given only when the voter has not heard
//! from the primary for longer than that. Elections with a plain quorum do not wait.

use std::collections::BTreeMap;

use slotwise_protocol::quorum::Outcome;
use slotwise_protocol::{NodeId, Voting};
use tracing::{info, warn};

use crate::cluster::TICK;
use crate::in_sync::{Note, Register};
use crate::node::Node;
use crate::{Cluster, Millis};

/// How long the holder waits for every node to answer, before it asks again.
const INQUIRY: Millis = 500;
/// What a successor waits beyond the lease: for the primary's next tick, and for clocks that run at different speeds.
const FENCE_MARGIN: Millis = 5 * TICK;

#[derive(Default)]
pub(crate) struct CastingVote {
    /// How many it has handed back. A loan names this number, so one that arrives late or twice does nothing.
    pub ticket: u64,
    pub is_held: bool,
    /// When the holder last asked every node, and the number above which those pings are.
    inquiry: Option<(Millis, u64)>,
    /// What each node has said of each shard meanwhile.
    registers: BTreeMap<(NodeId, NodeId), Register>,
}

impl CastingVote {
    pub fn note_register(&mut self, sender: NodeId, note: &Note) {
        if self.inquiry.is_some() {
            self.registers.insert((sender, note.shard), note.register.clone());
        }
    }

    fn is_known_to(&self, peer: NodeId, shard: NodeId, ours: &Register) -> bool {
        let theirs = self.registers.get(&(peer, shard)).map(Register::age);
        theirs.is_some_and(|(promised, set)| promised >= ours.promised && set >= ours.age().1)
    }
}

impl Cluster {
    /// Says whether the loan is still to be taken.
    pub(crate) fn take_casting_vote(&mut self, ticket: u64, stopped: Option<NodeId>) -> bool {
        if ticket < self.casting_vote.ticket {
            return false;
        } else if !self.casting_vote.is_held {
            warn!("The arbiter has lent this node the casting vote");
        }
        self.casting_vote = CastingVote { ticket, is_held: true, ..CastingVote::default() };
        if let Some(peer) = stopped.and_then(|id| self.peers.get_mut(&id)) {
            peer.contact.has_stopped = true;
        }
        self.changed_myself();
        self.select(|_| true).into_iter().for_each(|id| self.judge(id));
        true
    }

    pub(crate) fn has_casting_vote(&self, id: NodeId) -> bool {
        match self.peers.get(&id) {
            Some(peer) => peer.says(|native| native.has_casting_vote),
            None => id == self.me.id && self.casting_vote.is_held,
        }
    }

    /// Whether the voters that this node reaches are a quorum only with the casting vote.
    pub(crate) fn needs_casting_vote(&self) -> bool {
        self.tally(Node::is_fine) == Outcome::Tied && self.is_quorum(Node::is_fine)
    }

    /// Whether this node asks for the casting vote. A follower that could not be elected does not, since it would keep
    /// the vote from its primary.
    pub(crate) fn is_tied(&self) -> bool {
        let is_outvoted = self.tally(Node::is_fine) == Outcome::Tied && !self.may_go_on_with(Node::is_fine);
        let could_lead = self.my_primary().map_or(self.me.owns_slots(), |primary| {
            let is_entitled = !self.is_bound_by_in_sync_set() || self.is_in_sync();
            !primary.is_fine() && !self.me.no_failover && self.unfitness().is_none() && is_entitled
        });
        let is_able = !self.loading && self.departure.is_none() && !self.casting_vote.is_held;
        self.settings.has_arbiter && is_able && (self.in_sync.is_tied || (is_outvoted && could_lead))
    }

    fn lease(&self) -> Millis {
        self.settings.node_timeout + self.settings.ping_period() + 2 * TICK
    }

    pub(crate) fn has_lease_from(&self, voter: &Node) -> bool {
        voter.id == self.me.id || self.now < voter.contact.acknowledged_sent + self.lease()
    }

    /// From when on this node's answers can no longer be keeping that primary in service.
    pub(crate) fn fenced_at(&self, primary: &Node) -> Millis {
        let last_answer = primary.contact.heard.max(self.started);
        if primary.contact.has_stopped { 0 } else { last_answer + self.lease() + FENCE_MARGIN }
    }

    /// Hands the vote back, once every node knows what was decided with it.
    pub(crate) fn pursue_casting_vote(&mut self) {
        if !self.casting_vote.is_held {
            return;
        }
        let members = || self.peers.values().filter(|peer| peer.is_member());
        let is_electing = self.candidacy.is_some() || members().any(|peer| self.is_pledged_against(peer, self.me.id));
        if self.loading || is_electing || !members().all(Node::is_fine) {
            self.casting_vote.inquiry = None;
            return self.casting_vote.registers.clear();
        }
        let unconfirmed = self.unconfirmed_registers();
        let has_answered = |mark| members().all(|peer| peer.contact.acknowledged > mark && !peer.contact.is_outranked);
        match self.casting_vote.inquiry {
            Some((_, mark)) if unconfirmed.is_empty() && has_answered(mark) => {
                info!("Every node answers again, so the casting vote goes back to the arbiter");
                self.casting_vote = CastingVote { ticket: self.casting_vote.ticket + 1, ..CastingVote::default() };
                self.changed_myself();
            }
            Some((at, _)) if self.now - at < INQUIRY => {}
            _ => {
                self.casting_vote.inquiry = Some((self.now, self.sequence));
                for (id, shard) in unconfirmed {
                    self.send_note(self.links_to(|peer| peer.id == id), shard, true);
                }
                self.ping_all(Node::is_member);
            }
        }
    }

    /// Each Slotwise node that is not known to have what this one has of a shard's in-sync set, with that shard.
    fn unconfirmed_registers(&self) -> Vec<(NodeId, NodeId)> {
        let is_in_use = |shard: NodeId| self.settings.replica_acks && self.owners().any(|owner| owner.shard == shard);
        let registers = self.in_sync.saved.registers.iter().filter(|(shard, _)| is_in_use(**shard));
        let lagging = registers.flat_map(|(&shard, register)| {
            let peers = self.peers.values().filter(|peer| peer.is_member() && peer.native.is_some());
            let peers = peers.filter(move |peer| !self.casting_vote.is_known_to(peer.id, shard, register));
            peers.map(move |peer| (peer.id, shard))
        });
        lagging.collect()
    }

    pub(crate) fn report_voting(&self) -> Voting {
        Voting {
            counts_followers: self.followers_are_witnesses().unwrap_or_else(|| self.electorate().counts_followers()),
            has_quorum: self.may_go_on_with(|voter| voter.is_fine() && Some(voter.id) != self.me.primary()),
            is_tied: self.is_tied(),
            has_casting_vote: self.casting_vote.is_held,
            ticket: self.casting_vote.ticket,
        }
    }
}
