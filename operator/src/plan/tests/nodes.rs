//! A model of the cluster protocol: each node has its own view, which changes only by gossip and commands.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use slotwise_protocol::{Epoch, NodeId, NodeLine, SlotSet};

use crate::observation::View;
use crate::plan::{Consent, Step, Target};

#[derive(Clone)]
pub struct Node {
    pub me: NodeLine,
    pub peers: BTreeMap<NodeId, NodeLine>,
    /// The slots whose keys it has.
    pub keys: SlotSet,
    /// Set while it runs.
    pub ip: Option<IpAddr>,
    linked: bool,
    was_linked: bool,
    banned: BTreeSet<NodeId>,
    /// Slots that their owner has stopped claiming, and that any other claim therefore wins.
    disowned: SlotSet,
}

impl Node {
    pub fn new(id: NodeId, hostname: String) -> Self {
        let mut me = NodeLine { hostname, ..NodeLine::new(id) };
        me.flags.primary = true;
        let (peers, banned, disowned) = Default::default();
        Self { me, peers, keys: SlotSet::new(), ip: None, linked: false, was_linked: false, banned, disowned }
    }

    pub fn start(&mut self, ip: IpAddr) {
        (self.ip, self.me.ip) = (Some(ip), ip.to_string());
    }

    pub fn stop(&mut self) {
        (self.ip, self.linked, self.was_linked) = (None, false, false);
    }

    fn follow(&mut self, primary: Option<NodeId>) {
        (self.me.primary, self.linked, self.was_linked) = (primary, false, false);
        (self.me.flags.primary, self.me.flags.follower) = (primary.is_none(), primary.is_some());
        self.me.migrating.clear();
        self.me.importing.clear();
    }

    fn outrank_all(&mut self) {
        let epochs = self.peers.values().map(|line| line.config_epoch);
        self.me.config_epoch = epochs.fold(self.me.config_epoch, Epoch::max).next();
    }

    fn claim(&mut self, slots: &SlotSet) {
        self.peers.values_mut().for_each(|line| line.slots = line.slots.difference(slots));
        self.me.slots = self.me.slots.union(slots);
        self.disowned = self.disowned.difference(slots);
    }

    /// Takes in what a peer says of itself. A slot goes to the claim with the higher epoch, and its loser drops its keys.
    fn hear(&mut self, said: &NodeLine) {
        let others = self.peers.values().filter(|line| line.id != said.id).chain([&self.me]);
        let stronger = others.filter(|line| line.config_epoch >= said.config_epoch && !line.slots.is_empty());
        let won = stronger.fold(said.slots.clone(), |won, line| won.difference(&line.slots));
        let won = won.union(&said.slots.intersection(&self.disowned));
        let leader = self.me.primary.and_then(|id| self.peers.get(&id)).unwrap_or(&self.me);
        let is_succeeded = !won.is_empty() && leader.slots == won && leader.id != said.id;
        let kept = self.peers.get(&said.id).filter(|_| said.flags.primary).map(|line| line.slots.clone());
        self.disowned = self.disowned.union(&kept.clone().unwrap_or_default()).difference(&said.slots);
        if !is_succeeded {
            self.keys = self.keys.difference(&self.me.slots.intersection(&won));
        }
        if !won.is_empty() {
            self.peers.values_mut().chain([&mut self.me]).for_each(|line| line.slots = line.slots.difference(&won));
        }
        let (migrating, importing) = Default::default();
        let slots = kept.unwrap_or_default().union(&won);
        self.peers.insert(said.id, NodeLine { slots, migrating, importing, ..said.clone() });
        if is_succeeded {
            self.follow(Some(said.id));
        }
        let collides = said.flags.primary && self.me.flags.primary && said.config_epoch == self.me.config_epoch;
        if collides && self.me.id < said.id {
            self.outrank_all();
        }
    }
}

#[derive(Clone, Default)]
pub struct Nodes(pub BTreeMap<NodeId, Node>);

impl Nodes {
    pub fn get(&mut self, id: NodeId) -> &mut Node {
        self.0.get_mut(&id).unwrap()
    }

    fn running(&self) -> impl Iterator<Item = &Node> {
        self.0.values().filter(|node| node.ip.is_some())
    }

    fn reaches(&self, from: NodeId, to: NodeId) -> bool {
        let peer = self.0.get(&to).filter(|peer| peer.ip.is_some());
        peer.zip(self.0[&from].peers.get(&to)).is_some_and(|(peer, line)| line.ip == peer.me.ip)
    }

    pub fn view(&self, id: NodeId) -> Option<View> {
        let node = &self.0[&id];
        let fed = self.running().filter(|other| other.me.primary == Some(id) && other.linked);
        let owned = node.peers.values().filter(|line| !line.flags.failed).chain([&node.me]);
        Some(View {
            ip: node.ip?,
            myself: node.me.clone(),
            peers: node.peers.values().cloned().collect(),
            serving: owned.fold(SlotSet::full(), |rest, line| rest.difference(&line.slots)).is_empty(),
            linked: node.linked,
            was_linked: node.was_linked,
            offset: 0,
            feeds: fed.filter_map(|follower| follower.ip).collect(),
            roster: None,
            has_keys: !node.keys.is_empty(),
            used_memory: 0,
            capacity: None,
            wrong_settings: BTreeMap::new(),
            has_old_password: false,
            is_moving: false,
        })
    }

    /// Lets time pass. `happens` decides of each message, sync and election whether it takes place now.
    pub fn tick(&mut self, mut happens: impl FnMut() -> bool) {
        let running: Vec<_> = self.running().map(|node| node.me.id).collect();
        for &id in &running {
            for peer in self.0[&id].peers.keys().copied().collect::<Vec<_>>() {
                if happens() {
                    self.ping(id, peer);
                }
            }
            let Some(primary) = self.0[&id].me.primary else { continue };
            if !self.reaches(id, primary) || !self.0[&primary].me.flags.primary {
                self.get(id).linked = false;
                if happens() && self.0[&id].was_linked && self.0[&id].peers[&primary].flags.failed {
                    self.elect(id, primary);
                }
            } else if self.0[&id].linked || happens() {
                self.get(id).linked = true;
                self.get(id).was_linked = true;
            }
        }
        self.replicate();
    }

    pub fn replicate(&mut self) {
        let linked: Vec<_> =
            self.running().filter(|n| n.linked).filter_map(|n| Some((n.me.id, n.me.primary?))).collect();
        for (id, primary) in linked {
            match self.0.get(&primary).filter(|primary| primary.ip.is_some()).map(|primary| primary.keys.clone()) {
                Some(keys) => self.get(id).keys = keys,
                None => self.get(id).linked = false,
            }
        }
    }

    fn ping(&mut self, id: NodeId, peer: NodeId) {
        if !self.reaches(id, peer) {
            let is_agreed = self.has_majority(id) && self.0.get(&peer).is_none_or(|peer| peer.ip.is_none());
            self.get(id).peers.get_mut(&peer).unwrap().flags.failed |= is_agreed;
            return;
        }
        for (from, to) in [(id, peer), (peer, id)] {
            if self.0[&to].peers.contains_key(&from) {
                let said = self.0[&from].me.clone();
                let is_news = |other: &&NodeId| **other != to && !self.0[&to].peers.contains_key(other);
                let rumours: Vec<_> = self.0[&from].peers.keys().filter(is_news).copied().collect();
                self.get(to).hear(&said);
                for other in rumours {
                    if self.reaches(from, other) && !self.0[&to].banned.contains(&other) {
                        let said = self.0[&other].me.clone();
                        self.get(to).hear(&said);
                    }
                }
            }
        }
    }

    fn has_majority(&self, id: NodeId) -> bool {
        let node = &self.0[&id];
        let voters: Vec<_> = node.peers.values().chain([&node.me]).filter(|line| !line.slots.is_empty()).collect();
        voters.iter().filter(|line| line.id == id || self.reaches(id, line.id)).count() > voters.len() / 2
    }

    fn elect(&mut self, id: NodeId, primary: NodeId) {
        let slots = &self.0[&id].peers[&primary].slots;
        let is_taken = self.running().any(|n| n.me.id != primary && !n.me.slots.intersection(slots).is_empty());
        if self.has_majority(id) && !slots.is_empty() && !is_taken {
            self.promote(id, primary);
        }
    }

    /// The winner tells everyone at once.
    fn promote(&mut self, id: NodeId, primary: NodeId) {
        let epoch = self.running().map(|node| node.me.config_epoch).max().unwrap();
        let node = self.get(id);
        let slots = node.peers[&primary].slots.clone();
        node.follow(None);
        node.claim(&slots);
        node.me.config_epoch = epoch;
        node.outrank_all();
        self.broadcast(id);
    }

    fn broadcast(&mut self, id: NodeId) {
        for peer in self.0[&id].peers.keys().copied().collect::<Vec<_>>() {
            self.ping(id, peer);
        }
    }

    fn at(&mut self, target: &Target) -> Option<&mut Node> {
        self.0.get_mut(&target.id).filter(|node| node.ip == Some(target.ip))
    }

    /// Carries out a step as the nodes would, or refuses it. A move is cut short after `phases` of its five.
    pub fn perform(&mut self, step: &Step, phases: u8) -> Option<()> {
        match step {
            Step::Meet { node, peers } => {
                for peer in peers {
                    let (ours, theirs) = (self.at(node)?.me.clone(), self.at(peer)?.me.clone());
                    self.at(node)?.hear(&theirs);
                    self.at(peer)?.hear(&ours);
                }
            }
            Step::Forget { gone, nodes } => {
                for node in nodes {
                    let node = self.at(node).filter(|node| node.me.primary != Some(*gone))?;
                    node.peers.remove(gone);
                    node.banned.insert(*gone);
                    node.me.migrating.retain(|_, peer| peer != gone);
                    node.me.importing.retain(|_, peer| peer != gone);
                }
            }
            Step::AddSlots { node, slots } => {
                let node = self.at(node)?;
                node.peers.values().all(|line| line.slots.intersection(slots).is_empty()).then(|| node.claim(slots))?;
            }
            Step::MoveSlots { from, to, slots } => self.move_slots(from, to, slots, phases)?,
            Step::CloseSlots { node, slots } => {
                let me = &mut self.at(node)?.me;
                me.migrating.retain(|&slot, _| !slots.contains(slot));
                me.importing.retain(|&slot, _| !slots.contains(slot));
            }
            Step::Replicate { node, primary } => {
                let node = self.at(node)?;
                let is_free = node.me.flags.follower || (node.me.slots.is_empty() && node.keys.is_empty());
                (is_free && node.peers.get(&primary.id)?.flags.primary).then(|| node.follow(Some(primary.id)))?;
            }
            Step::Detach { node, primary } => {
                self.at(primary).filter(|primary| primary.me.flags.primary)?;
                let node = self.at(node).filter(|node| node.me.primary == Some(primary.id))?;
                node.follow(None);
                (node.peers, node.keys) = Default::default();
            }
            Step::DropKeys { node } => self.at(node).filter(|node| node.me.slots.is_empty())?.keys = SlotSet::new(),
            Step::Failover { follower, primary, consent } => {
                let linked = self.at(follower).filter(|node| node.me.primary == Some(*primary))?.linked;
                (linked == (*consent == Consent::Primary)).then_some(())?;
                match consent {
                    Consent::Nobody => self.promote(follower.id, *primary),
                    Consent::Primary | Consent::Voters => self.elect(follower.id, *primary),
                }
            }
            other => panic!("the model has no {other:?}"),
        }
        self.replicate();
        Some(())
    }

    fn move_slots(&mut self, from: &Target, to: &Target, slots: &SlotSet, phases: u8) -> Option<()> {
        let holds = |node: &&mut Node| node.me.flags.primary && slots.difference(&node.me.slots).is_empty();
        self.at(from).filter(holds)?;
        let target = self.at(to).filter(|node| node.me.flags.primary && node.peers.contains_key(&from.id))?;
        target.me.importing.extend(slots.iter().map(|slot| (slot, from.id)));
        let source = self.at(from).filter(|node| phases > 1 && node.peers.contains_key(&to.id))?;
        source.me.migrating.extend(slots.iter().map(|slot| (slot, to.id)));
        (phases > 2).then_some(())?;
        let moved = source.keys.intersection(slots);
        source.keys = source.keys.difference(slots);
        let target = self.get(to.id);
        target.keys = target.keys.union(&moved);
        self.replicate();
        let target = self.at(to).filter(|_| phases > 3)?;
        target.me.importing.retain(|&slot, _| !slots.contains(slot));
        target.claim(slots);
        target.outrank_all();
        self.broadcast(to.id);
        self.at(from).filter(|_| phases > 4)?.me.migrating.retain(|&slot, _| !slots.contains(slot));
        Some(())
    }
}
