//! Sending registers, and taking in those of others. Whatever an answer shows is saved before it is sent.

use slotwise_protocol::NodeId;

use super::{Note, Register, Roster, Worth};
use crate::membership::MAX_NODES;
use crate::message::Body;
use crate::{Cluster, LinkId, Millis};

/// How soon a node is asked again.
const REPEAT: Millis = 100;

/// What another node has said of this node's shard.
pub(super) struct Answer {
    pub register: Register,
    pub worth: Option<Worth>,
    pub at: Millis,
}

impl Cluster {
    pub(crate) fn receive_note(&mut self, link: LinkId, sender: NodeId, note: &Note) {
        let registers = &mut self.in_sync.saved.registers;
        let has_room = registers.len() < MAX_NODES;
        let changed = match registers.get_mut(&note.shard) {
            Some(register) => register.merge(&note.register),
            None => has_room && registers.insert(note.shard, note.register.clone()).is_none(),
        };
        self.pending.save |= changed;
        if note.shard == self.shard() {
            self.pending.view |= changed;
            let is_news = |known: &Answer| known.register.age() <= note.register.age();
            if self.in_sync.answers.get(&sender).is_none_or(is_news) {
                let answer = Answer { register: note.register.clone(), worth: note.worth, at: self.now };
                self.in_sync.answers.insert(sender, answer);
            }
        }
        if note.wants_answer {
            self.send_note(vec![link], note.shard, false);
        }
    }

    fn send_note(&mut self, links: Vec<LinkId>, shard: NodeId, wants_answer: bool) {
        let Some(register) = self.in_sync.saved.registers.get(&shard).cloned() else { return };
        let worth = if shard == self.shard() { self.worth() } else { Some(Worth::default()) };
        self.send(links, Body::Roster(Box::new(Note { shard, register, worth, wants_answer })));
    }

    /// Sends our shard's register to those of these nodes that have not just been sent it.
    pub(super) fn tell(&mut self, audience: impl IntoIterator<Item = NodeId>) {
        self.tell_of(self.shard(), audience);
    }

    fn tell_of(&mut self, shard: NodeId, audience: impl IntoIterator<Item = NodeId>) {
        let mut links = Vec::new();
        for id in audience {
            let is_due = self.in_sync.told.get(&id).is_none_or(|at| self.now - at >= REPEAT);
            if let Some(peer) = self.peers.get(&id).filter(|peer| is_due && peer.native.is_some())
                && let Some(link) = self.open_link(peer)
            {
                self.in_sync.told.insert(id, self.now);
                links.push(link);
            }
        }
        self.send_note(links, shard, true);
    }

    /// The newest roster of our shard that we have seen, whether or not our promise lets us accept it.
    pub(super) fn newest_roster(&self) -> Option<&Roster> {
        let seen = self.in_sync.answers.values().filter_map(|answer| answer.register.roster.as_ref());
        seen.chain(self.roster()).max_by_key(|roster| roster.age())
    }

    /// Whether a node has saved exactly this roster.
    pub(super) fn has_accepted(&self, id: NodeId, roster: &Roster) -> bool {
        let register = self.in_sync.answers.get(&id).map(|answer| &answer.register);
        id == self.me.id || register.and_then(|register| register.age().1) == Some(roster.age())
    }

    /// The shards whose running primaries still count on this node, as a copy or as a witness, with those primaries.
    fn dependants(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.in_sync.saved.registers.iter().filter_map(|(shard, register)| {
            let roster = register.roster.as_ref()?;
            let head = self.head_of(self.peers.get(&register.promised.author)?);
            let is_leading = head.is_primary() && head.shard == *shard && head.says(|native| native.keeps_roster);
            let counts = is_leading && head.is_fine() && self.open_link(head).is_some();
            (counts && roster.named().any(|id| *id == self.me.id)).then_some((*shard, head.id))
        })
    }

    /// A node that has no slots and is shutting down stays for as long as it is needed, which is a few round trips.
    pub(crate) fn is_counted_on(&self) -> bool {
        self.dependants().next().is_some()
    }

    /// Its copy of a roster may be out of date, so it asks.
    pub(super) fn hear_of_successors(&mut self) {
        if self.departure.is_some() && !self.me.is_voter() {
            let dependants: Vec<_> = self.dependants().collect();
            dependants.into_iter().for_each(|(shard, primary)| self.tell_of(shard, [primary]));
        }
    }
}
