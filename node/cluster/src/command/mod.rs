//! The `CLUSTER` subcommands that concern the protocol. Those about keys are the server's.

mod change;
mod parse;
mod report;

use slotwise_protocol::{Epoch, NodeId, Slot, SlotRange};

use crate::Cluster;
use crate::message::Address;
use crate::moves::Order;
use crate::node::Node;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Query(Query),
    Change(Change),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    CountFailureReports(NodeName),
    Info,
    Links,
    MyId,
    MyShardId,
    Nodes,
    Replicas(NodeName),
    Report,
    /// The id and the Sentinel port of each other node that answers on one. No subcommand asks this.
    Sentinels,
    Shards,
    SlotMigrations,
    Slots,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    AddSlots(Vec<SlotRange>),
    /// The arbiter lends its casting vote. It may name a node whose process it knows to have ended.
    BreakTie {
        ticket: u64,
        stopped: Option<NodeName>,
    },
    BumpEpoch,
    CancelSlotMigrations,
    DelSlots(Vec<SlotRange>),
    Failover(Failover),
    FlushSlots,
    Forget(NodeName),
    Meet(Address),
    Release(NodeName),
    MigrateSlots(Vec<Order>),
    Replicate(NodeName),
    /// A hard reset also takes this new id.
    Reset {
        new_id: Option<NodeId>,
    },
    SaveConfig,
    SetConfigEpoch(Epoch),
    SetSlot(Slot, SlotAction),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// With the primary's help and the voters' consent.
    Planned,
    /// Without the primary.
    Force,
    /// Without the voters too.
    Takeover,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SlotAction {
    Importing(NodeName),
    Migrating(NodeName),
    Node(NodeName),
    Stable,
}

/// What a client gave as a node's id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeName(pub String);

/// What a change needs to know about the keys here.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyCounts {
    pub total: usize,
    /// In the slot that `SETSLOT` names.
    pub in_slot: usize,
}

/// What reports need to know about the driver's queues.
pub trait LinkUsage {
    /// The bytes that wait to be sent on a link.
    fn queued(&self, link: crate::LinkId) -> usize;
    /// How many links were closed because too much waited.
    fn overflows(&self) -> u64;
}

impl Cluster {
    fn find(&self, name: &NodeName) -> Result<&Node, String> {
        name.0.parse().ok().and_then(|id| self.node(id)).ok_or_else(|| format!("ERR Unknown node {}", name.0))
    }
}
