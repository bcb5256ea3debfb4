//! Whether a command's keys are served here, and if not, where the client should go.
//!
//! A command is routed while it holds the lock of its keys. So whoever publishes a view and then takes that lock knows
//! that no command still acts on the old one.

use std::time::Duration;

use slotwise_cluster::{Endpoint, Route, View};
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result};
use slotwise_config::Config;
use slotwise_protocol::Slot;
use slotwise_store::Key;

use super::Cluster;
use crate::blocking::Waiter;
use crate::call::{Call, Scope};
use crate::client::{Door, Suspension};
use crate::clock;
use crate::conditions::Conditions;
use crate::replication::UNBLOCKED;
use crate::server::Server;
use crate::table::Row;
use crate::transaction;

const RENEWAL_POLL: Duration = Duration::from_millis(1);

const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");
const TRY_AGAIN: Error = Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot");
const UNSERVED: Error = Error::fixed("CLUSTERDOWN Hash slot not served");
const STILL_LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const NO_COPY: Error = Error::fixed("LOADING This replica has no complete copy of the data yet");
const DOWN: Error = Error::fixed("CLUSTERDOWN The cluster is down");
const DOWN_FOR_WRITES: Error = Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands");
pub(super) const IN_DOUBT: Error =
    Error::fixed("CLUSTERDOWN The slot is being migrated, and its target does not answer");

/// How many of a request's keys are here and how many are not, each key counted once.
struct Presence {
    here: usize,
    missing: usize,
}

impl Call<'_> {
    /// Redirects a request whose keys are elsewhere. Returns false if it must wait, [`until_routable`].
    #[inline(always)]
    pub fn route(&mut self, row: &Row, args: &Args, scope: Scope, flags: Flags) -> Result<bool> {
        match (self.server.cluster.get(), scope.slot) {
            (Some(cluster), _)
                if cluster.routes.is_overdue(self.lap) && !self.nested && (scope.slot.is_some() || scope.any_slot) =>
            {
                Ok(false)
            }
            (Some(cluster), _) if scope.runs_script || scope.any_slot => {
                self.route_unnamed_keys(cluster, row, args, scope, flags)
            }
            (Some(cluster), Some(slot)) if scope.crosses || !cluster.routes.serves(slot) => {
                self.route_with_care(&cluster.routes.view(), row, args, scope, flags)
            }
            _ => Ok(true),
        }
    }

    #[cold]
    pub(super) fn route_with_care(
        &mut self,
        view: &View,
        row: &Row,
        args: &Args,
        scope: Scope,
        flags: Flags,
    ) -> Result<bool> {
        let is_loading = self.conditions.contains(Conditions::LOADING) && !flags.contains(Flags::LOADING);
        let Some(slot) = scope.slot else { return Ok(true) };
        // It tells more than CLUSTERDOWN. Left to later checks, a follower would say READONLY, which no client retries.
        if is_loading && !view.is_up() {
            return Err(STILL_LOADING);
        }
        let route = view.route(slot);
        let stands_alone = stands_alone(view, &self.live.config);
        if route != Route::Unassigned && scope.crosses && !stands_alone {
            return Err(CROSS_SLOT);
        }
        check_state(view, route, flags, &self.live.config)?;
        let is_channel = flags.contains(Flags::PUBSUB);
        let is_read = !flags.contains(Flags::WRITE);
        match route {
            Route::Mine if is_in_doubt(view, slot) && is_channel => {}
            Route::Mine if is_in_doubt(view, slot) => return Err(IN_DOUBT),
            // SPUBLISH waits too: the target may have subscribers already, who would miss a message published here.
            // A script cannot wait. It gets here only for a slot that was paused before it began.
            Route::Mine
                if view.transit().held.contains(slot) && (!is_channel || flags.contains(Flags::MAY_REPLICATE)) =>
            {
                return if self.in_script { Err(TRY_AGAIN) } else { Ok(false) };
            }
            // MIGRATE is what moves the keys, in either direction.
            Route::Migrating(_) | Route::Importing(_) if row.spec.name == "migrate" => {}
            Route::Migrating(target) if !is_channel => match self.presence(row, args) {
                Presence { missing: 0, .. } => {}
                Presence { here: 0, .. } => {
                    return Err(format!("ASK {slot} {}", target.for_client(self.session.over_tls)).into());
                }
                _ => return Err(TRY_AGAIN),
            },
            Route::Importing(_) if self.session.asking || flags.contains(Flags::ASKING) => {
                let Presence { here, missing } = self.presence(row, args);
                if missing > 0 && here + missing > 1 && !is_channel {
                    return Err(TRY_AGAIN);
                }
            }
            Route::Primary(_) if is_read && is_channel => {}
            Route::Primary(_) if is_read && self.session.reads_copies && self.has_copy_of(view, slot) => {}
            // A client of Sentinel reads from followers unasked, and knows one by the READONLY that its writes then
            // get.
            Route::Primary(_) if stands_alone && self.session.door != Door::Relay => {
                if is_read && !self.has_copy_of(view, slot) {
                    return Err(NO_COPY);
                }
            }
            Route::Importing(owner) | Route::Primary(owner) | Route::Other(owner) => {
                return Err(moved(slot, owner, self.session.over_tls));
            }
            Route::Mine | Route::Migrating(_) | Route::Unassigned => {}
        }
        // Read after the view, since the bus sets this before it publishes one with a new role.
        Ok(!self.server.conditions.get().contains(Conditions::CHANGING_ROLE))
    }

    /// Whether this follower would answer a read of the slot as its primary lately would have.
    fn has_copy_of(&self, view: &View, slot: Slot) -> bool {
        view.has_copy_of(slot) && !self.server.replication.blocks_reads(slot, view.barriers())
    }

    /// A key that has expired counts as here: the command is the one to remove it.
    fn presence(&mut self, row: &Row, args: &Args) -> Presence {
        let mut keys: Vec<&[u8]> = Vec::new();
        match &self.session.transaction {
            Some(transaction) if transaction::is_exec(row) => {
                for queued in &transaction.queue {
                    queued.row.spec.each_key(&queued.args(), |at, _| keys.push(queued.words[at].bytes()));
                }
            }
            _ => row.spec.each_key(args, |at, _| keys.push(args[at])),
        }
        keys.sort_unstable();
        keys.dedup();
        let is_here = |key: &Key| self.access.part(key.slot).db(0).is_some_and(|db| db.get(*key).is_some());
        let here = keys.iter().map(|key| Key::new(key)).filter(is_here).count();
        Presence { here, missing: keys.len() - here }
    }

    /// `ASKING` holds for the next command that gets an answer, or for the transaction that this begins.
    #[cold]
    pub fn use_up_asking(&mut self) {
        let session = &mut *self.session;
        session.asking = session.transaction.is_some()
            || session.last_command.is_some_and(|row| row.spec.name == "asking")
            || session.suspension.as_ref().is_some_and(Suspension::is_before_command);
    }
}

/// Waits for the node's role to have changed, for its view to be renewed, and for the outcome of a move that has paused
/// a slot of the scope.
pub async fn until_routable(server: &Server, scope: Scope) {
    server.conditions.cleared(Conditions::CHANGING_ROLE).await;
    let Some(Cluster { routes, .. }) = server.cluster.get() else { return };
    while routes.is_overdue(clock::stopwatch()) {
        tokio::time::sleep(RENEWAL_POLL).await;
    }
    let is_held = |view: &View| {
        let is_named = scope.slot.is_some_and(|slot| view.transit().held.contains(slot) && !is_in_doubt(view, slot));
        is_named || (scope.any_slot && has_brief_pause(view))
    };
    _ = routes.changes().wait_for(|()| !is_held(&routes.view())).await;
}

/// Whether a move has paused any slot, and is likely to end soon.
pub(super) fn has_brief_pause(view: &View) -> bool {
    // The stuck slots are among the held ones.
    view.is_up() && view.transit().held != view.transit().stuck
}

/// Routes the command of a client that waits for keys. Returns false if a move has paused its slot.
pub fn route_waiter(server: &Server, waiter: &Waiter, config: &Config) -> Result<bool> {
    let Some((cluster, slot)) = server.cluster.get().zip(waiter.scope.slot) else { return Ok(true) };
    let view = cluster.routes.view();
    match refuse_waiter(&view, waiter, config) {
        Some(refusal) => Err(refusal),
        None => Ok(!view.transit().held.contains(slot)),
    }
}

/// Why a client that waits for keys cannot go on waiting here.
pub fn refuse_waiter(view: &View, waiter: &Waiter, config: &Config) -> Option<Error> {
    let (slot, flags) = (waiter.scope.slot?, waiter.request.row.spec.flags);
    let route = view.route(slot);
    let stands_alone = stands_alone(view, config);
    check_state(view, route, flags, config).err().or_else(|| match route {
        _ if waiter.scope.crosses && !stands_alone => Some(CROSS_SLOT),
        Route::Primary(_) if stands_alone => flags.contains(Flags::WRITE).then(|| UNBLOCKED.into()),
        Route::Primary(_) if waiter.reads_copies && !flags.contains(Flags::WRITE) => None,
        Route::Primary(owner) | Route::Other(owner) => Some(moved(slot, owner, waiter.over_tls)),
        _ => None,
    })
}

/// Whether the node acts as one outside a cluster, since its clients come from Sentinel and its shard has all keys.
pub(super) fn stands_alone(view: &View, config: &Config) -> bool {
    config.sentinel_port != 0 && view.is_one_shard()
}

/// Whether a move has paused the slot, and may not end soon.
fn is_in_doubt(view: &View, slot: Slot) -> bool {
    view.transit().stuck.contains(slot) || (!view.is_up() && view.transit().held.contains(slot))
}

fn check_state(view: &View, route: Route, flags: Flags, config: &Config) -> Result {
    if route == Route::Unassigned {
        Err(UNSERVED)
    } else if view.is_up() {
        Ok(())
    } else if flags.contains(Flags::PUBSUB) {
        if config.cluster_allow_pubsubshard_when_down { Ok(()) } else { Err(DOWN) }
    } else if !config.cluster_allow_reads_when_down || view.is_recovering() {
        Err(DOWN)
    } else if flags.contains(Flags::WRITE) {
        Err(DOWN_FOR_WRITES)
    } else {
        Ok(())
    }
}

fn moved(slot: Slot, owner: &Endpoint, over_tls: bool) -> Error {
    format!("MOVED {slot} {}", owner.for_client(over_tls)).into()
}
