//! Whether a request runs now, waits or is refused. The checks come in Redis's order, which decides the error.

use std::time::Duration;

use futures::FutureExt;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result};

use super::{Call, Request, Scope};
use crate::client::{Door, Origin, Suspension};
use crate::cluster::brake;
use crate::conditions::Conditions;
use crate::eviction::{self, Room};
use crate::persistence::volume::WriteFit;
use crate::table::Row;
use crate::{net, scripting, transaction};

/// How long a write waits when memory is being freed, or a snapshot has fallen behind.
const BREATHER: Duration = Duration::from_millis(1);
/// After waiting this long for locks, a blocking command looks whether its client is still there.
const LONG_WAIT_NANOSECONDS: u64 = 10_000_000;

pub(super) enum Admission {
    /// Its locks are held.
    Run(&'static Row),
    /// It is queued in a transaction, or postponed.
    Deferred,
}

impl Call<'_> {
    #[inline]
    pub(super) fn admit(&mut self, request: Request) -> Result<Admission> {
        self.session.last_command = request.row;
        let row = request.row.ok_or_else(|| self.server.table.unknown(request.args))?;
        if !row.spec.takes(request.args.len()) {
            return Err(Error::arity(row.spec.name));
        }
        self.admit_user(row, request.args)?;
        let flags = row.spec.flags;
        if !flags.contains(Flags::SUBSCRIBED) && self.only_listens() {
            return Err(crate::pubsub::refusal(row));
        }
        let stands_alone = self.session.transaction.is_none() && self.session.origin == Origin::Client;
        match request.key {
            // Most requests are of this kind. With the scope's shape known, the compiler drops the checks for others.
            Some(key) if stands_alone && !flags.intersects(Flags::SPANS | Flags::SCRIPTED) => {
                let goes_on = self.admit_client(row, request.args, Scope::of_slot(key.slot), flags)?;
                Ok(if goes_on { Admission::Run(row) } else { Admission::Deferred })
            }
            _ => self.admit_with_any_scope(row, request),
        }
    }

    #[inline(never)]
    fn admit_with_any_scope(&mut self, row: &'static Row, request: Request) -> Result<Admission> {
        let (mut scope, mut flags) = (Scope::of_request(row, request), row.spec.flags);
        if flags.contains(Flags::SCRIPTED) {
            flags = scripting::admission_flags(self, row, request.args, &mut scope);
        }
        let (own_flags, mut is_queued) = (flags, false);
        if let Some(transaction) = &self.session.transaction {
            if flags.contains(Flags::NO_MULTI) {
                return Err("ERR Command not allowed inside a transaction".into());
            } else if transaction::is_exec(row) {
                (scope, flags) = (transaction.scope(&self.session.watched), transaction.flags);
            } else if !flags.contains(Flags::UNQUEUED) {
                // Queueing takes memory, whatever the command.
                (is_queued, flags) = (true, flags | Flags::DENYOOM);
            }
        }
        if self.session.origin == Origin::Replay {
            while !self.lock(scope) {}
        } else if !self.admit_client(row, request.args, scope, flags)? {
            return Ok(Admission::Deferred);
        }
        if is_queued {
            transaction::queue(self, row, request.args, scope, own_flags)?;
            return Ok(Admission::Deferred);
        }
        Ok(Admission::Run(row))
    }

    /// Takes the locks, and says whether the request goes on. If not, it is postponed.
    #[inline(always)]
    fn admit_client(&mut self, row: &Row, args: &Args, scope: Scope, flags: Flags) -> Result<bool> {
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        if !self.make_room_and_lock(scope, flags)? {
            return Ok(false);
        }
        if self.waited > 0 && !self.admit_after_wait(row, args, scope, flags)? {
            return Ok(false);
        }
        if !self.route(row, args, scope, flags)? {
            return Ok(self.pause(crate::cluster::until_routable(self.server, scope)));
        }
        if self.out_of_memory && flags.contains(Flags::DENYOOM) {
            let refusal = self.server.persistence.volume.data_refusal(self.server);
            return Err(refusal.unwrap_or("OOM command not allowed when used memory > 'maxmemory'.".into()));
        }
        if may_write && self.server.persistence.volume.limits_writes() && !self.await_volume(args, flags)? {
            return Ok(false);
        }
        if !self.admit_by_memory(row, args, flags)? {
            return Ok(false);
        }
        if may_write && self.waits_for_snapshot(row, args) {
            return Ok(self.hold_write(flags, BREATHER));
        }
        if may_write && self.server.brakes.is_any_on() && self.waits_for_move(scope) {
            return Ok(self.hold_write(flags, brake::DELAY));
        }
        if self.conditions.is_empty() {
            return Ok(true);
        }
        self.check_conditions(flags)?;
        let pause = if may_write { Conditions::WRITES_PAUSED } else { Conditions::ALL_PAUSED };
        Ok(!self.conditions.contains(pause) || self.pause(self.server.conditions.cleared(pause)))
    }

    /// Returns `false` if the request is postponed until there is memory for it.
    #[inline(always)]
    fn make_room_and_lock(&mut self, scope: Scope, flags: Flags) -> Result<bool> {
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        let room = eviction::make_room(self);
        self.out_of_memory = room == Room::None;
        if may_write && room == Room::Evicting {
            return Ok(self.postpone(tokio::task::yield_now()));
        } else if may_write && (room == Room::Freeing || self.server.store.is_congested()) {
            return Ok(self.hold_write(flags, BREATHER));
        }
        if self.lock(scope) { Ok(true) } else { Err(scripting::busy_refusal(self.server)) }
    }

    /// Returns `false` if the write is postponed until the volume has room for its record.
    #[inline]
    fn await_volume(&mut self, args: &Args, flags: Flags) -> Result<bool> {
        let volume = &self.server.persistence.volume;
        let queued = self.session.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        let bytes = queued + args.iter().map(|arg| arg.len()).sum::<usize>();
        match volume.write_fit(self.server, bytes) {
            WriteFit::Later => Ok(self.hold_write(flags, BREATHER)),
            WriteFit::Never if flags.contains(Flags::DENYOOM) => Err(volume.write_refusal(bytes)),
            WriteFit::Never | WriteFit::Fits => Ok(true),
        }
    }

    /// Repeats the checks that came before the locks, and says whether the request goes on.
    ///
    /// `CLIENT KILL` and `ACL SETUSER` take no lock, so they can answer OK while this request waits behind a slow
    /// script. Whoever has that OK relies on the client writing no more. The script may also have filled the memory.
    ///
    /// A client that has hung up still gets its commands run, as in Redis, since it may have closed only its sending
    /// side. The exception is a blocking pop after a long wait: it would take an element that nobody receives.
    #[cold]
    fn admit_after_wait(&mut self, row: &Row, args: &Args, scope: Scope, flags: Flags) -> Result<bool> {
        if !self.make_room_and_lock(scope, flags)? || self.session.client.is_killed() {
            return Ok(false);
        }
        self.admit_user(row, args)?;
        let is_late_pop = self.waited >= LONG_WAIT_NANOSECONDS && self.is_blocking_pop(flags);
        if is_late_pop && net::has_hung_up(self.session.client.descriptor) {
            self.session.closing = true;
            return Ok(false);
        }
        Ok(true)
    }

    #[cold]
    fn waits_for_move(&mut self, scope: Scope) -> bool {
        if !scope.slot.is_some_and(|slot| self.server.brakes.covers(slot)) {
            return false;
        }
        let left = self.session.braked_writes_left.checked_sub(1);
        self.session.braked_writes_left = left.unwrap_or(brake::WRITES_PER_DELAY);
        left.is_none()
    }

    /// Returns `false`, for a write that is admitted afresh after the delay.
    fn hold_write(&mut self, flags: Flags, delay: Duration) -> bool {
        let until = tokio::time::sleep(delay);
        if self.is_blocking_pop(flags) { self.pause(until) } else { self.postpone(until) }
    }

    pub(super) fn is_blocking_pop(&self, flags: Flags) -> bool {
        flags.contains(Flags::BLOCKING | Flags::WRITE) && self.session.transaction.is_none()
    }

    /// Refuses a command with these flags if the node's state does not allow it.
    pub fn check_conditions(&self, flags: Flags) -> Result {
        let (config, writes) = (&self.live.config, flags.contains(Flags::WRITE));
        let holds = |condition| self.conditions.contains(condition);
        if writes
            && self.conditions.intersects(Conditions::AOF_FAILING | Conditions::SAVE_FAILING | Conditions::VOLUME_FULL)
        {
            self.server.persistence.check_write(self, flags)?;
        }
        let refusal = if writes && holds(Conditions::TOO_FEW_FOLLOWERS) && !holds(Conditions::FOLLOWER) {
            "NOREPLICAS Not enough good replicas to write."
        } else if writes && holds(Conditions::FOLLOWER) && config.replica_read_only {
            "READONLY You can't write against a read only replica."
        } else if holds(Conditions::LINK_DOWN) && !config.replica_serve_stale_data && !flags.contains(Flags::STALE) {
            "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
        } else if holds(Conditions::LOADING) && !flags.contains(Flags::LOADING) {
            "LOADING Redis is loading the dataset in memory"
        } else if holds(Conditions::BUSY) && !self.nested && !flags.contains(Flags::ALLOW_BUSY) {
            return Err(scripting::busy_refusal(self.server));
        } else {
            return Ok(());
        };
        Err(refusal.into())
    }

    /// Returns `false`, for a request that does not go on.
    pub(super) fn postpone(&mut self, until: impl Future<Output = ()> + Send + 'static) -> bool {
        self.session.suspension = Some(Suspension::Postponed(until.boxed()));
        false
    }

    /// As `postpone`, for a wait that may be long: the request is dropped if its client hangs up.
    pub(super) fn pause(&mut self, until: impl Future<Output = ()> + Send + 'static) -> bool {
        self.session.suspension = Some(Suspension::Paused(until.boxed()));
        false
    }

    /// Answers a request that does not run. That dooms a transaction.
    #[cold]
    pub(crate) fn reject(&mut self, row: Option<&'static Row>, error: Error) {
        if let Some(row) = row {
            self.lane.commands[row.id].rejected.add(1);
        }
        self.session.memory_wait.end();
        let error = transaction::rejected(self.session, row, error);
        let start = self.reply.len();
        self.error(&error);
        if self.session.door == Door::Relay {
            crate::gateway::mark_as_not_run(self.reply, start);
        }
    }
}
