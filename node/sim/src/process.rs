//! A model of the server around the protocol: its files, its write log, and what the effects have told it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use slotwise_cluster::moves::MoveId;
use slotwise_cluster::{Cluster, Files, Gate, LinkId, Millis, PauseId, Replication, Settings, Upstream, View};
use slotwise_protocol::{NodeId, Slot, SlotSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Put(Slot, u64),
    Drop(Slot),
}

/// No two entries have one serial number, so two logs that share an entry share all before it.
#[derive(Clone, Debug, Default)]
pub struct Log(pub Vec<(u64, Operation)>);

impl Log {
    pub fn offset(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn is_prefix_of(&self, other: &Self) -> bool {
        self.0.last().is_none_or(|last| other.0.get(self.0.len() - 1) == Some(last))
    }

    pub fn keys(&self) -> BTreeSet<(Slot, u64)> {
        let mut keys = BTreeSet::new();
        for (_, operation) in &self.0 {
            match *operation {
                Operation::Put(slot, key) => _ = keys.insert((slot, key)),
                Operation::Drop(dropped) => keys.retain(|(slot, _)| *slot != dropped),
            }
        }
        keys
    }

    pub fn occupied(&self) -> SlotSet {
        self.keys().into_iter().map(|(slot, _)| slot).collect()
    }
}

/// What outlives a process.
pub struct Machine {
    pub id: NodeId,
    pub ip: String,
    pub settings: Settings,
    pub nodes_conf: String,
    pub log: Log,
    /// How its last process left the log.
    pub files: Files,
    /// How far its clock is ahead.
    pub skew: Millis,
    pub process: Option<Process>,
}

pub struct Process {
    pub cluster: Cluster,
    pub ends: BTreeMap<LinkId, usize>,
    pub view: Arc<View>,
    pub upstream: Option<Upstream>,
    pub synced_with: Option<NodeId>,
    pub linked: bool,
    /// When the sync under way ends.
    pub synced_at: Option<Millis>,
    pub paused: Option<PauseId>,
    pub purges: Vec<(MoveId, Arc<SlotSet>)>,
    pub loading_until: Option<Millis>,
    pub frozen: bool,
    pub leaving: bool,
    pub tick_at: Millis,
    pub gate: Gate,
    /// What each follower has reported to this process.
    pub held: BTreeMap<NodeId, u64>,
    /// Writes that wait at the gate, each with its offset.
    pub unanswered: Vec<(u64, (Slot, u64))>,
}

impl Process {
    pub fn new(cluster: Cluster, loading_until: Millis) -> Self {
        Self {
            cluster,
            ends: BTreeMap::new(),
            view: Arc::default(),
            upstream: None,
            synced_with: None,
            linked: false,
            synced_at: None,
            paused: None,
            purges: Vec::new(),
            loading_until: Some(loading_until),
            frozen: false,
            leaving: false,
            tick_at: 0,
            gate: Gate::Closed,
            held: BTreeMap::new(),
            unanswered: Vec::new(),
        }
    }

    pub fn set_upstream(&mut self, upstream: Option<Upstream>) {
        (self.upstream, self.synced_with, self.linked, self.synced_at) = (upstream, None, false, None);
        self.held.clear();
        self.unanswered.clear();
    }

    /// Takes out the writes that may now be answered.
    pub fn pass_gate(&mut self) -> impl Iterator<Item = (Slot, u64)> {
        let committed = match &self.gate {
            Gate::Open => None,
            Gate::Await(followers) => followers.iter().map(|id| self.held.get(id).copied().unwrap_or(0)).min(),
            Gate::Closed => Some(0),
        };
        self.unanswered.extract_if(.., move |(offset, _)| committed.is_none_or(|it| *offset <= it)).map(|(_, key)| key)
    }
}

impl Machine {
    pub fn running(&self) -> Option<&Process> {
        self.process.as_ref().filter(|process| !process.frozen)
    }

    pub fn accepts_writes(&self, slot: Slot) -> bool {
        self.running().is_some_and(|process| process.view.serves(slot) && process.paused.is_none())
    }

    pub fn replication(&self) -> Replication {
        let Some(process) = self.process.as_ref().filter(|process| process.loading_until.is_none()) else {
            return Replication::default();
        };
        let Process { synced_with, linked, paused, .. } = *process;
        let offset = self.log.offset();
        Replication { offset, synced_with, linked, loading: false, silence: 0, paused, held: Some(offset) }
    }
}
