//! Routing the commands that reach keys which they do not name: scripts, flushes, and changes of function libraries.
//!
//! A move pauses its slots by publishing a view, and then waits for the running commands before it sends the last
//! writes. So a script may see the pause begin, between two of its own commands. It cannot wait there, and an error
//! would leave it half applied: a queue's script would have counted a job that it never adds. It needs neither, since
//! the move is waiting for it and will take all its writes along. So a script goes by the view that admitted it.

use slotwise_cluster::Route;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Result};
use slotwise_protocol::Slot;

use super::Cluster;
use super::routing::{IN_DOUBT, has_brief_pause, stands_alone};
use crate::call::{Call, Scope};
use crate::table::Row;

/// The keys that a running script may use, whatever happens in the cluster meanwhile.
pub struct ScriptKeys<'a> {
    declared: &'a Args<'a>,
    /// The first slot that it was let into. It holds that slot's part, so no key can have left since.
    own_slot: Option<Slot>,
}

impl<'a> ScriptKeys<'a> {
    pub fn new(declared: &'a Args<'a>) -> Self {
        Self { declared, own_slot: None }
    }

    /// Whether the script has held the slot's part since the slot was last routed.
    fn holds(&self, slot: Slot) -> bool {
        self.own_slot == Some(slot) || self.declared.first().is_some_and(|key| Slot::of_key(key) == slot)
    }
}

impl Call<'_> {
    /// As [`route`](Self::route), under the spanning lock.
    ///
    /// A flush or a change of libraries waits for every paused slot. The target has all that it will get by then, so
    /// the keys or the old library would come back there although the client was told OK.
    #[inline(never)]
    pub(super) fn route_unnamed_keys(
        &mut self,
        cluster: &Cluster,
        row: &Row,
        args: &Args,
        scope: Scope,
        flags: Flags,
    ) -> Result<bool> {
        let view = cluster.view();
        if scope.any_slot && has_brief_pause(&view) {
            return Ok(false);
        } else if scope.any_slot && !scope.runs_script && !view.transit().held.is_empty() {
            return Err(IN_DOUBT);
        }
        let is_plain = scope.slot.is_none_or(|slot| !scope.crosses && view.serves(slot) && cluster.serves(slot));
        let goes_on = is_plain || self.route_with_care(&view, row, args, scope, flags)?;
        self.script_view = Some(view);
        Ok(goes_on)
    }

    /// Whether the running script may use keys of several slots in one command.
    pub fn script_has_every_slot(&self) -> bool {
        self.script_view.as_ref().is_some_and(|view| stands_alone(view, &self.live.config))
    }

    /// Routes a command that a script calls. The keys that it declared were routed when it began, and stay its own.
    pub fn route_in_script(&mut self, row: &Row, args: &Args, scope: Scope, keys: &mut ScriptKeys) -> Result {
        let Some((cluster, admitted_by)) = self.server.cluster.get().zip(self.script_view.as_deref()) else {
            return Ok(());
        };
        let Some(slot) = scope.slot else {
            if scope.any_slot && !admitted_by.transit().held.is_empty() {
                return Err("TRYAGAIN Script attempted to flush while a slot is being migrated".into());
            }
            return Ok(());
        };
        // `MIGRATE` and `CLUSTER SETSLOT` do not wait for a script that has not reached their part. So the part is
        // locked before the slot is judged, and unless it was held all along, the slot must still be wholly here.
        self.access.reach_all(scope.parts);
        let is_whole = || cluster.serves(slot) || keys.holds(slot) || cluster.routes.view().route(slot) == Route::Mine;
        if admitted_by.serves(slot) && is_whole() {
            keys.own_slot.get_or_insert(slot);
            return Ok(());
        }
        let Err(error) = self.route(row, args, scope, row.spec.flags) else { return Ok(()) };
        let mut is_declared = true;
        row.spec.each_key(args, |at, _| is_declared &= keys.declared.contains(&args[at]));
        if is_declared {
            Ok(())
        } else if error.text().starts_with("CLUSTERDOWN") {
            Err("ERR Script attempted to access a key while the cluster is down".into())
        } else {
            Err("ERR Script attempted to access a non local key in a cluster node".into())
        }
    }
}
