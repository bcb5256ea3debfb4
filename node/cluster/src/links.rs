//! Bus connections. Each node dials every other, pings on that link, and answers on the links that it accepts.

use std::collections::VecDeque;

use slotwise_protocol::NodeId;

use crate::message::Beat;
use crate::node::Node;
use crate::{Cluster, Effect, LinkId, Millis};

/// The pause before the first, second and later new attempts to reach a peer.
const REDIAL_PAUSES: [Millis; 4] = [0, 5, 20, 100];
/// A fresh attempt beats waiting for TCP's ever rarer retries.
const CONNECT_TIMEOUT: Millis = 3000;
/// The least time for which a link from an unknown node may stay silent.
const STRANGER_TIMEOUT: Millis = 10_000;

/// Why a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closure {
    /// The host answered that nothing listens on the port.
    Refused,
    /// The other end closed or reset it.
    ByPeer,
    Other,
}

pub(crate) struct Link {
    pub direction: Direction,
    /// Unknown on an accepted link until a member speaks on it.
    pub peer: Option<NodeId>,
    pub created: Millis,
    pub heard: Millis,
    pub has_spoken: bool,
}

pub(crate) enum Direction {
    Dialing,
    /// Holds the sequence number and the time of each unanswered ping. Pongs come back in the same order.
    Outbound(VecDeque<(u64, Millis)>),
    Inbound {
        peer_ip: String,
        local_ip: String,
    },
}

impl Link {
    pub fn is_inbound(&self) -> bool {
        matches!(self.direction, Direction::Inbound { .. })
    }
}

impl Cluster {
    /// Takes in a connection that another node made.
    pub fn accepted(&mut self, peer_ip: String, local_ip: String) -> LinkId {
        self.add_link(Direction::Inbound { peer_ip, local_ip }, None)
    }

    /// The connection that [`Effect::Connect`] asked for is open.
    pub fn connected(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.direction = Direction::Outbound(VecDeque::new());
        let Some(peer) = link.peer.and_then(|peer| self.peers.get(&peer)) else { return };
        let beat = if peer.contact.introductions > 0 { Beat::Meet } else { Beat::Ping };
        self.probe(peer.id, beat);
    }

    /// A link has ended, or could not be opened.
    pub fn closed(&mut self, id: LinkId, closure: Closure) {
        let now = self.now;
        // A mesh's sidecar accepts every connection, and closes it if nothing listens behind.
        let is_dropped = closure == Closure::ByPeer && self.links.get(&id).is_some_and(|link| !link.has_spoken);
        let Some(peer) = self.remove_link(id) else { return };
        let contact = &mut peer.contact;
        let is_dropped_again = std::mem::replace(&mut contact.was_dropped, is_dropped) && is_dropped;
        let pause = REDIAL_PAUSES[(contact.failed_links as usize).min(REDIAL_PAUSES.len() - 1)];
        contact.failed_links = contact.failed_links.saturating_add(1);
        contact.dial_at = now + pause;
        let peer = peer.id;
        if closure == Closure::Refused || is_dropped_again {
            self.note_refusal(peer);
        }
        self.dial(peer);
    }

    pub(crate) fn close(&mut self, id: LinkId) {
        if self.links.contains_key(&id) {
            self.remove_link(id);
            self.pending.effects.push(Effect::Close(id));
        }
    }

    /// Returns the peer that has lost its outbound link by this.
    fn remove_link(&mut self, id: LinkId) -> Option<&mut Node> {
        let peer = self.peers.get_mut(&self.links.remove(&id)?.peer?)?;
        peer.contact.inbound.take_if(|link| *link == id);
        peer.contact.outbound.take_if(|link| *link == id).map(|_| peer)
    }

    fn add_link(&mut self, direction: Direction, peer: Option<NodeId>) -> LinkId {
        let id = LinkId(self.next_serial());
        self.links.insert(id, Link { direction, peer, created: self.now, heard: self.now, has_spoken: false });
        id
    }

    /// Opens a link to the peer, unless there is one or it is too soon.
    pub(crate) fn dial(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.contact.outbound.is_none()) else { return };
        // A peer that cannot be dialed is as silent as one that does not answer.
        peer.contact.ping_sent.get_or_insert(self.now);
        let dial_at = peer.contact.dial_at;
        if !peer.has_address() || self.now < dial_at {
            return self.wake_at(dial_at);
        }
        let (host, port) = (peer.address.ip.clone(), peer.address.bus_port);
        let link = self.add_link(Direction::Dialing, Some(id));
        self.peers.entry(id).and_modify(|peer| peer.contact.outbound = Some(link));
        self.pending.effects.push(Effect::Connect { link, host, port });
    }

    pub(crate) fn redial(&mut self, id: NodeId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.contact.dial_at = self.now;
        if let Some(link) = peer.contact.outbound {
            self.close(link);
        }
        self.dial(id);
    }

    /// Records that an accepted link is this member's. A member has one, so any older one is dead.
    pub(crate) fn attribute_link(&mut self, id: LinkId, sender: NodeId) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.peer.is_none()) else { return };
        let Some(peer) = self.peers.get_mut(&sender) else { return };
        link.peer = Some(sender);
        peer.contact.introductions = 0;
        if let Some(older) = peer.contact.inbound.replace(id) {
            self.close(older);
        }
    }

    /// The link on which we can send to this peer now.
    pub(crate) fn open_link(&self, peer: &Node) -> Option<LinkId> {
        let is_open = |link: &Link| matches!(link.direction, Direction::Outbound(_));
        peer.contact.outbound.filter(|id| self.links.get(id).is_some_and(is_open))
    }

    pub(crate) fn tend_links(&mut self) {
        let stuck: Vec<_> = self.links.iter().filter(|(_, link)| self.is_stuck(link)).map(|(id, _)| *id).collect();
        stuck.into_iter().for_each(|link| self.close(link));
        for peer in self.select(|peer| peer.contact.outbound.is_none()) {
            self.dial(peer);
        }
    }

    /// A connection can die unnoticed while its peer lives, so a new one gets its chance before the peer is suspected.
    fn is_stuck(&self, link: &Link) -> bool {
        let (timeout, age) = (self.settings.node_timeout, self.now - link.created);
        match (&link.direction, link.peer) {
            (Direction::Dialing, _) => age > CONNECT_TIMEOUT,
            (Direction::Inbound { .. }, None) => self.now - link.heard > STRANGER_TIMEOUT.max(2 * timeout),
            (Direction::Outbound(_), Some(peer)) if age > timeout => self.peers.get(&peer).is_some_and(|peer| {
                let waited = peer.contact.ping_sent.map_or(0, |sent| self.now - sent);
                waited > 2 * timeout || waited.min(self.now - peer.contact.heard) > timeout / 2
            }),
            _ => false,
        }
    }
}
