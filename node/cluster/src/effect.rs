//! What passes between the state machine and its driver.

use std::sync::Arc;

use slotwise_protocol::{NodeId, SlotSet};

use crate::message::{Message, Publication};
use crate::moves::Task;
use crate::{Millis, View};

/// Names one bus connection. An id is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) u64);

/// Names one pause of writes, so that news of an earlier pause is not taken for news of this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PauseId(pub(crate) u64);

/// The primary that a follower copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub id: NodeId,
    /// Its host and client port, while they are known.
    pub address: Option<(String, u16)>,
}

/// The state of the node's data, as the server reports it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Replication {
    /// How much of the shard's write log the data holds.
    pub offset: u64,
    /// The primary being followed, once a sync with it has completed.
    pub synced_with: Option<NodeId>,
    /// Whether that primary's stream is being applied.
    pub linked: bool,
    /// Whether clients are told to wait while data is loaded, as from a full sync.
    pub loading: bool,
    /// How long the stream has brought nothing.
    pub silence: Millis,
    /// The pause that has taken hold: no write is under way, so `offset` is final.
    pub paused: Option<PauseId>,
    /// How much of the log is as safe as `appendfsync` asks. `None` while the AOF has yet to catch up with a full sync.
    pub held: Option<u64>,
}

/// How a primary's followers stand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Feeds {
    /// How much of the log they may be sent.
    pub sent: u64,
    /// What each one with a link has reported as [`Replication::held`].
    pub held: Vec<(NodeId, u64)>,
}

/// What the data was loaded from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Files {
    /// An AOF that was closed in good order.
    Complete,
    /// An AOF that may lack what had not been synced.
    Appended,
    /// A snapshot of any age, or nothing.
    Other,
}

/// When output that depends on a write may leave a primary.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Gate {
    /// At once, as in Redis.
    Open,
    /// Once all of these followers hold the write.
    Await(Vec<NodeId>),
    /// It is not this node's to say.
    #[default]
    Closed,
}

/// Something for the driver to do. Each effect may rely on those before it being done.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Replace nodes.conf with this text, durably. It comes first in a batch, since the rest tells others of it.
    Save(String),
    /// It holds for every write that is logged after this effect.
    Gate(Gate),
    /// Stop following, keep the data, and accept writes.
    Promote,
    /// Route commands by this view from now on.
    Route(Arc<View>),
    Follow(Upstream),
    /// This primary has been replaced, and follows nobody yet. No output that waits at the gate may ever leave.
    Disown,
    /// Delete the keys of slots that went to another shard.
    DropKeys(Box<SlotSet>),
    Move(Task),
    /// Hold clients' writes, expiry and eviction, and report the id in [`Replication::paused`].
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
