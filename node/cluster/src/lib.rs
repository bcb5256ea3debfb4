//! The Redis Cluster protocol as a pure state machine.
//!
//! A [`Cluster`] is one node's part in the protocol. Its driver tells it the time and the state of replication
//! ([`Cluster::advance`]), feeds it link events, messages and commands, and carries out the [`Effect`]s that
//! [`Cluster::take_effects`] returns, in their order. It does no I/O and reads no clock, so whole clusters run in a
//! deterministic simulator.
//!
//! Each module adds the rules of one subject to `Cluster`.

mod casting_vote;
mod cluster;
pub mod codec;
mod command;
mod completeness;
mod departure;
mod effect;
mod election;
mod electorate;
mod failure;
mod fields;
mod generation;
mod gossip;
mod handover;
mod health;
mod in_sync;
mod links;
mod membership;
pub mod message;
pub mod moves;
mod node;
mod nodes_conf;
mod outbox;
mod receive;
mod recovery;
mod replica_migration;
mod restart;
mod roles;
mod settings;
mod slots;
mod strays;
mod view;
mod voting;

use slotwise_replication::PauseId;

pub use cluster::Cluster;
pub use command::{Change, Command, Failover, KeyCounts, LinkUsage, NodeName, Query, SlotAction};
pub use effect::{Effect, LinkId};
pub use generation::Version;
pub use links::Closure;
pub use nodes_conf::{DamagedFile, SavedState};
pub use restart::{AofEnd, Files};
pub use settings::{EndpointKind, Settings};
pub use view::{Endpoint, Route, View};

/// A duration, or a moment counted from the Unix epoch on a clock that never goes back.
pub type Millis = u64;
