//! A model of the server around the protocol: its files, its write log, and what the effects have told it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use slotwise_cluster::{Cluster, LinkId, Millis, PauseId, Replication, Settings, Upstream, View};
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
    pub loading_until: Option<Millis>,
    pub frozen: bool,
    pub leaving: bool,
    pub tick_at: Millis,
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
            loading_until: Some(loading_until),
            frozen: false,
            leaving: false,
            tick_at: 0,
        }
    }

    pub fn set_upstream(&mut self, upstream: Option<Upstream>) {
        (self.upstream, self.synced_with, self.linked, self.synced_at) = (upstream, None, false, None);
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
        Replication { offset: self.log.offset(), synced_with, linked, loading: false, silence: 0, paused }
    }
}
