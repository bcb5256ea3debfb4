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
//! A follower that shuts down gives up its vote if the others can do without it, and only they can give it back.
//! Say that it returned while its primary was cut off: the primary would go on as the winner of a tie between two, and
//! the two followers would elect one of them as a majority of three. So it is first *joining*, and whoever knows that
//! needs a quorum both with it and without it. Once every voter has told it so, it votes. Giving a vote up needs no such
//! care, since a quorum that does without a node is a quorum of the others too.
//!
//! Changes of the primaries spread as in Redis, so two nodes can briefly disagree. Acknowledged writes do not rest on
//! that: an in-sync set names its witnesses, and changing those takes a quorum of the old and of the new.

use std::collections::BTreeSet;

use slotwise_protocol::NodeId;
use slotwise_protocol::quorum::{Outcome, Quorum};
use tracing::warn;

use crate::Cluster;
use crate::node::Node;

/// In a larger cluster only primaries vote. Every voter saves every in-sync set, and that many nodes have enough
/// primaries to spread over three zones.
const MAX_NODES_FOR_FOLLOWERS_TO_VOTE: usize = 31;

/// A node's part in `cluster-replica-voting`. It is saved, since it matters most when that node is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Suffrage {
    /// It has not been heard from, does not know the setting, or has it off.
    Unknown,
    /// It has shut down in good order, or has yet to answer a ping. It votes only while it has slots.
    Withdrawn,
    Joining,
    Votes,
}

impl Suffrage {
    const NAMES: [(Self, &str); 3] =
        [(Self::Withdrawn, "withdrawn"), (Self::Joining, "joining"), (Self::Votes, "votes")];

    pub fn parse(text: &str) -> Option<Self> {
        Self::NAMES.iter().find(|(_, name)| *name == text).map(|(suffrage, _)| *suffrage)
    }

    pub fn name(self) -> Option<&'static str> {
        Self::NAMES.iter().find(|(suffrage, _)| *suffrage == self).map(|(_, name)| *name)
    }
}

/// The voters and tie-breakers at one moment, with those that are joining.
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
        Electorate { followers: self.do_followers_vote().then(|| self.followers_with(Suffrage::Joining)) }
    }

    /// The copies of shards with slots that have come at least this far. A replaced primary is one before it knows.
    fn followers_with(&self, least: Suffrage) -> BTreeSet<NodeId> {
        let is_copy = |node: &Node| self.owners().any(|owner| owner.shard == self.head_of(node).shard);
        let followers = self.nodes().filter(|node| !node.owns_slots() && node.suffrage >= least && is_copy(node));
        followers.map(|node| node.id).collect()
    }

    fn do_followers_vote(&self) -> bool {
        // A node that does not take part keeps to Redis's rule, so all others must.
        let objects = |peer: &Node| peer.suffrage == Suffrage::Unknown && (peer.owns_slots() || peer.contact.heard > 0);
        self.settings.replica_voting
            && self.is_small()
            && matches!(self.owners().count(), shards @ 1.. if shards == 1 || shards % 2 == 0)
            && !self.peers.values().any(|peer| peer.is_member() && objects(peer))
    }

    /// Where followers vote, the quorum of those that have joined.
    pub(crate) fn quorum(&self) -> Quorum {
        self.quorum_with(Suffrage::Votes)
    }

    fn quorum_with(&self, least: Suffrage) -> Quorum {
        let owners = self.owners().map(|owner| owner.id).collect();
        Quorum::of(owners, Some(self.followers_with(least)), self.settings.has_arbiter)
    }

    /// How these voters stand against the rest, without the casting vote.
    pub(crate) fn tally(&self, agrees: impl Fn(&Node) -> bool) -> Outcome {
        if self.do_followers_vote() {
            let tally = |least| self.quorum_with(least).tally(|id| self.node(id).is_some_and(&agrees));
            let is_growing = self.nodes().any(|node| node.suffrage == Suffrage::Joining);
            return tally(Suffrage::Votes).min(if is_growing { tally(Suffrage::Joining) } else { Outcome::Won });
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

    /// Takes in a peer's newest header. It begins to count only with a pong, so that no quorum comes to need a node
    /// which this one has never reached.
    pub(crate) fn note_suffrage(&mut self, id: NodeId, has_answered: bool) {
        let is_saved = self.is_small();
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let suffrage = match peer.native.filter(|native| native.replica_voting) {
            None => Suffrage::Unknown,
            Some(native)
                if (native.leaving && !native.has_joined) || (!has_answered && peer.suffrage < Suffrage::Joining) =>
            {
                Suffrage::Withdrawn
            }
            Some(native) if native.has_joined => Suffrage::Votes,
            Some(_) => Suffrage::Joining,
        };
        if std::mem::replace(&mut peer.suffrage, suffrage) != suffrage && is_saved {
            self.changed();
            if suffrage == Suffrage::Joining {
                // The ping tells it that it counts.
                self.check_on(id);
            }
        }
    }

    /// Moves this node's own suffrage on.
    pub(crate) fn pursue_suffrage(&mut self) {
        let is_counted_by_all = || {
            let voters = self.electorate();
            voters.includes(&self.me)
                && self.peers.values().all(|peer| !voters.includes(peer) || peer.contact.counts_us)
        };
        let suffrage = if !self.settings.replica_voting {
            Suffrage::Withdrawn
        } else if self.departure.is_some() {
            self.me.suffrage
        } else if self.me.suffrage == Suffrage::Votes || self.me.owns_slots() || is_counted_by_all() {
            Suffrage::Votes
        } else {
            Suffrage::Joining
        };
        if self.me.suffrage != suffrage {
            self.set_suffrage(suffrage);
        }
    }

    /// Whether the voters that have answered a ping numbered above `mark` can do without this follower.
    ///
    /// If they cannot, it keeps its vote, as it would in a crash. Say that the primary of one shard has died, and its
    /// only follower restarts before the arbiter has broken the tie. Had it given its vote up, it would need the dead
    /// primary's leave to vote again, and the shard would stay down.
    pub(crate) fn may_withdraw(&self, mark: u64) -> bool {
        let mut others = self.followers_with(Suffrage::Votes);
        others.remove(&self.me.id);
        let quorum = Quorum::of(self.owners().map(|owner| owner.id).collect(), Some(others), self.settings.has_arbiter);
        let outcome = quorum.tally(|id| self.peers.get(&id).is_some_and(|peer| peer.contact.acknowledged > mark));
        let can_go_on = outcome == Outcome::Won || (outcome == Outcome::Tied && self.settings.has_arbiter);
        can_go_on || self.me.suffrage != Suffrage::Votes
    }

    /// Until it has joined, the cluster is as easily stopped as without it. So it does not wait for the usual pings.
    pub(crate) fn ask_to_join(&mut self) {
        if self.me.suffrage == Suffrage::Joining {
            let voters = self.electorate();
            let is_due =
                |peer: &Node| voters.includes(peer) && !peer.contact.counts_us && peer.contact.ping_sent.is_none();
            if voters.includes(&self.me) {
                self.ping_all(is_due);
            }
        }
    }

    pub(crate) fn set_suffrage(&mut self, suffrage: Suffrage) {
        self.me.suffrage = suffrage;
        self.peers.values_mut().for_each(|peer| peer.contact.counts_us = false);
        self.changed_myself();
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
