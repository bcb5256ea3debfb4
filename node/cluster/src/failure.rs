//! Failure detection: one node suspects, and a quorum of the voters decides.
//!
//! A FAIL message tells of the past, and can be delayed for any time. Its subject may have restarted and be serving
//! again, and an election would then give its slots two servers. So the message alone elects nobody: a follower stands,
//! and a voter votes, only while that node itself cannot reach the primary.

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::Outcome;
use tracing::{debug, info};

use crate::message::Body;
use crate::node::{Health, Node};
use crate::{Cluster, Millis};

/// For how many node timeouts a voter's report counts.
const REPORT_LIFE: u64 = 2;
/// For how many node timeouts a failed Redis primary stays failed though it answers, to let an election finish.
const FAILURE_HOLD: u64 = 2;
/// How long a node that seems well has to refute a FAIL message, before clients are told that it has failed.
const REBUTTAL: Millis = 250;
/// How many voters hear of a suspicion at once, beside the suspect's followers. One is enough to reach a verdict.
const JUDGES: usize = 3;

impl Cluster {
    pub(crate) fn detect_failures(&mut self) {
        let is_unrefuted = |peer: &Node| peer.contact.accused_at.is_some_and(|at| self.now - at >= REBUTTAL);
        for id in self.select(is_unrefuted) {
            self.mark_failed(id);
        }
        let is_watched =
            |peer: &&Node| peer.is_member() && (!peer.contact.is_out_of_reach || peer.health == Health::Refusing);
        let waits: Vec<_> = (self.peers.values().filter(is_watched))
            .filter_map(|peer| Some((peer.id, peer.contact.ping_sent?.max(peer.contact.heard))))
            .collect();
        for (id, since) in waits {
            match since + self.settings.node_timeout + 1 {
                deadline if self.now >= deadline => self.suspect(id, Health::Suspected),
                deadline => self.wake_at(deadline),
            }
        }
    }

    /// While this process stood still, peers may have answered unheard.
    pub(crate) fn excuse_silence(&mut self, gap: Millis) {
        for sent in self.peers.values_mut().filter_map(|peer| peer.contact.ping_sent.as_mut()) {
            *sent = (*sent + gap).min(self.now);
        }
    }

    /// A peer that was answering and now refuses connections has most likely crashed. A firewall looks the same, so
    /// this only hastens a verdict that a majority must still reach, and only where a follower can make use of it.
    pub(crate) fn note_refusal(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get(&id) else { return };
        // A follower that has just started has had no answer yet, and may be the best copy.
        let was_answering = peer.is_fine() && (peer.contact.pong_received > 0 || self.me.primary() == Some(id));
        let is_accused = peer.has_failed() || peer.contact.accused_at.is_some();
        if is_accused || (was_answering && peer.owns_slots() && self.can_replace_quickly(id)) {
            self.suspect(id, Health::Refusing);
        }
    }

    pub(crate) fn can_replace_quickly(&self, primary: NodeId) -> bool {
        let least = if self.settings.has_arbiter { Outcome::Tied } else { Outcome::Won };
        self.followers_of(primary).any(Node::is_electable)
            && self.voters_are_native()
            && self.tally(|voter| voter.id != primary) >= least
    }

    fn suspect(&mut self, id: NodeId, health: Health) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.contact.is_out_of_reach = true;
        if peer.has_failed() || peer.contact.accused_at.is_some() {
            return self.mark_failed(id);
        }
        debug!("Node {peer} may have failed");
        peer.health = health;
        self.pending.view |= peer.owns_slots();
        self.judge(id);
        let voters = self.electorate();
        if voters.includes(&self.me) {
            let judges = self.peers.values().filter(|peer| voters.includes(peer) && peer.is_fine());
            // Where followers vote the cluster is small, and whoever holds the casting vote must be among the judges.
            let count = if voters.counts_followers() { usize::MAX } else { JUDGES };
            let judges: Vec<_> = judges.take(count).map(|peer| peer.id).collect();
            self.announce_to(|peer| peer.primary() == Some(id) || judges.contains(&peer.id));
        }
    }

    pub(crate) fn note_report(&mut self, reporter: NodeId, subject: NodeId, unreachable: bool) {
        let counts = unreachable && self.peers.get(&reporter).is_some_and(|peer| self.electorate().includes(peer));
        let Some(peer) = self.peers.get_mut(&subject) else { return };
        if counts {
            peer.reports.insert(reporter, self.now);
            self.judge(subject);
        } else {
            peer.reports.remove(&reporter);
        }
    }

    /// How many other voters have lately said that they cannot reach the node.
    pub(crate) fn count_reports(&self, node: &Node) -> usize {
        let voters = self.electorate();
        self.peers.values().filter(|peer| voters.includes(peer) && self.has_reported(peer, node)).count()
    }

    fn has_reported(&self, reporter: &Node, subject: &Node) -> bool {
        subject.reports.get(&reporter.id).is_some_and(|at| self.now - at <= REPORT_LIFE * self.settings.node_timeout)
    }

    pub(crate) fn judge(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get(&id).filter(|peer| peer.flags().suspected) else { return };
        if self.may_go_on_with(|voter| voter.id == self.me.id || self.has_reported(voter, peer)) {
            self.mark_failed(id);
            self.broadcast(Body::Fail(id));
        }
    }

    pub(crate) fn receive_failure(&mut self, sender: NodeId, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.contact.resigned |= id == sender;
        if peer.seems_well() {
            peer.contact.accused_at.get_or_insert(self.now);
        } else {
            self.mark_failed(id);
        }
        self.check_on(id);
    }

    fn mark_failed(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.contact.accused_at = None;
        if !peer.has_failed() {
            info!("Node {peer} has failed: a majority cannot reach it");
            peer.health = Health::Failed { since: self.now };
            self.pending.view = true;
        }
    }

    /// Any message shows that its sender lives. A Slotwise primary that is back checks for itself whether a follower
    /// should replace it, so its failure ends at once, and with it any election, unless it is busy loading.
    pub(crate) fn note_life(&mut self, id: NodeId, fresh: bool) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        (peer.contact.heard, peer.contact.has_stopped) = (self.now, false);
        peer.contact.resigned &= peer.owns_slots() && peer.says(|native| native.recovering || native.leaving);
        if fresh && !peer.contact.resigned && peer.says(|native| !native.loading) {
            self.absolve(id);
        }
    }

    /// The peer has answered a ping of ours.
    pub(crate) fn note_answer(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get(&id) else { return };
        let hold = FAILURE_HOLD * self.settings.node_timeout;
        if !matches!(peer.health, Health::Failed { since } if peer.owns_slots() && self.now - since <= hold) {
            self.absolve(id);
        }
    }

    fn absolve(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.contact.is_out_of_reach = false;
        peer.contact.accused_at = None;
        if peer.is_fine() {
            return;
        } else if peer.has_failed() {
            info!("Node {peer} is reachable again");
        }
        peer.health = Health::Fine;
        peer.reports.clear();
        self.pending.view = true;
        if self.me.primary() == Some(id) && self.takeover.is_none() {
            // The primary may serve again as soon as it has our next message, so votes under way must not count.
            self.candidacy = None;
        }
    }
}

impl Node {
    /// Whether this node has failed, and we know of ourselves that it serves nobody.
    pub(crate) fn is_replaceable(&self) -> bool {
        self.has_failed() && !self.seems_well()
    }

    /// Whether only another node's word says that it has failed. For a Redis or Valkey node that is enough, as it is
    /// among them: it holds back after a restart for as long as their messages may take.
    fn seems_well(&self) -> bool {
        self.says(|native| !native.loading) && !self.contact.is_out_of_reach && !self.contact.resigned
    }
}
