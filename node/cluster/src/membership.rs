//! How nodes join, move and are forgotten.

use std::net::IpAddr;

use slotwise_protocol::NodeId;
use tracing::{debug, info};

use crate::links::Direction;
use crate::message::{Address, Beat, Header, Heartbeat};
use crate::node::{Node, Role};
use crate::{Cluster, Effect, LinkId, Millis};

/// The most nodes that one node keeps track of, handshakes included.
pub(crate) const MAX_NODES: usize = 4096;
const MIN_HANDSHAKE_TIMEOUT: Millis = 1000;
/// How often a node that we were told to meet is greeted, if it never calls back.
const INTRODUCTIONS: u8 = 5;
/// How long the arrival of a node is news.
const NEWS_PERIOD: Millis = 1000;
/// How long a peer is silent before its hostname is looked up, and the time between lookups.
const RESOLVE_PERIOD: Millis = 1000;
/// The longest ban that a peer can ask for.
const MAX_BAN_SECONDS: u64 = 24 * 60 * 60;

impl Cluster {
    /// Starts to find out who is at an address. Returns false if there is no room for another node.
    pub(crate) fn start_handshake(&mut self, address: Address, introduce: bool) -> bool {
        if self.peers.values().any(|peer| !peer.is_member() && peer.address == address) {
            return true;
        }
        let mut node = Node::new(self.random_id(), self.random_id(), address);
        node.handshake = Some(self.now);
        node.contact.introductions = if introduce { INTRODUCTIONS } else { 0 };
        self.add_peer(node)
    }

    pub(crate) fn add_peer(&mut self, node: Node) -> bool {
        let (id, has_room) = (node.id, self.peers.len() + 1 < MAX_NODES);
        if has_room {
            self.peers.insert(id, node);
            self.grew_at = self.now;
            self.dial(id);
        }
        has_room
    }

    /// A stranger asks to join. It becomes a member once it answers at its address.
    pub(crate) fn receive_meet(&mut self, link: LinkId, header: &Header, heartbeat: &Heartbeat) {
        self.learn_own_ip(link, Beat::Meet);
        if let Some(address) = self.address_of_sender(link, header).filter(|_| header.sender != self.me.id) {
            self.start_handshake(address, false);
            heartbeat.gossip.iter().for_each(|entry| self.admit(entry));
        }
    }

    /// A link that we opened is answered under an id that we did not expect.
    pub(crate) fn meet_at_link(&mut self, link: LinkId, expected: NodeId, header: &Header) {
        let Some(node) = self.peers.get_mut(&expected) else { return };
        if node.is_member() {
            info!("Another node now answers at the address of {node}");
            node.address.ip.clear();
            self.close(link);
            return self.changed();
        }
        let address = node.address.clone();
        if self.node(header.sender).is_some() {
            self.remove_peer(expected);
            if self.peers.get(&header.sender).is_some_and(|known| known.contact.ping_sent.is_some()) {
                self.move_peer(header.sender, address);
            }
        } else if let Some(mut node) = self.peers.remove(&expected) {
            (node.id, node.handshake) = (header.sender, None);
            debug!("Node {node} has joined");
            self.peers.insert(node.id, node);
            self.bans.remove(&header.sender);
            self.links.entry(link).and_modify(|link| link.peer = Some(header.sender));
            self.news_until = self.now + NEWS_PERIOD;
            self.changed_myself();
        }
    }

    pub(crate) fn learn_addresses(&mut self, link: LinkId, header: &Header, beat: Beat) {
        self.learn_own_ip(link, beat);
        if let Some(address) = self.address_of_sender(link, header) {
            self.move_peer(header.sender, address);
        }
    }

    /// Our address is the one at which peers reach us. It may have changed since the file was written.
    fn learn_own_ip(&mut self, link: LinkId, beat: Beat) {
        let Some(Direction::Inbound { local_ip, .. }) = self.links.get(&link).map(|link| &link.direction) else {
            return;
        };
        if self.settings.announce_ip.is_empty() && (beat == Beat::Meet || !self.ip_confirmed) {
            self.ip_confirmed = true;
            if self.me.address.ip != *local_ip {
                info!("Peers reach this node at {local_ip}");
                self.me.address.ip = local_ip.clone();
                self.changed();
            }
        }
    }

    fn address_of_sender(&self, link: LinkId, header: &Header) -> Option<Address> {
        let Direction::Inbound { peer_ip, .. } = &self.links.get(&link)?.direction else { return None };
        let ip = if header.address.ip.is_empty() { peer_ip } else { &header.address.ip };
        Some(Address { ip: ip.clone(), ..header.address })
    }

    pub(crate) fn move_peer(&mut self, id: NodeId, address: Address) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.address != address) else { return };
        info!("Node {peer} is now at {}:{}", address.ip, address.port);
        peer.address = address;
        self.redial(id);
        self.changed();
    }

    /// The answer to [`Effect::Resolve`].
    pub fn resolved(&mut self, id: NodeId, ips: &[IpAddr]) {
        let Some(peer) = self.peers.get(&id).filter(|peer| self.is_lost(peer)) else { return };
        let known: Option<IpAddr> = peer.address.ip.parse().ok();
        let same_family = ips.iter().find(|ip| known.is_some_and(|known| known.is_ipv4() == ip.is_ipv4()));
        if let Some(ip) = same_family.or(ips.first()).filter(|_| known.is_none_or(|known| !ips.contains(&known))) {
            self.move_peer(id, Address { ip: ip.to_string(), ..peer.address });
        }
    }

    fn is_lost(&self, peer: &Node) -> bool {
        let silent = self.now - peer.contact.heard > RESOLVE_PERIOD;
        silent && peer.contact.ping_sent.is_some_and(|sent| !peer.has_address() || self.now - sent > RESOLVE_PERIOD)
    }

    pub(crate) fn tend_membership(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout.max(MIN_HANDSHAKE_TIMEOUT));
        self.bans.retain(|_, until| *until > now);
        for id in self.select(|peer| peer.handshake.is_some_and(|began| now - began > timeout)) {
            self.remove_peer(id);
        }
        // A node whose own half of the handshake timed out would never learn of us. Valkey takes one MEET a link.
        let is_old = |link| self.links.get(&link).is_some_and(|link| now - link.created > timeout);
        for id in self.select(|peer| peer.contact.introductions > 0 && peer.contact.outbound.is_some_and(is_old)) {
            self.peers.entry(id).and_modify(|peer| peer.contact.introductions -= 1);
            self.redial(id);
        }
        for id in self.select(|peer| !peer.hostname.is_empty() && now >= peer.contact.resolve_at && self.is_lost(peer))
        {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            peer.contact.resolve_at = now + RESOLVE_PERIOD;
            self.pending.effects.push(Effect::Resolve { node: id, hostname: peer.hostname.clone() });
        }
    }

    pub(crate) fn learn_bans(&mut self, bans: &[(NodeId, u64)]) {
        for &(id, seconds) in bans {
            if self.peers.contains_key(&id) && self.me.primary() != Some(id) {
                self.forget(id, seconds.min(MAX_BAN_SECONDS) * 1000);
            }
        }
    }

    pub(crate) fn forget(&mut self, id: NodeId, ban: Millis) {
        if self.bans.len() < MAX_NODES {
            self.bans.insert(id, self.now + ban);
        }
        self.remove_peer(id);
    }

    /// Removes a node and every mention of it.
    pub(crate) fn remove_peer(&mut self, id: NodeId) {
        let Some(node) = self.peers.remove(&id) else { return };
        [node.contact.outbound, node.contact.inbound].into_iter().flatten().for_each(|link| self.close(link));
        self.migrating.retain(|_, target| *target != id);
        self.importing.retain(|_, source| *source != id);
        for peer in self.peers.values_mut() {
            peer.reports.remove(&id);
            if peer.primary() == Some(id) {
                peer.role = Role::Follower(None);
            }
        }
        if node.is_member() {
            self.forget_in_sync_sets();
            self.changed();
        }
    }
}
