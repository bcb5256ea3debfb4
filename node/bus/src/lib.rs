//! The driver of the cluster protocol: its sockets, its timers and nodes.conf, on a thread of their own.
//!
//! That thread never waits for the store, so a slow command never looks like a dead node.

mod alarm;
mod auth;
mod driver;
mod file;
mod handle;
mod in_place;
mod keyring;
mod link;
mod links;
mod saving;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use slotwise_cluster::message::{Kind, Publication};
use slotwise_cluster::moves::Task;
use slotwise_cluster::{Settings, View};
use slotwise_protocol::{NodeId, SlotSet};
use slotwise_replication::{CommitRule, Feeds, PauseId, Primary, Status};

pub use self::handle::Bus;

/// What the bus needs from the server. Calls come from the bus thread, in the order in which they are to take effect,
/// and none may wait for a lock that a command can hold.
pub trait Host: Send + 'static {
    fn replication(&self) -> Status;
    fn feeds(&self) -> Feeds;
    fn set_commit_rule(&self, rule: CommitRule);
    /// Close the connections whose output waits for a commit.
    fn abandon_uncommitted(&self);
    /// Stop following, keep the data, and accept writes of this generation.
    fn promote(&self, generation: u32);
    fn follow(&self, primary: Primary);
    /// Commands are to be routed by this view from the moment that the call returns.
    fn route(&self, view: Arc<View>);
    /// The view holds until then. If the bus has not called again by that time, as in a process that was frozen, the
    /// node may have been replaced, and commands are to wait for the next call.
    fn trust_view_until(&self, deadline: Instant);
    /// Begin the deletions, and tell of their end through [`Bus::keys_dropped`].
    fn drop_keys(&self, slots: Box<SlotSet>);
    /// Begin the work, and tell of it through [`Bus::progress`].
    fn move_keys(&self, task: Task);
    /// Hold writes, and report the id in [`Status::paused`] once none is under way.
    fn pause_writes(&self, pause: PauseId);
    fn resume_writes(&self);
    fn deliver(&self, publication: Publication);
    /// Whether protected mode turns away the clients of other machines.
    fn is_protected(&self) -> bool;
}

/// The settings that can change while the bus runs.
#[derive(Clone, Default)]
pub struct Options {
    pub protocol: Settings,
    /// `cluster-link-sendbuf-limit`. `None` is a built-in limit.
    pub link_limit: Option<usize>,
    /// A link on which much waits is also closed when this says that memory is short.
    pub may_grow: Option<fn(usize) -> bool>,
    /// The address that links are opened from.
    pub source: Option<IpAddr>,
    /// `cluster-secret`.
    pub secret: Option<Vec<u8>>,
    /// `cluster-adopting`: nodes with no secret are admitted too.
    pub is_open: bool,
    /// Set under `tls-cluster`.
    pub tls: Option<slotwise_tls::Current>,
    /// It is read only at the start.
    pub reserve: Option<Reserve>,
}

/// Runs an attempt to save nodes.conf. If the volume is full, it frees room that was kept for this, and runs it again.
pub type Reserve = Arc<dyn Fn(&mut dyn FnMut() -> io::Result<()>) -> io::Result<()> + Send + Sync>;

/// Messages that are ignored, to test what their loss does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Filter {
    #[default]
    Nothing,
    Only(Kind),
    Everything,
}

/// An id that no other node has.
pub fn fresh_id() -> NodeId {
    NodeId::from_entropy(entropy())
}

fn entropy<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}
