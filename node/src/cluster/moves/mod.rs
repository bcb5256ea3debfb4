//! The keys' side of atomic slot moves. `slotwise_cluster::moves` has the rules, and steers both ends by their cues.
//!
//! The source calls the target's client port and sends `CLUSTER IMPORTSLOTS`. What follows is ordinary writes, which
//! the target logs as they are, and three words of the link's own. The target answers only `CHECKPOINT` and `END`, or
//! with an error.

pub mod brake;
mod export;
mod import;
mod libraries;
pub(super) mod pieces;
mod tail;
mod wire;

use std::sync::Arc;
use std::thread::Builder;

use slotwise_cluster::Route;
use slotwise_cluster::moves::{MoveId, Progress};
use slotwise_commands::Args;
use slotwise_protocol::{Slot, SlotSet};

pub use self::export::export;
pub use self::import::import_slots;
use super::Cluster;
use super::routing::has_brief_pause;
use crate::memory::{self, budget};
use crate::net::Input;
use crate::server::Server;
use crate::table::Row;

/// Is answered once all before it is applied, on the target's disk, and with its followers.
const CHECKPOINT: &str = "CHECKPOINT";
/// The source's function libraries follow. As an option of `CLUSTER IMPORTSLOTS`, it asks whether the target knows it.
const LIBRARIES: &str = "LIBRARIES";
/// Nothing follows.
const END: &str = "END";

impl Server {
    /// The slots whose keys here belong to a move that is not over, if there are any.
    pub fn hidden_slots(&self) -> Option<Arc<SlotSet>> {
        self.cluster.get()?.routes.view().transit().hidden.clone()
    }

    /// The slots whose keys are neither expired nor evicted here, if there are any: the hidden and the paused ones.
    ///
    /// The target of a paused slot gets no further write, and may be serving it already. A key that went here would
    /// live on there, after subscribers had been told that it was evicted or had expired.
    pub fn spared_slots(&self) -> Option<Arc<SlotSet>> {
        let view = self.cluster.get()?.routes.view();
        let transit = view.transit();
        match &transit.hidden {
            hidden if transit.held.is_empty() => hidden.clone(),
            Some(hidden) => Some(Arc::new(hidden.union(&transit.held))),
            None => Some(Arc::new(transit.held.clone())),
        }
    }

    /// Whether a move has paused some slots, and is likely to end soon.
    pub fn is_switching_slots(&self) -> bool {
        self.cluster.get().is_some_and(|cluster| has_brief_pause(&cluster.routes.view()))
    }

    /// Whether another shard may be changing the slot's keys without this node's hearing of it.
    pub fn may_have_lost(&self, slot: Slot) -> bool {
        let Some(cluster) = self.cluster.get().filter(|cluster| !cluster.serves(slot)) else { return false };
        let view = cluster.routes.view();
        view.transit().held.contains(slot) || matches!(view.route(slot), Route::Other(_))
    }

    /// Fails the moves under way. The caller is about to flush, and holds every part of the store.
    pub fn interrupt_moves(&self) {
        let Some(cluster) = self.cluster.get() else { return };
        for id in cluster.routes.view().transit().cues.keys() {
            drop(cluster.bus.progress(*id, Progress::Failed("Data was flushed".into())));
        }
    }
}

fn cluster_of(server: &Server) -> &Cluster {
    server.cluster.get().expect("a move begins with a command, and those run once the bus has started")
}

/// Runs one end of a data link on a thread of its own. However it ends, the move cannot be waiting for it afterwards.
fn spawn(server: &'static Server, name: &str, id: MoveId, work: impl FnOnce() -> anyhow::Result<()> + Send + 'static) {
    let fail = move |cause: String| drop(cluster_of(server).bus.progress(id, Progress::Failed(cause)));
    let spawned = Builder::new().name(name.into()).spawn(move || {
        if let Err(cause) = work() {
            fail(format!("{cause:#}"));
        }
        memory::report();
    });
    if let Err(cause) = spawned {
        fail(format!("A thread cannot be started: {cause}"));
    }
}

/// Both ends hold each write of the stream whole, and the source holds those of its other slots too. If there is no
/// memory for a large one, the move fails, and can be started again.
fn await_room(server: &Server, input: &Input) -> anyhow::Result<()> {
    let mut wait = budget::Wait::default();
    while let Some(bytes) = input.large_argument_due().filter(|bytes| !budget::may_force(*bytes)) {
        anyhow::ensure!(wait.goes_on(server, bytes), budget::refusal(server, "a write during the move", bytes));
        std::thread::sleep(budget::RETRY);
    }
    Ok(())
}

/// The row of a command in the log, which knows nothing of `rename-command`.
fn logged_row(server: &Server, has_renames: bool, args: &Args) -> Option<&'static Row> {
    if has_renames { server.table.resolve_original(args) } else { server.table.resolve(args) }
}
