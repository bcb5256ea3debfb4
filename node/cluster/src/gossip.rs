//! When to ping, and what heartbeats say about third nodes.

use slotwise_protocol::NodeId;

use crate::message::{Beat, Gossip, Header};
use crate::node::{Node, Role};
use crate::{Cluster, LinkId, Millis};

const MIN_ENTRIES: usize = 3;
/// The number of entries while a node's arrival is news, so that all meet within a few round trips.
const NEWS_ENTRIES: usize = 128;
/// With more peers than this, heartbeats between Slotwise nodes name few others while nothing changes.
const MANY_PEERS: usize = 16;
/// For how long after its pong a node is not pinged merely because another doubts it.
const RECHECK: Millis = 50;
const RANDOM_PING_PERIOD: Millis = 1000;
/// How often a follower pings its primary, so that the node timeout starts soon after the primary falls silent.
const WATCH_PERIOD: Millis = 150;

impl Cluster {
    pub(crate) fn send_due_pings(&mut self) {
        let now = self.now;
        let interval = self.settings.ping_period();
        self.ping_all(|peer| peer.contact.ping_sent.is_none() && now - peer.contact.pong_received > interval);

        // With a long node timeout, this is what keeps news moving.
        if now >= self.random_ping_at {
            self.random_ping_at = now + RANDOM_PING_PERIOD;
            let idle = self.peers.values().filter(|peer| peer.contact.ping_sent.is_none());
            if let Some(peer) = idle.min_by_key(|peer| peer.contact.pong_received) {
                self.ping(peer.id);
            }
        }
        self.watch_primary();
        self.ask_to_join();
    }

    /// Pings our primary often, which shows how far behind it we are. When it is late, the voters hear of it and start
    /// their own timeouts.
    fn watch_primary(&mut self) {
        let Some(primary) = self.my_primary() else { return };
        let tells_voters = primary.native.is_some() && primary.owns_slots();
        let (id, due) = (primary.id, primary.contact.pong_received + WATCH_PERIOD);
        match primary.contact.ping_sent {
            None if self.now < due => self.wake_at(due),
            None => self.ping(id),
            Some(sent) if tells_voters && (WATCH_PERIOD / 2..WATCH_PERIOD * 2).contains(&(self.now - sent)) => {
                let voters = self.electorate();
                self.announce_to(|peer| voters.includes(peer) && peer.native.is_some() && peer.id != id);
            }
            Some(_) => {}
        }
    }

    /// A tenth of the nodes at random, and all that seem to be in trouble.
    pub(crate) fn pick_gossip(&mut self) -> Vec<Gossip> {
        let wanted = if self.now < self.news_until { NEWS_ENTRIES } else { MIN_ENTRIES.max(self.peers.len() / 10) };
        self.gossip_with(wanted)
    }

    /// Random entries are most of an idle bus's bytes, and tell a peer only of nodes that it has missed. It may have
    /// missed some if the link is new or a node has joined lately. Otherwise one in each ping is enough: that still
    /// names every node to it about twice in a node timeout, whatever their number.
    pub(crate) fn pick_gossip_for(&mut self, receiver: NodeId, link: LinkId, beat: Beat) -> Vec<Gossip> {
        let changed_at = self.links.get(&link).map_or(self.now, |link| link.created).max(self.grew_at);
        let is_calm = self.now >= self.news_until && self.now - changed_at > self.settings.node_timeout;
        let is_native = self.peers.get(&receiver).is_some_and(|peer| peer.native.is_some());
        if is_calm && is_native && self.peers.len() > MANY_PEERS {
            self.gossip_with(usize::from(beat != Beat::Pong))
        } else {
            self.pick_gossip()
        }
    }

    /// All nodes that seem to be in trouble, and this many others.
    fn gossip_with(&mut self, wanted: usize) -> Vec<Gossip> {
        let primary = self.me.primary();
        let is_urgent = |peer: &Node| !peer.is_fine() || (Some(peer.id) == primary && peer.contact.ping_sent.is_some());
        let (mut chosen, mut others): (Vec<&Node>, Vec<&Node>) =
            self.peers.values().filter(|peer| peer.is_member()).partition(|peer| is_urgent(peer));
        // A node that has never answered us may be a ghost, which gossip would keep alive for ever.
        others.retain(|peer| peer.has_address() && peer.contact.heard > 0);
        for _ in 0..wanted.min(others.len()) {
            chosen.push(others.swap_remove(self.rng.usize(..others.len())));
        }
        chosen.into_iter().map(entry_about).collect()
    }

    pub(crate) fn learn_gossip(&mut self, header: &Header, entries: &[Gossip]) {
        for entry in entries.iter().filter(|entry| entry.id != header.sender) {
            match self.peers.get(&entry.id) {
                Some(peer) if peer.is_member() => self.compare_notes(header, entry),
                Some(_) => {}
                None => self.admit(entry),
            }
        }
    }

    fn compare_notes(&mut self, header: &Header, entry: &Gossip) {
        let unreachable = entry.flags.suspected || entry.flags.failed;
        self.note_report(header.sender, entry.id, unreachable);
        let Some(peer) = self.peers.get(&entry.id) else { return };
        let late_for_follower = entry.ping_sent != 0 && header.primary == Some(entry.id);
        if unreachable || late_for_follower {
            // Two nodes that are cut off from each other each say so in every pong. Asking the other at once, every
            // time, would go on as fast as the network allows.
            if self.now - peer.contact.pong_received >= RECHECK {
                self.check_on(entry.id);
            }
        } else if (!peer.is_fine() || !peer.has_address()) && entry.ping_sent == 0 && is_usable(entry) {
            // The sender reaches a node that we cannot, perhaps at a new address.
            self.move_peer(entry.id, entry.address.clone());
        }
    }

    /// Pings a peer now, unless we are waiting for it already.
    pub(crate) fn check_on(&mut self, id: NodeId) {
        if self.peers.get(&id).is_some_and(|peer| peer.contact.ping_sent.is_none()) {
            self.ping(id);
        }
    }

    /// Adds a node that a member vouches for.
    pub(crate) fn admit(&mut self, entry: &Gossip) {
        if self.node(entry.id).is_none() && !self.bans.contains_key(&entry.id) && is_usable(entry) {
            let mut node = Node::new(entry.id, self.random_id(), entry.address.clone());
            node.role = if entry.flags.follower { Role::Follower(None) } else { Role::Primary };
            if self.add_peer(node) {
                self.changed();
            }
        }
    }
}

fn is_usable(entry: &Gossip) -> bool {
    !entry.flags.no_address && !entry.flags.handshake && !entry.address.ip.is_empty()
}

fn entry_about(node: &Node) -> Gossip {
    let seconds = |time: Millis| (time / 1000) as u32;
    Gossip {
        id: node.id,
        address: node.address.clone(),
        flags: node.flags(),
        ping_sent: node.contact.ping_sent.map_or(0, seconds),
        pong_received: seconds(node.contact.pong_received),
    }
}
