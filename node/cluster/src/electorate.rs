//! Who votes, on failures, in elections and as a witness of in-sync sets.
//!
//! Under Redis's rule the primaries that have slots do. With an even number of them, one lost machine can leave exactly
//! half, and with one it leaves none. So under `cluster-replica-voting`:
//!
//! | Shards | Voters | Tie-breakers |
//! | --- | --- | --- |
//! | One | The primary and its followers | The primary. With one follower and an arbiter, nobody. |
//! | An even number | The primaries | The followers |
//! | An odd number | The primaries | Not needed |
//!
//! Followers do not simply vote beside the primaries. Three shards whose three followers share a zone survive that
//! zone's loss by Redis's rule, and would then be tied. As tie-breakers, followers never take a quorum away.
//!
//! Each node works this out from its own view, as in Redis, so two nodes can briefly disagree. Acknowledged writes do
//! not rest on it: an in-sync set names its witnesses, and changing those takes a quorum of the old and of the new.

use std::collections::BTreeSet;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::{Outcome, Quorum};
use tracing::warn;

use crate::Cluster;
use crate::node::Node;

/// In a larger cluster only primaries vote. Every voter saves every in-sync set, and that many nodes have enough
/// primaries to spread over three zones.
const MAX_NODES_FOR_FOLLOWERS_TO_VOTE: usize = 31;

/// A peer's part in `cluster-replica-voting`. It is saved, since it matters most when that peer is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Suffrage {
    /// It has not been heard from, does not know the setting, or has it off.
    Unknown,
    /// It has shut down in good order, or has yet to answer a ping. It votes only while it has slots.
    Withdrawn,
    Votes,
}

impl Suffrage {
    pub fn parse(text: &str) -> Option<Self> {
        match text {
            "0" => Some(Self::Withdrawn),
            "1" => Some(Self::Votes),
            _ => None,
        }
    }
}

/// The voters and tie-breakers at one moment.
pub(crate) struct Electorate {
    /// The nodes that vote though they have no slots. `None` under Redis's rule.
    followers: Option<BTreeSet<NodeId>>,
}

impl Electorate {
    pub fn counts_followers(&self) -> bool {
        self.followers.is_some()
    }

    pub fn includes(&self, node: &Node) -> bool {
        node.owns_slots() || self.followers.as_ref().is_some_and(|followers| followers.contains(&node.id))
    }
}

impl Cluster {
    pub(crate) fn is_small(&self) -> bool {
        self.peers.len() < MAX_NODES_FOR_FOLLOWERS_TO_VOTE
    }

    pub(crate) fn electorate(&self) -> Electorate {
        let offers_vote = |node: &Node| match node.id == self.me.id {
            true => self.departure.is_none(),
            false => node.suffrage == Suffrage::Votes,
        };
        // A replaced primary counts as a follower before it knows that it is one.
        let is_copy = |node: &Node| self.owners().any(|owner| owner.shard == self.head_of(node).shard);
        let followers = self.nodes().filter(|node| !node.owns_slots() && offers_vote(node) && is_copy(node));
        Electorate { followers: self.do_followers_vote().then(|| followers.map(|node| node.id).collect()) }
    }

    fn do_followers_vote(&self) -> bool {
        // A node that does not take part keeps to Redis's rule, so all others must.
        let objects = |peer: &Node| peer.suffrage == Suffrage::Unknown && (peer.owns_slots() || peer.contact.heard > 0);
        self.settings.replica_voting
            && self.is_small()
            && matches!(self.owners().count(), shards @ 1.. if shards == 1 || shards % 2 == 0)
            && !self.peers.values().any(|peer| peer.is_member() && objects(peer))
    }

    pub(crate) fn quorum(&self) -> Quorum {
        let owners = self.owners().map(|owner| owner.id).collect();
        Quorum::of(owners, self.electorate().followers, self.settings.has_arbiter)
    }

    /// How these voters stand against the rest, without the casting vote.
    pub(crate) fn tally(&self, agrees: impl Fn(&Node) -> bool) -> Outcome {
        if self.do_followers_vote() {
            return self.quorum().tally(|id| self.node(id).is_some_and(&agrees));
        }
        // The same for a cluster of any size, with no set to build.
        match Outcome::of(self.owners().map(agrees)) {
            Outcome::Tied => Outcome::Lost,
            outcome => outcome,
        }
    }

    /// Whether these voters may decide, with the casting vote if one of them holds it.
    pub(crate) fn is_quorum(&self, agrees: impl Fn(&Node) -> bool) -> bool {
        match self.tally(&agrees) {
            Outcome::Tied => {
                let voters = self.electorate();
                self.nodes().any(|node| voters.includes(node) && agrees(node) && self.has_casting_vote(node.id))
            }
            outcome => outcome == Outcome::Won,
        }
    }

    /// Whether this node may serve with these voters, and declare the others failed.
    ///
    /// Under `write-ack primary`, losing its only follower never stops a primary, though it cannot tell that from being
    /// cut off.
    pub(crate) fn may_go_on_with(&self, agrees: impl Fn(&Node) -> bool) -> bool {
        let is_lone_primary = || {
            let is_only_primary = self.me.owns_slots() && self.owners().count() == 1;
            !self.settings.replica_acks && is_only_primary && self.tally(&agrees) == Outcome::Tied
        };
        self.is_quorum(&agrees) || is_lone_primary()
    }

    pub(crate) fn ping_voters(&mut self) {
        let voters = self.electorate();
        self.ping_all(|peer| voters.includes(peer));
    }

    /// Takes in a peer's newest header. It gets its vote only with a pong, so that no quorum comes to need a node which
    /// this one has never reached.
    pub(crate) fn note_suffrage(&mut self, id: NodeId, has_answered: bool) {
        let is_saved = self.is_small();
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let suffrage = match peer.native.filter(|native| native.replica_voting) {
            None => Suffrage::Unknown,
            Some(native) if !native.leaving && (has_answered || peer.suffrage == Suffrage::Votes) => Suffrage::Votes,
            Some(_) => Suffrage::Withdrawn,
        };
        if std::mem::replace(&mut peer.suffrage, suffrage) != suffrage && is_saved {
            self.changed();
        }
    }

    /// An order to lead does without the followers that do not answer, until they do. Says whether there were any.
    pub(crate) fn disenfranchise_silent_followers(&mut self) -> bool {
        let voters = self.electorate();
        let is_silent = |peer: &Node| !peer.is_fine() || !self.has_lease_from(peer) || self.open_link(peer).is_none();
        let silent = self.select(|peer| !peer.owns_slots() && voters.includes(peer) && is_silent(peer));
        for id in &silent {
            warn!("Going on by order without the vote of {id}");
            self.peers.entry(*id).and_modify(|peer| peer.suffrage = Suffrage::Withdrawn);
            self.changed();
        }
        !silent.is_empty()
    }
}
