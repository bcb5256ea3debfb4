//! The way of a message: who sent it, whether it is news, and which rules it goes to.

use crate::links::Direction;
use crate::message::{Beat, Body, Header, Heartbeat, Message};
use crate::{Cluster, Effect, LinkId};

impl Cluster {
    pub fn receive(&mut self, link: LinkId, message: &Message) {
        let Message { header, body } = message;
        *self.received.entry(body.kind()).or_default() += 1;
        if !self.identify(link, message) {
            return self.receive_from_stranger(link, message);
        }
        if header.native.is_some_and(|native| native.keepalive) {
            return self.note_life(header.sender, false);
        }
        let fresh = self.note_header(header);
        match body {
            Body::Heartbeat(beat, heartbeat) => self.receive_heartbeat(link, header, *beat, heartbeat, fresh),
            Body::Fail(failed) => self.receive_failure(header.sender, *failed),
            Body::Publish(publication) => self.pending.effects.push(Effect::Deliver(publication.clone())),
            Body::VoteRequest => {
                self.note_rival(header);
                self.consider_vote(link, header);
            }
            Body::Vote => self.count_vote(header),
            Body::Update(claim) => self.receive_update(claim),
            Body::PauseRequest => self.receive_pause_request(header.sender),
            Body::InSyncSet(note) => self.receive_note(link, header.sender, note),
            Body::Move(note) => self.receive_move_note(header, note, fresh),
        }
    }

    /// Says whether the message comes from a member, on a link that is that member's.
    fn identify(&mut self, id: LinkId, Message { header, body }: &Message) -> bool {
        let Some(link) = self.links.get_mut(&id) else { return false };
        (link.heard, link.has_spoken) = (self.now, true);
        match link.peer {
            Some(expected) if expected == header.sender => {}
            Some(_) if link.is_inbound() => self.close(id),
            Some(expected) if matches!(body, Body::Heartbeat(Beat::Pong, _)) => self.meet_at_link(id, expected, header),
            Some(_) => {}
            None => self.attribute_link(id, header.sender),
        }
        self.links.get(&id).is_some_and(|link| link.peer == Some(header.sender))
    }

    fn receive_from_stranger(&mut self, link: LinkId, Message { header, body }: &Message) {
        let Body::Heartbeat(beat @ (Beat::Ping | Beat::Meet), heartbeat) = body else { return };
        if self.links.get(&link).is_some_and(|link| link.is_inbound()) {
            if *beat == Beat::Meet {
                self.receive_meet(link, header, heartbeat);
            }
            self.send_heartbeat(link, Beat::Pong, header.sender);
        }
    }

    /// Takes in what any message says, and returns false if a later message has overtaken it.
    fn note_header(&mut self, header: &Header) -> bool {
        if header.current_epoch > self.current_epoch {
            self.current_epoch = header.current_epoch;
            self.pending.save = true;
        }
        let Some(peer) = self.peers.get_mut(&header.sender) else { return false };
        let runs = peer.native.zip(header.native);
        let restarted = runs.is_some_and(|(known, new)| known.run != new.run);
        let overtaken = runs.is_some_and(|(known, new)| known.run == new.run && new.sequence < known.sequence);
        if !overtaken {
            (peer.native, peer.offset) = (header.native, header.offset);
            self.pending.save |= peer.note_final_offset();
            if restarted {
                // What the last process answered, and what it failed at, says nothing of this one.
                peer.contact.acknowledged = 0;
                peer.contact.failed_handovers = 0;
                peer.contact.handover_barred_until = 0;
            }
            if restarted && self.me.primary() == Some(header.sender) {
                // The pause that a planned failover counts on ended with the process.
                self.takeover = None;
                self.forget_primarys_offsets();
            }
            self.note_pause(header);
            self.note_suffrage(header.sender, false);
        }
        self.note_life(header.sender, !overtaken);
        !overtaken
    }

    fn receive_heartbeat(&mut self, link: LinkId, header: &Header, beat: Beat, heartbeat: &Heartbeat, fresh: bool) {
        if fresh {
            self.learn_addresses(link, header, beat);
            self.learn_names(header, heartbeat);
            // Gossip goes first: it may introduce the primary that the header names.
            self.learn_gossip(header, &heartbeat.gossip);
            self.learn_role(header, heartbeat.shard);
            self.learn_bans(&heartbeat.forgotten);
        }
        // The correction precedes the pong, so a node that has the pong knows of any slots that it has lost.
        let is_outranked = self.correct_claim(link, header);
        if let Some(peer) = self.peers.get_mut(&header.sender) {
            peer.contact.is_outranked = is_outranked;
            peer.contact.counts_us |= header.native.is_some_and(|native| native.counts_receiver);
        }
        match beat {
            Beat::Ping | Beat::Meet => self.send_heartbeat(link, Beat::Pong, header.sender),
            Beat::Pong => self.receive_pong(link, header),
        }
    }

    fn receive_pong(&mut self, link: LinkId, header: &Header) {
        let sender = header.sender;
        let Some(Direction::Outbound(unanswered)) = self.links.get_mut(&link).map(|link| &mut link.direction) else {
            return;
        };
        let Some(contact) = self.peers.get_mut(&sender).map(|peer| &mut peer.contact) else { return };
        if let Some(ping) = unanswered.pop_front() {
            (contact.acknowledged, contact.acknowledged_sent) = ping;
        }
        contact.ping_sent = None;
        contact.pong_received = self.now;
        contact.failed_links = 0;
        self.note_answer(sender);
        self.note_suffrage(sender, true);
        self.sample_offset(sender, &header.slots);
    }

    fn learn_names(&mut self, header: &Header, heartbeat: &Heartbeat) {
        let Some(peer) = self.peers.get_mut(&header.sender) else { return };
        peer.contact.reads_all_extensions = heartbeat.reads_all_extensions;
        // A node leaves its extensions out until it knows that we read them. Redis 7.0 and we always send a hostname.
        let complete = heartbeat.shard.is_some();
        let has_hostname = complete || header.native.is_some() || !heartbeat.reads_all_extensions;
        let hostname = if has_hostname { &heartbeat.hostname } else { &peer.hostname };
        let human_name = if complete { &heartbeat.human_name } else { &peer.human_name };
        if (hostname, human_name, header.no_failover) != (&peer.hostname, &peer.human_name, peer.no_failover) {
            (peer.hostname, peer.human_name, peer.no_failover) =
                (hostname.clone(), human_name.clone(), header.no_failover);
            self.changed();
        }
    }
}
