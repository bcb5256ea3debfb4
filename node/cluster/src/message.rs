//! The messages of the cluster bus.

use std::sync::Arc;

use bytes::Bytes;
use slotwise_protocol::{Capabilities, CopyState, Epoch, NodeFlags, NodeId, SlotSet};

pub use crate::in_sync::{InSyncSet, LogPosition, Note, Register, Term};
use crate::moves;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// What every message says about its sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    /// The IP is empty unless one is announced. The receiver then takes the link's.
    pub address: Address,
    /// The node that the sender follows.
    pub primary: Option<NodeId>,
    pub current_epoch: Epoch,
    /// The epoch and the slots are those of the sender's primary, if it has one.
    pub config_epoch: Epoch,
    pub slots: Arc<SlotSet>,
    pub offset: u64,
    pub no_failover: bool,
    pub cluster_up: bool,
    /// The sender has paused writes for the receiver's failover, and `offset` is final.
    pub paused: bool,
    /// On a vote request: the failover is planned, so the primary need not have failed.
    pub planned: bool,
    /// Present if the sender is a Slotwise node.
    pub native: Option<Native>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Empty while it is not known.
    pub ip: String,
    /// The client port of the same kind as the bus: with TLS under `tls-cluster`, and else without.
    pub port: u16,
    /// The client port of the other kind, or 0.
    pub other_port: u16,
    pub bus_port: u16,
}

/// What Slotwise nodes tell each other, in bytes of the header that Redis and Valkey leave unused and ignore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Native {
    /// Differs for each run of the process.
    pub run: u32,
    /// Orders the messages of one run. Two nodes share two links, so messages can overtake each other. It has 48 bits.
    pub sequence: u64,
    pub holding: Holding,
    /// The sender is applying its primary's stream.
    pub linked: bool,
    /// The sender is reading its files, or a full sync.
    pub loading: bool,
    /// The sender is a restarted primary that does not serve yet.
    pub recovering: bool,
    /// The sender is shutting down.
    pub leaving: bool,
    /// The sender asks the receiver, its follower, to take over.
    pub handing_over: bool,
    /// The message shows only that the sender lives: it is waiting for its disk, and answers no ping.
    pub keepalive: bool,
    /// The sender runs with `write-ack replica`, and has its shard's in-sync set.
    pub keeps_in_sync_set: bool,
    /// The sender is an intact member of that in-sync set.
    pub in_sync: bool,
    /// Version 0.1.0 has none, and sends zeroes for the rest.
    pub capabilities: Capabilities,
    pub copy: CopyState,
    /// The generation of the sender's data.
    pub generation: u32,
    /// The sender is shutting down with no successor, and its offset is final.
    pub is_closed: bool,
    /// The sender may still hold keys of slots that its shard has lost.
    pub has_stray_keys: bool,
    /// The sender is moving a slot away key by key.
    pub is_migrating: bool,
    /// The sender runs with `cluster-replica-voting yes`.
    pub replica_voting: bool,
    /// Every voter has agreed that the sender votes.
    pub has_joined: bool,
    /// On a heartbeat: the sender counts the receiver among the voters that are joining.
    pub counts_receiver: bool,
    /// The arbiter has lent the sender the vote that breaks a tie.
    pub has_casting_vote: bool,
    /// Its `sentinel-port`, or 0.
    pub sentinel_port: u16,
    /// On a vote request: the votes may be counted with the casting vote.
    pub breaks_tie: bool,
}

/// What a follower's data is worth to its shard, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holding {
    /// It is empty, or holds another shard's keys.
    #[default]
    Nothing,
    /// It holds the shard's keys from before the present primary, whose offsets may not compare with its own.
    Earlier,
    /// It has synced with the present primary.
    Current,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Heartbeat(Beat, Heartbeat),
    /// A majority cannot reach this node.
    Fail(NodeId),
    Publish(Publication),
    VoteRequest,
    /// A vote in the header's current epoch.
    Vote,
    /// The receiver's idea of who owns these slots is out of date.
    Update(Claim),
    /// A follower asks its primary to pause writes for a planned failover.
    PauseRequest,
    /// Only for Slotwise nodes.
    InSyncSet(Box<Note>),
    /// About an atomic slot move. Only Slotwise nodes are sent this.
    Move(moves::Note),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Beat {
    Ping,
    Pong,
    /// A ping that also asks the receiver to admit the sender.
    Meet,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub hostname: String,
    pub human_name: String,
    pub shard: Option<NodeId>,
    /// Forgotten nodes, each with the seconds that its ban still lasts.
    pub forgotten: Vec<(NodeId, u64)>,
    /// The sender reads the extensions that came with Redis 7.2, which Redis 7.0 logs a warning for.
    pub reads_all_extensions: bool,
}

/// What the sender knows of a third node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    pub address: Address,
    pub flags: NodeFlags,
    /// When the sender's unanswered ping left, in Unix seconds; 0 if there is none.
    pub ping_sent: u32,
    pub pong_received: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub channel: Bytes,
    pub payload: Bytes,
    /// It stays within the shard, as `SPUBLISH` does.
    pub sharded: bool,
}

/// A primary's title to slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub owner: NodeId,
    pub epoch: Epoch,
    pub slots: Arc<SlotSet>,
}

/// The type of a message. Its value is its number on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Ping = 0,
    Pong = 1,
    Meet = 2,
    Fail = 3,
    Publish = 4,
    VoteRequest = 5,
    Vote = 6,
    Update = 7,
    PauseRequest = 8,
    ShardPublish = 10,
    InSyncSet = 0x5301,
    Move = 0x5302,
}

impl Kind {
    pub fn from_number(number: u16) -> Option<Self> {
        use Kind::*;
        let all =
            [Ping, Pong, Meet, Fail, Publish, VoteRequest, Vote, Update, PauseRequest, ShardPublish, InSyncSet, Move];
        all.into_iter().find(|kind| *kind as u16 == number)
    }

    /// Its name in `CLUSTER INFO`.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ping => "ping",
            Self::Pong => "pong",
            Self::Meet => "meet",
            Self::Fail => "fail",
            Self::Publish => "publish",
            Self::VoteRequest => "auth-req",
            Self::Vote => "auth-ack",
            Self::Update => "update",
            Self::PauseRequest => "mfstart",
            Self::ShardPublish => "publishshard",
            Self::InSyncSet => "in-sync",
            Self::Move => "move",
        }
    }
}

impl Body {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Heartbeat(Beat::Ping, _) => Kind::Ping,
            Self::Heartbeat(Beat::Pong, _) => Kind::Pong,
            Self::Heartbeat(Beat::Meet, _) => Kind::Meet,
            Self::Fail(_) => Kind::Fail,
            Self::Publish(Publication { sharded: false, .. }) => Kind::Publish,
            Self::Publish(Publication { sharded: true, .. }) => Kind::ShardPublish,
            Self::VoteRequest => Kind::VoteRequest,
            Self::Vote => Kind::Vote,
            Self::Update(_) => Kind::Update,
            Self::PauseRequest => Kind::PauseRequest,
            Self::InSyncSet(_) => Kind::InSyncSet,
            Self::Move(_) => Kind::Move,
        }
    }
}

impl Header {
    pub(crate) fn claim_of(&self, owner: NodeId) -> Claim {
        Claim { owner, epoch: self.config_epoch, slots: self.slots.clone() }
    }
}
