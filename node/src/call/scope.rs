//! Which parts of the store a request needs.

use std::time::Duration;

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Result};
use slotwise_protocol::Slot;
use slotwise_store::{Part, PartSet};

use super::{Call, Request};
use crate::conditions::Conditions;
use crate::table::{Handler, Row};

/// How long a command waits for a lock before it looks whether a script has overrun.
const PATIENCE: Duration = Duration::from_millis(10);

/// The slots that one command, or all those of a transaction, name.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scope {
    /// The slot of the first key.
    pub slot: Option<Slot>,
    /// Whether there are keys in other slots too.
    pub crosses: bool,
    /// Whether it may reach keys that it does not name.
    pub spans: bool,
    /// The parts that are locked before it starts, so that it waits for none of them once it has read the clock.
    pub parts: PartSet,
    /// Whether it may affect any slot without naming it, and so waits for every slot that a move has paused.
    pub any_slot: bool,
    pub runs_script: bool,
}

impl Scope {
    /// Every part, so that no other command runs.
    pub fn whole_store() -> Self {
        Self { spans: true, parts: PartSet::ALL, ..Self::default() }
    }

    #[inline]
    pub fn of(row: &Row, args: &Args) -> Self {
        let mut scope = Self::default();
        row.spec.each_key(args, |at, _| scope.add(Slot::of_key(args[at])));
        scope.spans = row.spec.flags.contains(Flags::SPANS);
        scope.runs_script = row.spec.flags.contains(Flags::SCRIPTED);
        // These are the flushes, the changes of function libraries, and the scripts that declare no key.
        scope.any_slot =
            scope.slot.is_none() && scope.spans && (scope.runs_script || row.spec.flags.contains(Flags::WRITE));
        if scope.slot.is_none() && matches!(row.handler, Handler::Data(_)) {
            // Of the commands on a whole database, only SCAN makes do with a few parts.
            if scope.spans && row.spec.name != "scan" {
                scope.parts = PartSet::ALL;
            }
            // Arguments that make no sense hide a data command's keys from the table, but perhaps not from its handler.
            scope.spans = true;
        }
        scope
    }

    #[inline]
    pub fn of_request(row: &Row, request: Request) -> Self {
        let Some(key) = request.key else { return Self::of(row, request.args) };
        Self { spans: row.spec.flags.contains(Flags::SPANS), ..Self::of_slot(key.slot) }
    }

    #[inline]
    pub fn of_slot(slot: Slot) -> Self {
        let mut scope = Self::default();
        scope.add(slot);
        scope
    }

    #[inline]
    pub fn add(&mut self, slot: Slot) {
        self.crosses |= *self.slot.get_or_insert(slot) != slot;
        self.parts.add(slot);
    }

    pub fn join(&mut self, other: Self) {
        other.slot.into_iter().for_each(|slot| self.add(slot));
        self.crosses |= other.crosses;
        self.spans |= other.spans;
        self.parts.join(other.parts);
        self.any_slot |= other.any_slot;
        self.runs_script |= other.runs_script;
    }

    /// The one slot whose part is enough, if there is such a slot.
    #[inline]
    pub fn lone_slot(&self) -> Option<Slot> {
        self.slot.filter(|_| !self.crosses && !self.spans)
    }
}

impl Call<'_> {
    /// Takes the scope's locks and no others, and reads the conditions, and after a wait the clock too. It gives up if
    /// a script has overrun.
    #[inline(always)]
    pub fn lock(&mut self, scope: Scope) -> bool {
        loop {
            let locked = match scope.lone_slot() {
                Some(slot) => self.access.try_focus(slot, PATIENCE).is_some(),
                None if scope.crosses || scope.spans => {
                    let spans = self.access.try_span(PATIENCE);
                    if spans {
                        self.access.reach_all(scope.parts);
                    }
                    spans
                }
                None => {
                    self.access.release();
                    true
                }
            };
            self.conditions = self.server.conditions.get();
            if locked || self.conditions.contains(Conditions::BUSY) {
                self.catch_up();
                return locked;
            }
        }
    }

    /// Visits every part, for a command without keys. Unless it is nested, it holds one at a time.
    pub fn survey(&mut self, mut visit: impl FnMut(&mut Part)) -> Result {
        // The first slots are in a part each.
        for slot in Slot::all().take(self.server.store.part_count()) {
            if self.nested {
                self.access.span();
            } else if !self.lock(Scope { slot: Some(slot), ..Scope::default() }) {
                return Err(crate::scripting::busy_refusal(self.server));
            }
            visit(self.access.part(slot));
        }
        Ok(())
    }
}
