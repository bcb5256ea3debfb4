//! What passes between the state machine and its driver.

use std::sync::Arc;

use slotwise_protocol::{NodeId, SlotSet};
use slotwise_replication::{CommitRule, PauseId, Primary};

use crate::View;
use crate::message::{Message, Publication};
use crate::moves::Task;

/// Names one bus connection. An id is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) u64);

/// Something for the driver to do. Each effect may rely on those before it being done.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Replace nodes.conf with this text, durably. It comes first in a batch, since the rest tells others of it.
    Save(String),
    /// It holds for every write that is logged after this effect.
    CommitRule(CommitRule),
    /// Stop following, keep the data, and accept writes, which are of this generation. It also comes to a node that is
    /// a primary already, as it begins to serve.
    Promote {
        generation: u32,
    },
    /// Route commands by this view from now on.
    Route(Arc<View>),
    Follow(Primary),
    /// This primary has been replaced, and follows nobody yet. No write that is not committed yet may ever be
    /// confirmed.
    AbandonUncommitted,
    /// Delete the keys of slots that went to another shard, and report [`keys_dropped`](crate::Cluster::keys_dropped).
    DropKeys(Box<SlotSet>),
    Move(Task),
    /// Hold clients' writes, expiry and eviction, and report the id in
    /// [`Status::paused`](slotwise_replication::Status).
    PauseWrites(PauseId),
    ResumeWrites,
    /// Hand a message from another node to this node's subscribers.
    Deliver(Publication),
    /// Open a link, and report [`connected`](crate::Cluster::connected) or [`closed`](crate::Cluster::closed).
    Connect {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send {
        links: Vec<LinkId>,
        message: Box<Message>,
    },
    Close(LinkId),
    /// Look a name up, and report [`resolved`](crate::Cluster::resolved).
    Resolve {
        node: NodeId,
        hostname: String,
    },
    /// The handover that [`leave`](crate::Cluster::leave) began is over, and the process may end.
    Departed,
}
