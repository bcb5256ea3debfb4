//! What this node knows about one member of the cluster, itself included.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, LazyLock};

use slotwise_protocol::{Capabilities, CopyState, Epoch, NodeFlags, NodeId, SlotSet};

use crate::electorate::Suffrage;
use crate::message::{Address, Claim, Holding, Native};
use crate::voting::Pledge;
use crate::{LinkId, Millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Primary,
    /// Gossip says that a node follows, but not whom.
    Follower(Option<NodeId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Fine,
    /// Its link closed and its port refuses connections, though the node timeout has not run out.
    Refusing,
    /// It has been silent for the node timeout.
    Suspected,
    /// A majority of the voters could not reach it.
    Failed {
        since: Millis,
    },
}

/// A set of slots that is cheap to copy and to count.
#[derive(Clone, Debug)]
pub(crate) struct Slots {
    pub set: Arc<SlotSet>,
    pub count: usize,
}

impl From<Arc<SlotSet>> for Slots {
    fn from(set: Arc<SlotSet>) -> Self {
        Self { count: set.len(), set }
    }
}

impl From<SlotSet> for Slots {
    fn from(set: SlotSet) -> Self {
        if set.is_empty() { Self::default() } else { Arc::new(set).into() }
    }
}

impl Default for Slots {
    fn default() -> Self {
        static EMPTY: LazyLock<Arc<SlotSet>> = LazyLock::new(Arc::default);
        Self { set: EMPTY.clone(), count: 0 }
    }
}

/// Our exchanges with a node. They end with the process.
#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    /// Since when we have been waiting for a pong.
    pub ping_sent: Option<Millis>,
    pub pong_received: Millis,
    /// When any message last came.
    pub heard: Millis,
    /// This node itself has found it silent for the node timeout, or refusing connections, and has not heard from it
    /// since.
    pub is_out_of_reach: bool,
    /// When a FAIL message about it came that this node has yet to confirm or refute.
    pub accused_at: Option<Millis>,
    /// Its offset, if it is a primary that has begun to shut down.
    pub final_offset: u64,
    /// The handovers to it that it has asked for in vain, and until when it may not ask again.
    pub failed_handovers: u8,
    pub handover_barred_until: Millis,
    /// The sequence number of our newest ping that it has answered.
    pub acknowledged: u64,
    /// When that ping was sent.
    pub acknowledged_sent: Millis,
    /// Its newest heartbeat claims slots that have a newer owner.
    pub is_outranked: bool,
    /// It has said that it counts this node among the voters that are joining.
    pub counts_us: bool,
    /// The arbiter has proof that its process has ended since we last heard from it.
    pub has_stopped: bool,
    /// Links that have ended since it last answered.
    pub failed_links: u32,
    /// Its end closed our last link before it had said anything.
    pub was_dropped: bool,
    pub dial_at: Millis,
    pub resolve_at: Millis,
    /// How many more links are to open with MEET, since it may not know us yet.
    pub introductions: u8,
    pub reads_all_extensions: bool,
    /// It has declared itself failed, so that a Redis follower takes over.
    pub resigned: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub id: NodeId,
    pub address: Address,
    pub hostname: String,
    pub human_name: String,
    pub role: Role,
    pub shard: NodeId,
    /// The shard id came from the node. For Redis 7.0, which has none, we make one up.
    pub shard_announced: bool,
    pub config_epoch: Epoch,
    pub slots: Slots,
    /// Those of its slots that it no longer claims. Clients are still sent there, but any claim takes them.
    pub disowned: Slots,
    pub offset: u64,
    pub no_failover: bool,
    pub native: Option<Native>,
    /// When the handshake began. Until it ends, the id is made up.
    pub handshake: Option<Millis>,
    pub health: Health,
    /// The voters that cannot reach it, and when each last said so.
    pub reports: BTreeMap<NodeId, Millis>,
    pub suffrage: Suffrage,
    /// Our last vote for one of its followers.
    pub pledge: Option<Pledge>,
    /// It is meant to have followers, so a spare one may move to it.
    pub wants_followers: bool,
    pub orphaned_since: Option<Millis>,
    /// What nodes.conf has of [`Contact::final_offset`].
    pub saved_final_offset: u64,
    pub contact: Contact,
}

impl Node {
    pub fn new(id: NodeId, shard: NodeId, address: Address) -> Self {
        Self {
            id,
            address,
            hostname: String::new(),
            human_name: String::new(),
            role: Role::Primary,
            shard,
            shard_announced: false,
            config_epoch: Epoch::ZERO,
            slots: Slots::default(),
            disowned: Slots::default(),
            offset: 0,
            no_failover: false,
            native: None,
            handshake: None,
            health: Health::Fine,
            reports: BTreeMap::new(),
            suffrage: Suffrage::Unknown,
            pledge: None,
            wants_followers: false,
            orphaned_since: None,
            saved_final_offset: 0,
            contact: Contact::default(),
        }
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    /// The node that it follows.
    pub fn primary(&self) -> Option<NodeId> {
        match self.role {
            Role::Primary => None,
            Role::Follower(primary) => primary,
        }
    }

    /// Only primaries do.
    pub fn owns_slots(&self) -> bool {
        self.slots.count > 0
    }

    pub fn is_member(&self) -> bool {
        self.handshake.is_none()
    }

    pub fn has_address(&self) -> bool {
        !self.address.ip.is_empty()
    }

    pub fn is_fine(&self) -> bool {
        self.health == Health::Fine
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    /// Whether it is a Slotwise node that last reported this about itself.
    pub fn says(&self, fact: impl FnOnce(Native) -> bool) -> bool {
        self.native.is_some_and(fact)
    }

    /// What it last said of its copy. `None` from Redis, Valkey and Slotwise 0.1.0, which do not say.
    pub fn copy_state(&self) -> Option<CopyState> {
        self.native.filter(|native| native.capabilities.contains(Capabilities::COPY_STATE)).map(|native| native.copy)
    }

    /// A Redis follower shows only its offset, which is zero until it has synced.
    pub fn holding(&self) -> Holding {
        let by_offset = if self.offset > 0 { Holding::Current } else { Holding::Nothing };
        self.native.map_or(by_offset, |native| native.holding)
    }

    /// Whether this follower would take over from its primary, if it had the data.
    pub fn is_willing(&self) -> bool {
        self.is_fine() && !self.no_failover && !self.says(|native| native.leaving)
    }

    pub fn is_electable(&self) -> bool {
        self.is_willing() && self.holding() > Holding::Nothing
    }

    pub fn claim(&self) -> Claim {
        let slots = match self.disowned.count {
            0 => self.slots.set.clone(),
            _ => Arc::new(self.slots.set.difference(&self.disowned.set)),
        };
        Claim { owner: self.id, epoch: self.config_epoch, slots }
    }

    /// The flags that others see, as a peer.
    pub fn flags(&self) -> NodeFlags {
        NodeFlags {
            myself: false,
            primary: self.is_member() && self.is_primary(),
            follower: !self.is_primary(),
            suspected: matches!(self.health, Health::Refusing | Health::Suspected),
            failed: self.has_failed(),
            handshake: !self.is_member(),
            no_address: !self.has_address(),
            no_failover: self.no_failover,
        }
    }
}

/// How logs name a node.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.human_name.as_str() {
            "" => write!(f, "{} ({}:{})", self.id, self.address.ip, self.address.port),
            name => write!(f, "{} ({name})", self.id),
        }
    }
}
