//! Failure detection: one node suspects, a majority of the voters decides.

use slotwise_protocol::NodeId;
use tracing::{debug, info};

use crate::message::Body;
use crate::node::{Health, Node};
use crate::{Cluster, Millis};

/// For how many node timeouts a voter's report counts.
const REPORT_LIFE: u64 = 2;
/// For how many node timeouts a failed Redis primary stays failed though it answers, to let an election finish.
const FAILURE_HOLD: u64 = 2;
/// For how long after a restart a verdict may be about the process before.
const LATE_VERDICT: Millis = 500;
/// How many voters hear of a suspicion at once, beside the suspect's followers. One is enough to reach a verdict.
const JUDGES: usize = 3;
/// With fewer voters, the rest are no majority once one is gone.
pub(crate) const MIN_VOTERS_TO_FAIL_OVER: usize = 3;

impl Cluster {
    pub(crate) fn detect_failures(&mut self) {
        let trusted = |peer: &&Node| peer.is_member() && matches!(peer.health, Health::Fine | Health::Refusing);
        let waits: Vec<_> = (self.peers.values().filter(trusted))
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
        let was_answering = peer.is_fine() && peer.contact.pong_received > 0;
        if was_answering && peer.is_voter() && self.can_replace_quickly(id) {
            self.suspect(id, Health::Refusing);
        }
    }

    pub(crate) fn can_replace_quickly(&self, primary: NodeId) -> bool {
        self.followers_of(primary).any(Node::is_electable)
            && self.voters_are_native()
            && self.voters().count() >= MIN_VOTERS_TO_FAIL_OVER
    }

    fn suspect(&mut self, id: NodeId, health: Health) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        debug!("Node {peer} may have failed");
        peer.health = health;
        self.pending.view |= peer.is_voter();
        self.judge(id);
        if self.me.is_voter() {
            let judges = self.peers.values().filter(|peer| peer.is_voter() && peer.is_fine());
            let judges: Vec<_> = judges.take(JUDGES).map(|peer| peer.id).collect();
            self.announce_to(|peer| peer.primary() == Some(id) || judges.contains(&peer.id));
        }
    }

    pub(crate) fn note_report(&mut self, reporter: NodeId, subject: NodeId, unreachable: bool) {
        let counts = unreachable && self.peers.get(&reporter).is_some_and(Node::is_voter);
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
        let life = REPORT_LIFE * self.settings.node_timeout;
        let recent = node.reports.iter().filter(|(_, at)| self.now - **at <= life);
        recent.filter(|(reporter, _)| self.peers.get(reporter).is_some_and(Node::is_voter)).count()
    }

    fn judge(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get(&id).filter(|peer| peer.flags().suspected) else { return };
        if self.count_reports(peer) + usize::from(self.me.is_voter()) >= self.majority() {
            self.mark_failed(id);
            self.broadcast(Body::Fail(id));
        }
    }

    pub(crate) fn receive_failure(&mut self, sender: NodeId, id: NodeId) {
        self.peers.entry(id).and_modify(|peer| peer.contact.resigned |= id == sender);
        if id == sender || !self.my_primary().is_some_and(|primary| primary.id == id && self.is_just_back(primary)) {
            self.mark_failed(id);
        }
        self.check_on(id);
    }

    /// A verdict on its last process may still be on its way. The new one serves as soon as we have answered it, so an
    /// election on that verdict would give its slots two servers. If it has died again, we see that for ourselves.
    fn is_just_back(&self, primary: &Node) -> bool {
        let is_recent = primary.contact.restart_seen.is_some_and(|seen| self.now - seen < LATE_VERDICT);
        is_recent && primary.is_fine() && primary.contact.inbound.is_some() && primary.says(|native| !native.loading)
    }

    fn mark_failed(&mut self, id: NodeId) {
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| !peer.has_failed()) {
            info!("Node {peer} has failed: a majority cannot reach it");
            peer.health = Health::Failed { since: self.now };
            self.pending.view = true;
        }
    }

    /// Any message shows that its sender lives. A Slotwise primary that is back checks for itself whether a follower
    /// should replace it, so its failure ends at once, and with it any election, unless it is busy loading.
    pub(crate) fn note_life(&mut self, id: NodeId, fresh: bool) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.contact.heard = self.now;
        peer.contact.resigned &= peer.is_voter() && peer.says(|native| native.recovering || native.leaving);
        if fresh && !peer.contact.resigned && peer.says(|native| !native.loading) {
            self.absolve(id);
        }
    }

    /// The peer has answered a ping of ours.
    pub(crate) fn note_answer(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get(&id) else { return };
        let hold = FAILURE_HOLD * self.settings.node_timeout;
        if !matches!(peer.health, Health::Failed { since } if peer.is_voter() && self.now - since <= hold) {
            self.absolve(id);
        }
    }

    fn absolve(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| !peer.is_fine()) else { return };
        if peer.has_failed() {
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
