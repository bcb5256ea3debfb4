//! What workers need to route a command.

use std::collections::BTreeMap;

use slotwise_protocol::{CopyState, NodeId, Slot, SlotRange, SlotSet};
use slotwise_replication::Barriers;

use crate::moves::Transit;
use crate::node::Node;
use crate::{Cluster, EndpointKind};

/// Where a client is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub id: NodeId,
    pub host: String,
    /// Where other nodes reach it, whatever clients are told.
    pub ip: String,
    pub plain_port: u16,
    pub tls_port: u16,
}

impl Endpoint {
    /// As `MOVED` and `ASK` name it.
    pub fn for_client(&self, over_tls: bool) -> String {
        format!("{}:{}", self.host, if over_tls { self.tls_port } else { self.plain_port })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    Mine,
    /// Ours, but keys that are not here are at this node.
    Migrating(&'a Endpoint),
    /// This node's, but its keys are coming here.
    Importing(&'a Endpoint),
    /// Our primary's, so we have a copy.
    Primary(&'a Endpoint),
    Other(&'a Endpoint),
    Unassigned,
}

/// The routing table at one moment. It never changes, so reading it takes no lock.
#[derive(Clone, Debug, Default)]
pub struct View {
    served: SlotSet,
    mine: SlotSet,
    /// The slots of other nodes in rising order, each range with its place in `owners`.
    ranges: Vec<(SlotRange, usize)>,
    owners: Vec<Endpoint>,
    migrating: BTreeMap<Slot, Endpoint>,
    importing: SlotSet,
    transit: Transit,
    primary: Option<NodeId>,
    up: bool,
    recovering: bool,
    one_shard: bool,
    has_peers: bool,
    id: Option<NodeId>,
    copy: CopyState,
    readable: SlotSet,
    barriers: Barriers,
    cut_off: Vec<NodeId>,
}

impl View {
    /// The common case, in one bit: the cluster is up, and the slot is ours and not on the move.
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.served.contains(slot)
    }

    /// The slots that pass [`serves`](Self::serves).
    pub fn served(&self) -> &SlotSet {
        &self.served
    }

    pub fn route(&self, slot: Slot) -> Route<'_> {
        if self.mine.contains(slot) {
            return self.migrating.get(&slot).map_or(Route::Mine, Route::Migrating);
        }
        let next = self.ranges.get(self.ranges.partition_point(|(range, _)| range.last < slot));
        match next.filter(|(range, _)| range.first <= slot).map(|(_, owner)| &self.owners[*owner]) {
            None => Route::Unassigned,
            Some(owner) if self.importing.contains(slot) => Route::Importing(owner),
            Some(owner) if self.primary == Some(owner.id) => Route::Primary(owner),
            Some(owner) => Route::Other(owner),
        }
    }

    /// The other nodes that have slots.
    pub fn owners(&self) -> &[Endpoint] {
        &self.owners
    }

    /// One slot of each node that has any.
    pub fn slot_of_each_owner(&self) -> Vec<Slot> {
        let firsts: BTreeMap<_, _> = self.ranges.iter().map(|(range, owner)| (*owner, range.first)).collect();
        self.mine.iter().take(1).chain(firsts.into_values()).collect()
    }

    /// Whether this node's shard has every slot, and none is on the move.
    pub fn is_one_shard(&self) -> bool {
        self.one_shard
    }

    pub fn has_peers(&self) -> bool {
        self.has_peers
    }

    pub fn transit(&self) -> &Transit {
        &self.transit
    }

    pub fn is_up(&self) -> bool {
        self.up
    }

    /// This node's id.
    pub fn id(&self) -> Option<NodeId> {
        self.id
    }

    /// The node that this one follows.
    pub fn primary(&self) -> Option<NodeId> {
        self.primary
    }

    /// This primary has restarted and may have lost data.
    pub fn is_recovering(&self) -> bool {
        self.recovering
    }

    /// Whether this follower may sync from this node now. Only a Slotwise follower says who it is.
    pub fn admits_follower(&self, id: Option<NodeId>) -> bool {
        !self.recovering && id.is_none_or(|id| !self.cut_off.contains(&id))
    }

    pub fn copy(&self) -> CopyState {
        self.copy
    }

    /// Whether this follower has the keys of one of its primary's slots, unless a read barrier has been raised for it
    /// beyond [`barriers`](Self::barriers).
    pub fn has_copy_of(&self, slot: Slot) -> bool {
        self.readable.contains(slot)
    }

    /// The read barriers that this view is new enough for.
    pub fn barriers(&self) -> &Barriers {
        &self.barriers
    }

    /// Whether a deletion that was ordered for this slot may go ahead. The slot may have come back since, or be on its
    /// way back, and a follower's keys are its primary's to delete.
    pub fn may_drop_keys(&self, slot: Slot) -> bool {
        let is_foreign = matches!(self.route(slot), Route::Other(_) | Route::Unassigned);
        is_foreign && self.primary.is_none() && !self.transit.arriving.contains(slot)
    }

    /// The slots of this node, or of its primary.
    pub fn shard_slots(&self) -> SlotSet {
        let of_primary = self.ranges.iter().filter(|(_, owner)| self.primary == Some(self.owners[*owner].id));
        self.mine.union(&of_primary.map(|(range, _)| *range).collect())
    }

    /// Whether something that could be done here under the earlier view no longer can.
    pub fn takes_anything_from(&self, earlier: &Self) -> bool {
        (earlier.up && !self.up)
            || earlier.primary != self.primary
            || (earlier.one_shard && !self.one_shard)
            || !earlier.importing.difference(&self.importing).difference(&self.mine).is_empty()
            || !earlier.shard_slots().difference(&self.shard_slots()).is_empty()
    }

    /// The same table, for a node that must stop serving because it cannot write nodes.conf.
    #[must_use]
    pub fn down(&self) -> Self {
        let copy = if self.primary.is_some() { CopyState::NotPersisted } else { self.copy };
        Self { served: SlotSet::new(), up: false, copy, readable: SlotSet::new(), ..self.clone() }
    }
}

impl Cluster {
    pub(crate) fn view(&self) -> View {
        let mine = SlotSet::clone(&self.me.slots.set);
        let transit = self.transit();
        let mut view = View {
            served: if self.up { mine.difference(&transit.held) } else { SlotSet::new() },
            transit,
            mine,
            importing: self.importing.keys().copied().collect(),
            primary: self.me.primary(),
            up: self.up,
            recovering: self.is_recovering() || self.awaits_in_sync_set(),
            id: Some(self.me.id),
            has_peers: !self.peers.is_empty(),
            copy: self.copy_state(),
            readable: self.readable_slots(),
            barriers: self.lag.passed,
            cut_off: self.cut_off_nodes(),
            ..View::default()
        };
        for owner in self.peers.values().filter(|peer| peer.owns_slots()) {
            view.ranges.extend(owner.slots.set.ranges().map(|range| (range, view.owners.len())));
            view.owners.push(self.endpoint(owner));
        }
        view.ranges.sort_unstable();
        for (slot, target) in self.migrating.iter().filter_map(|(slot, id)| Some((*slot, self.node(*id)?))) {
            view.served.remove(slot);
            view.migrating.insert(slot, self.endpoint(target));
        }
        let is_still = view.migrating.is_empty() && view.transit.cues.is_empty() && view.transit.held.is_empty();
        view.one_shard = is_still && view.shard_slots().len() == Slot::COUNT;
        view
    }

    pub(crate) fn endpoint(&self, node: &Node) -> Endpoint {
        let host = match self.settings.endpoint_kind {
            EndpointKind::Ip => &node.address.ip,
            EndpointKind::Hostname if node.hostname.is_empty() => "?",
            EndpointKind::Hostname => &node.hostname,
            EndpointKind::Unknown => "",
        };
        let [plain_port, tls_port] = [false, true].map(|over_tls| self.settings.client_port(&node.address, over_tls));
        Endpoint { id: node.id, host: host.to_owned(), ip: node.address.ip.clone(), plain_port, tls_port }
    }
}
