//! Building and sending messages.

use slotwise_protocol::{Capabilities, NodeId};

use crate::electorate::Suffrage;
use crate::links::Direction;
use crate::message::{Address, Beat, Body, Header, Heartbeat, Holding, Message, Native, Publication};
use crate::node::Node;
use crate::{Cluster, Effect, LinkId};

/// A link with this many unanswered pings gets no more.
const MAX_UNANSWERED_PINGS: usize = 64;
/// The most bans that one heartbeat passes on.
const MAX_BANS_SENT: usize = 256;

impl Cluster {
    /// Passes a client's message on to the other nodes, or to those of this shard.
    pub fn publish(&mut self, publication: Publication) {
        let (head, sharded) = (self.head_of(&self.me).id, publication.sharded);
        let links = self.links_to(|peer| !sharded || peer.id == head || peer.primary() == Some(head));
        self.send(links, Body::Publish(publication));
    }

    /// A pong that the driver may send on any link while it waits for a later save. Take it when all is saved.
    pub fn keepalive(&self) -> Message {
        let mut header = self.header();
        header.native = header.native.map(|native| Native { keepalive: true, ..native });
        Message { header, body: Body::Heartbeat(Beat::Pong, self.introduction(false)) }
    }

    fn header(&self) -> Header {
        let claim = self.head_of(&self.me).claim();
        Header {
            sender: self.me.id,
            address: Address { ip: self.settings.announce_ip.clone(), ..self.me.address },
            primary: self.me.primary(),
            current_epoch: self.current_epoch,
            config_epoch: claim.epoch,
            slots: claim.slots,
            offset: self.my_offset(),
            no_failover: self.me.no_failover,
            cluster_up: self.up,
            paused: false,
            planned: false,
            native: Some(self.native()),
        }
    }

    pub(crate) fn native(&self) -> Native {
        Native {
            run: self.run,
            sequence: self.sequence,
            holding: self.holding,
            linked: self.is_linked(),
            loading: self.loading || (self.replication.is_loading() && !self.me.is_primary()),
            recovering: self.is_recovering(),
            leaving: self.departure.is_some(),
            handing_over: false,
            keepalive: false,
            keeps_in_sync_set: self.keeps_in_sync_set(),
            in_sync: self.is_in_sync(),
            capabilities: Capabilities::OURS,
            copy: self.copy_state(),
            generation: self.my_generation(),
            is_closed: self.has_stopped_writes(),
            has_stray_keys: self.strays.slots.count > 0,
            is_migrating: !self.migrating.is_empty(),
            replica_voting: self.settings.replica_voting,
            has_joined: self.me.suffrage == Suffrage::Votes,
            counts_receiver: false,
            has_casting_vote: self.casting_vote.is_held,
            breaks_tie: false,
            sentinel_port: self.settings.sentinel_port,
        }
    }

    fn my_generation(&self) -> u32 {
        if self.me.is_primary() || self.holding > Holding::Nothing { self.replication.generation } else { 0 }
    }

    /// An offset into another shard's log must not pass for progress in this one. A primary leaves out the pings at the
    /// end of its log, for lack of which no follower is behind, except where a successor is to reach the very end.
    pub(crate) fn my_offset(&self) -> u64 {
        match self.restart.loaded {
            _ if self.is_yielding() => 0,
            Some(loaded) if self.is_recovering() || self.handover.is_some() => loaded.offset,
            _ if self.handover.is_some() => self.replication.sendable,
            _ if self.me.is_primary() => self.replication.last_write,
            _ if self.holding > Holding::Nothing => self.replication.offset,
            _ => 0,
        }
    }

    pub(crate) fn send(&mut self, links: Vec<LinkId>, body: Body) {
        self.send_with(links, body, |_| {});
    }

    pub(crate) fn send_with(&mut self, links: Vec<LinkId>, body: Body, amend: impl FnOnce(&mut Header)) {
        if links.is_empty() {
            return;
        }
        self.sequence += 1;
        let mut header = self.header();
        amend(&mut header);
        *self.sent.entry(body.kind()).or_default() += links.len() as u64;
        self.pending.effects.push(Effect::Send { links, message: Box::new(Message { header, body }) });
    }

    /// The open links to the members that pass a test.
    pub(crate) fn links_to(&self, test: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        let members = self.peers.values().filter(|peer| peer.is_member() && test(peer));
        members.filter_map(|peer| self.open_link(peer)).collect()
    }

    pub(crate) fn broadcast(&mut self, body: Body) {
        self.send(self.links_to(|_| true), body);
    }

    pub(crate) fn ping(&mut self, peer: NodeId) {
        self.probe(peer, Beat::Ping);
    }

    pub(crate) fn ping_all(&mut self, test: impl Fn(&Node) -> bool) {
        self.select(test).into_iter().for_each(|peer| self.ping(peer));
    }

    /// Sends a heartbeat that demands an answer.
    pub(crate) fn probe(&mut self, id: NodeId, beat: Beat) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let Some(link) = peer.contact.outbound else { return };
        let Some(Direction::Outbound(unanswered)) = self.links.get_mut(&link).map(|link| &mut link.direction) else {
            return;
        };
        peer.contact.ping_sent.get_or_insert(self.now);
        if unanswered.len() < MAX_UNANSWERED_PINGS {
            unanswered.push_back((self.sequence + 1, self.now));
            self.note_ping(id);
            self.send_heartbeat(link, beat, id);
        }
    }

    /// A stranger hears nothing about other nodes.
    pub(crate) fn send_heartbeat(&mut self, link: LinkId, beat: Beat, receiver: NodeId) {
        let heartbeat = match self.peers.get(&receiver).map(|peer| peer.contact.reads_all_extensions) {
            Some(all_extensions) => {
                Heartbeat { gossip: self.pick_gossip_for(receiver, link, beat), ..self.introduction(all_extensions) }
            }
            None => self.introduction(false),
        };
        let offer = self.offer_to(receiver);
        let joining = self.peers.get(&receiver).filter(|peer| peer.suffrage == Suffrage::Joining);
        let counts_receiver = joining.is_some_and(|peer| self.electorate().includes(peer));
        self.send_with(vec![link], Body::Heartbeat(beat, heartbeat), |header| {
            header.paused = offer.is_some();
            header.native =
                header.native.map(|native| Native { handing_over: offer == Some(true), counts_receiver, ..native });
        });
    }

    pub(crate) fn announce(&mut self) {
        self.announce_to(|_| true);
    }

    /// Sends a heartbeat that needs no answer to the members that pass a test.
    pub(crate) fn announce_to(&mut self, test: impl Fn(&Node) -> bool) {
        for all_extensions in [true, false] {
            let links = self.links_to(|peer| peer.contact.reads_all_extensions == all_extensions && test(peer));
            if !links.is_empty() {
                let heartbeat = Heartbeat { gossip: self.pick_gossip(), ..self.introduction(all_extensions) };
                self.send(links, Body::Heartbeat(Beat::Pong, heartbeat));
            }
        }
    }

    /// A heartbeat without gossip.
    fn introduction(&self, all_extensions: bool) -> Heartbeat {
        let basic = Heartbeat { hostname: self.me.hostname.clone(), reads_all_extensions: true, ..Default::default() };
        if !all_extensions {
            return basic;
        }
        let bans = self.bans.iter().map(|(id, until)| (*id, until.saturating_sub(self.now) / 1000));
        Heartbeat {
            human_name: self.me.human_name.clone(),
            shard: Some(self.head_of(&self.me).shard),
            forgotten: bans.filter(|(_, seconds)| *seconds > 0).take(MAX_BANS_SENT).collect(),
            ..basic
        }
    }
}
