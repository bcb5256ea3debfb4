//! Sending registers, and taking in those of others. Whatever an answer shows is saved before it is sent.

use slotwise_protocol::{Capabilities, NodeId};

use super::{InSyncSet, LogPosition, Note, Register};
use crate::membership::MAX_NODES;
use crate::message::Body;
use crate::{Cluster, LinkId, Millis};

/// How soon a node is asked again.
const REPEAT: Millis = 100;

/// What another node has said of this node's shard.
pub(super) struct Answer {
    pub register: Register,
    pub position: Option<LogPosition>,
    pub at: Millis,
}

impl Cluster {
    pub(crate) fn receive_note(&mut self, link: LinkId, sender: NodeId, note: &Note) {
        let own_set = self.in_sync_set().map(InSyncSet::age);
        let registers = &mut self.in_sync.saved.registers;
        let has_room = registers.len() < MAX_NODES;
        let changed = match registers.get_mut(&note.shard) {
            Some(register) => register.merge(&note.register),
            None => has_room && registers.insert(note.shard, note.register.clone()).is_none(),
        };
        self.pending.save |= changed;
        if note.shard == self.shard() {
            self.pending.view |= changed;
            // A node saves its own sets before it sends them, so nodes.conf has been put back to an earlier state.
            if self.in_sync_set().is_some_and(|set| set.term.author == self.me.id && Some(set.age()) > own_set) {
                self.disprove_files();
            }
            let is_news = |known: &Answer| known.register.age() <= note.register.age();
            if self.in_sync.answers.get(&sender).is_none_or(is_news) {
                let answer = Answer { register: note.register.clone(), position: note.position, at: self.now };
                self.in_sync.answers.insert(sender, answer);
            }
        }
        self.casting_vote.note_register(sender, note);
        if note.wants_answer {
            self.send_note(vec![link], note.shard, false);
        }
    }

    pub(crate) fn send_note(&mut self, links: Vec<LinkId>, shard: NodeId, wants_answer: bool) {
        let Some(register) = self.in_sync.saved.registers.get(&shard).cloned() else { return };
        let position = if shard == self.shard() { self.position() } else { Some(LogPosition::default()) };
        let reads_tie_breakers = |link: &LinkId| {
            let peer = self.links.get(link).and_then(|link| self.peers.get(&link.peer?));
            peer.is_some_and(|peer| peer.says(|native| native.capabilities.contains(Capabilities::REPLICA_VOTING)))
        };
        let (new, old) = links.into_iter().partition(reads_tie_breakers);
        for (links, register) in [(old, register.without_tie_breakers()), (new, register)] {
            self.send(links, Body::InSyncSet(Box::new(Note { shard, register, position, wants_answer })));
        }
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
                // Until then it may be another process than the one that we know, of another version.
                && self.links.get(&link).is_some_and(|link| link.has_spoken)
            {
                self.in_sync.told.insert(id, self.now);
                links.push(link);
            }
        }
        self.send_note(links, shard, true);
    }

    /// The newest in-sync set of our shard that we have seen, whether or not our promise lets us accept it.
    pub(super) fn newest_in_sync_set(&self) -> Option<&InSyncSet> {
        let seen = self.in_sync.answers.values().filter_map(|answer| answer.register.set.as_ref());
        seen.chain(self.in_sync_set()).max_by_key(|set| set.age())
    }

    /// Whether a node has saved exactly this in-sync set.
    pub(super) fn has_accepted(&self, id: NodeId, set: &InSyncSet) -> bool {
        let register = self.in_sync.answers.get(&id).map(|answer| &answer.register);
        id == self.me.id || register.and_then(|register| register.age().1) == Some(set.age())
    }

    /// The shards whose running primaries still count on this node, as a copy or as a witness, with those primaries.
    fn dependants(&self) -> impl Iterator<Item = (NodeId, NodeId)> {
        self.in_sync.saved.registers.iter().filter_map(|(shard, register)| {
            let set = register.set.as_ref()?;
            let head = self.head_of(self.peers.get(&register.promised.author)?);
            let is_leading = head.is_primary() && head.shard == *shard && head.says(|native| native.keeps_in_sync_set);
            let counts = is_leading && head.is_fine() && self.open_link(head).is_some();
            (counts && set.named().any(|id| *id == self.me.id)).then_some((*shard, head.id))
        })
    }

    /// A node that has no slots and is shutting down stays for as long as it is needed, which is a few round trips.
    pub(crate) fn is_counted_on(&self) -> bool {
        self.dependants().next().is_some()
    }

    /// Its copy of an in-sync set may be out of date, so it asks.
    pub(super) fn hear_of_successors(&mut self) {
        if self.departure.is_some() && !self.me.owns_slots() {
            let dependants: Vec<_> = self.dependants().collect();
            dependants.into_iter().for_each(|(shard, primary)| self.tell_of(shard, [primary]));
        }
    }
}
