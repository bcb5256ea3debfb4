//! What follows from an observation: who belongs, who leads, and who owns what.

use std::cmp::Reverse;

use slotwise_protocol::{CopyState, NodeId, NodeLine, SlotSet};

use super::{Candidate, Consent, Copies, Object, Step, Target};
use crate::observation::{Observation, Place, View, Volume};

pub struct World<'a> {
    pub seen: &'a Observation,
    /// In the order of their places.
    pub members: Vec<Member<'a>>,
}

/// A node that answers, and whose volume is marked as its own and is not retired.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub place: Place,
    pub view: &'a View,
}

impl<'a> Member<'a> {
    pub fn id(self) -> NodeId {
        self.view.myself.id
    }

    pub fn target(self) -> Target {
        Target { place: self.place, id: self.id(), ip: self.view.ip }
    }

    /// The slots that it claims itself.
    pub fn slots(self) -> &'a SlotSet {
        &self.view.myself.slots
    }

    pub fn has_slots(self) -> bool {
        !self.slots().is_empty()
    }

    pub fn is_primary(self) -> bool {
        !self.view.myself.flags.follower
    }

    pub fn follows(self) -> Option<NodeId> {
        self.view.myself.primary
    }

    /// What it says of its own copy.
    pub fn copy(self) -> CopyState {
        self.view.report.copy
    }

    /// Whether it is a complete copy of that primary.
    pub fn is_copy_of(self, primary: Member) -> bool {
        self.view.state_as_copy_of(primary.view).is_complete()
    }

    /// The step by which this follower takes the place of `primary`.
    pub fn succeed(self, primary: NodeId, consent: Consent) -> Step {
        Step::Failover { follower: self.target(), primary, consent, candidate: Candidate::of(&self.view.report) }
    }

    /// This primary alone, as the copy that a step relies on.
    pub fn alone(self) -> Copies {
        Copies { primary: self.target(), followers: Vec::new() }
    }
}

impl<'a> World<'a> {
    pub fn new(seen: &'a Observation) -> Self {
        let member = |(&place, volume): (&Place, &Volume)| {
            let view = seen.pods.get(&place)?.view.as_ref().ok()?;
            (volume.node() == Some(view.myself.id) && !volume.retired).then_some(Member { place, view })
        };
        Self { seen, members: seen.volumes.iter().filter_map(member).collect() }
    }

    pub fn members(&self) -> impl Iterator<Item = Member<'a>> {
        self.members.iter().copied()
    }

    pub fn shard(&self, shard: u16) -> impl Iterator<Item = Member<'a>> {
        self.members().filter(move |member| member.place.shard == shard)
    }

    pub fn at(&self, place: Place) -> Option<Member<'a>> {
        self.members().find(|member| member.place == place)
    }

    pub fn member(&self, id: NodeId) -> Option<Member<'a>> {
        self.members().find(|member| member.id() == id)
    }

    /// A shard's primary: the node with its slots or, while it has none, the one that the others are to follow.
    pub fn primary(&self, shard: u16) -> Option<Member<'a>> {
        self.shard(shard).filter(|member| member.is_primary()).max_by_key(|member| {
            let followed = self.shard(shard).any(|other| other.follows() == Some(member.id()));
            (member.slots().len(), member.view.has_keys, followed, Reverse(member.place))
        })
    }

    /// The volumes that may hold something, whether or not their nodes answer.
    pub fn live_volumes(&self) -> impl DoubleEndedIterator<Item = (Place, &'a Volume)> {
        let live = self.seen.volumes.iter().filter(|(_, volume)| volume.node().is_some() && !volume.retired);
        live.map(|(&place, volume)| (place, volume))
    }

    /// The volumes that may hold something, and whose nodes do not answer.
    pub fn silent_volumes(&self) -> impl Iterator<Item = (Place, &'a Volume)> {
        self.live_volumes().filter(|(place, _)| self.at(*place).is_none())
    }

    /// The place of the live volume that a node lives on.
    pub fn home(&self, id: NodeId) -> Option<Place> {
        self.live_volumes().find(|(_, volume)| volume.node() == Some(id)).map(|(place, _)| place)
    }

    /// The pod that a node ran in, by the host name that it announced. A guest added by hand has none.
    pub fn announced_place(&self, line: &NodeLine) -> Option<Place> {
        let (pod, _) = line.hostname.split_once('.')?;
        Place::of_pod(&self.seen.name, pod).filter(|&place| self.seen.hostname(place) == line.hostname)
    }

    /// Whether the node runs in one of the cluster's pods, or once did.
    pub fn is_ours(&self, line: &NodeLine) -> bool {
        self.home(line.id).is_some() || self.announced_place(line).is_some()
    }

    /// In a cache, a node or slots that no pod holds cannot come back, so waiting for a person would save nothing.
    pub fn accepts_loss(&self, word: &str) -> bool {
        let is_gone = || word.parse().map_or(word.contains("-slots-from-"), |node| self.home(node).is_none());
        (self.seen.wishes.is_cache && is_gone())
            || self.seen.wishes.accepted_losses.iter().any(|accepted| accepted == word)
    }

    pub fn retired_volumes(&self) -> impl Iterator<Item = (Place, &'a Volume)> {
        self.seen.volumes.iter().filter(|(_, volume)| volume.retired).map(|(&place, volume)| (place, volume))
    }

    /// The cluster's id, if it has ever formed.
    pub fn cluster_id(&self) -> Option<&'a str> {
        let mut volumes = self.live_volumes().filter(|(place, _)| !self.is_predecessors(*place));
        self.seen.cluster_id.as_deref().or_else(|| volumes.find_map(|(_, volume)| volume.cluster_id()))
    }

    /// Whether the volume is going with an earlier resource of this name. Once this one runs pods, none is.
    pub fn is_predecessors(&self, place: Place) -> bool {
        let is_new = self.seen.cluster_id.is_none() && self.seen.workloads.is_empty();
        is_new && self.seen.volumes.get(&place).is_some_and(|volume| volume.deleting || volume.is_left_over)
    }

    /// The slots that no member claims.
    pub fn unserved(&self) -> SlotSet {
        self.members().fold(SlotSet::full(), |rest, member| rest.difference(member.slots()))
    }

    /// Whether any node that answers, member or not, believes that this one has slots.
    pub fn is_said_to_own(&self, id: NodeId) -> bool {
        let mut views = self.seen.pods.values().filter_map(|pod| pod.view.as_ref().ok());
        views.any(|view| view.line(id).is_some_and(|line| !line.slots.is_empty()))
    }

    /// Whether a node answers any member on the cluster bus.
    pub fn is_heard(&self, id: NodeId) -> bool {
        self.members().any(|member| member.view.hears(id))
    }

    /// A shard's primary and its wanted followers, if each of them holds a complete copy.
    pub fn whole_shard(&self, shard: u16) -> Option<Copies> {
        let primary = self.primary(shard).filter(|primary| primary.copy().is_complete())?;
        let places = self.seen.shape.places_in(shard).filter(|&place| place != primary.place);
        let complete = |place| self.at(place).filter(|member| member.is_copy_of(primary)).map(Member::target);
        Some(Copies { primary: primary.target(), followers: places.map(complete).collect::<Option<_>>()? })
    }

    /// How a member stands in its shard: as the primary by its own account, and else as a copy of that primary.
    pub fn copy_state(&self, member: Member) -> CopyState {
        match self.primary(member.place.shard) {
            // A second node with slots in one shard cannot follow until it has been drained.
            Some(primary) if primary.place != member.place && !member.has_slots() => {
                member.view.state_as_copy_of(primary.view)
            }
            _ => member.copy(),
        }
    }

    pub fn name(&self, place: Place) -> String {
        place.pod_name(&self.seen.name)
    }

    /// A place at which there is no member, with the reason.
    pub fn absence(&self, place: Place) -> String {
        format!("{}: {}", self.name(place), self.why_absent(place))
    }

    pub fn why_absent(&self, place: Place) -> String {
        match (self.seen.pods.get(&place).map(|pod| &pod.view), self.unprovided_volume(place)) {
            (None, _) => self.seen.refused_pods.get(&place).map_or("has yet to be made", String::as_str).into(),
            (Some(Err(_)), Some(failure)) => format!(
                "its PVC gets no volume ({failure}). Mend the StorageClass, or delete the resource and apply it with \
                 another spec.storage.storageClassName"
            ),
            (Some(Err(silence)), None) => silence.clone(),
            (Some(Ok(_)), _) => "has not joined yet".into(),
        }
    }

    fn unprovided_volume(&self, place: Place) -> Option<&'a str> {
        self.seen.volumes.get(&place).filter(|volume| volume.granted.is_none())?.failure.as_deref()
    }

    /// Whether the pod is on its way in or out, and nothing suggests that this has gone wrong.
    pub fn is_in_transit(&self, place: Place) -> bool {
        match self.seen.pods.get(&place) {
            Some(pod) => pod.is_in_transit && self.unprovided_volume(place).is_none(),
            None => !self.seen.refused_pods.contains_key(&place),
        }
    }
}

/// The sentence with which the status says why a node is no complete copy.
pub fn not_in_sync(name: &str, state: CopyState) -> String {
    format!("{name} is not in sync: {}", state.describe())
}

pub fn object(place: Place, uid: &str) -> Object {
    Object { place, uid: uid.to_owned() }
}
