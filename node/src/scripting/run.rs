//! One run of a script or a function, and the commands that it calls.

use std::time::Instant;

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::Slot;
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::{MayGrow, Reply};
use slotwise_scripting::{Host, Invocation, MAX_MEMORY, Outcome, ScriptFlags};

use super::busy::{Family, Watch};
use super::demands;
use crate::call::{Call, Request, Scope};
use crate::client::{Door, Origin};
use crate::cluster::ScriptKeys;
use crate::conditions::Conditions;
use crate::memory::budget;
use crate::table::Row;

/// However low `maxmemory` is, the interpreter may use this much.
const LEAST_MEMORY: usize = 64 << 20;

/// An error's code is counted by no more than this many bytes.
const MAX_CODE: usize = 32;

/// The most that an interpreter may hold.
pub fn memory_limit(call: &Call) -> usize {
    match call.live.config.maxmemory as usize {
        0 => MAX_MEMORY,
        most => most.clamp(LEAST_MEMORY, MAX_MEMORY),
    }
}

/// A request of the form `EVAL script numkeys [key ...] [arg ...]`.
pub struct Run<'a> {
    request: &'a Args<'a>,
    key_count: usize,
    family: Family,
    /// Whether it came by an `_RO` command.
    read_only: bool,
}

impl<'a> Run<'a> {
    pub fn parse(request: &'a Args<'a>, family: Family, read_only: bool) -> Result<Self> {
        let key_count = parse_integer(request[2]).ok_or(match family {
            Family::Script => Error::NOT_INTEGER,
            Family::Function => Error::fixed("ERR Bad number of keys provided"),
        })?;
        let key_count = usize::try_from(key_count).map_err(|_| "ERR Number of keys can't be negative")?;
        if key_count > request.len() - 3 {
            return Err("ERR Number of keys can't be greater than number of args".into());
        }
        Ok(Self { request, key_count, family, read_only })
    }

    /// Has `engine` run the code. `flags` is `None` for a script without a `#!` line.
    pub fn execute(
        &self,
        call: &mut Call,
        name: &str,
        flags: Option<ScriptFlags>,
        engine: impl FnOnce(Invocation, &mut Reply) -> Outcome,
    ) -> Result {
        if let (Some(flags), Origin::Client) = (flags, call.session.origin) {
            self.check(call, flags)?;
        }
        let (keys, args) = self.request[3..].split_at(self.key_count);
        let memory_limit = memory_limit(call);
        let may_grow: MayGrow = if call.session.origin == Origin::Client { budget::has_room } else { |_| true };
        let (db, start, mut reply) = (call.session.db, call.reply.len(), std::mem::take(call.reply));
        call.server.table.resolve(self.request).into_iter().for_each(|row| call.show_monitors(row, self.request));
        let may_take_new_time = !call.nested;
        call.in_script = true;
        let outcome = call.nest(|call| {
            let mut host = Caller {
                watch: Watch::start(call, self.family, name, self.request),
                flags,
                read_only: self.read_only || flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES)),
                slot: keys.first().filter(|_| call.live.config.cluster_enabled).map(|key| Slot::of_key(key)),
                keys: ScriptKeys::new(keys),
                may_take_new_time,
                call,
            };
            engine(Invocation { keys, args, host: &mut host, memory_limit, may_grow }, &mut reply)
        });
        (call.session.db, *call.reply, call.in_script) = (db, reply, false);
        if outcome != Outcome::Value {
            self.count_failure(call, outcome, start);
            if call.session.door == Door::Relay {
                crate::gateway::mark_as_run(call.reply, start);
            }
        }
        Ok(())
    }

    /// Admission has checked much of this, but a transaction runs the script that has the name by then.
    fn check(&self, call: &Call, flags: ScriptFlags) -> Result {
        let demands = demands(flags);
        if flags.contains(ScriptFlags::NO_CLUSTER) && call.live.config.cluster_enabled {
            return Err("ERR Can not run script on cluster, 'no-cluster' flag is set.".into());
        } else if self.read_only && demands.contains(Flags::WRITE) {
            return Err("ERR Can not execute a script with write flag using *_ro command.".into());
        } else if call.out_of_memory && demands.contains(Flags::DENYOOM) {
            return Err(
                "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'".into()
            );
        }
        call.check_conditions(demands)
    }

    #[cold]
    fn count_failure(&self, call: &Call, outcome: Outcome, start: usize) {
        if let Some(row) = call.server.table.resolve(self.request) {
            call.lane.commands[row.id].failed.add(1);
        }
        if outcome == Outcome::Error {
            let text = &call.reply.as_bytes()[start + 1..];
            let code =
                text.iter().take(MAX_CODE).position(|&byte| byte == b' ').map_or(&b"ERR"[..], |end| &text[..end]);
            call.server.stats.count_script_error(&String::from_utf8_lossy(code));
        }
    }
}

/// Runs the commands that a script calls.
struct Caller<'r, 'c> {
    call: &'r mut Call<'c>,
    watch: Watch<'r>,
    flags: Option<ScriptFlags>,
    read_only: bool,
    /// In a cluster, the slot of the keys so far.
    slot: Option<Slot>,
    keys: ScriptKeys<'r>,
    /// Time stands still only from the first look at a key, which may have to wait for a part that was not declared.
    may_take_new_time: bool,
}

impl Caller<'_, '_> {
    fn admit(&mut self, request: Request) -> Result<&'static Row> {
        let row = request.row.ok_or("ERR Unknown command called from script")?;
        if !row.spec.takes(request.args.len()) {
            return Err("ERR Wrong number of args calling command from script".into());
        } else if row.spec.flags.contains(Flags::NOSCRIPT) {
            return Err("ERR This Redis command is not allowed from script".into());
        }
        if self.may_take_new_time {
            let scope = Scope::of_request(row, request);
            self.call.access.reach_all(scope.parts);
            self.call.catch_up();
            self.may_take_new_time = scope.slot.is_none() && !scope.spans;
        }
        if self.call.session.origin == Origin::Client {
            self.call.admit_script_user(row, request.args)?;
            self.check_state(row.spec.flags)?;
            if self.call.live.config.cluster_enabled {
                let scope = Scope::of_request(row, request);
                if !self.call.script_has_every_slot() {
                    self.check_slot(scope)?;
                }
                self.call.route_in_script(row, request.args, scope, &mut self.keys)?;
            }
        }
        self.call.start_lap();
        if self.watch.is_killed(Instant::now(), row.spec.flags.contains(Flags::WRITE)) {
            return Err("ERR Script killed by user with SCRIPT KILL...".into());
        }
        Ok(row)
    }

    fn check_state(&self, flags: Flags) -> Result {
        let (call, may_write) = (&*self.call, flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE));
        let is_stale = call.conditions.contains(Conditions::LINK_DOWN) && !call.live.config.replica_serve_stale_data;
        if is_stale && !flags.contains(Flags::STALE) {
            return Err("ERR Can not execute the command on a stale replica".into());
        } else if may_write && self.read_only {
            return Err("ERR Write commands are not allowed from read-only scripts.".into());
        } else if may_write && call.conditions.contains(Conditions::WRITES_PAUSED) {
            return Err("TRYAGAIN Writes are paused, and the script was queued as one that does not write".into());
        }
        // A script that has begun to write is let finish, and one with flags was admitted by them.
        let may_grow = self.flags.is_some() || self.watch.has_written();
        call.check_conditions(if may_grow { flags - Flags::DENYOOM } else { flags })?;
        if call.out_of_memory && flags.contains(Flags::DENYOOM) && !may_grow {
            return Err("OOM command not allowed when used memory > 'maxmemory'.".into());
        }
        Ok(())
    }

    fn check_slot(&mut self, scope: Scope) -> Result {
        let Some(slot) = scope.slot else { return Ok(()) };
        let may_cross = self.flags.is_none_or(|flags| flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
        if scope.crosses || (*self.slot.get_or_insert(slot) != slot && !may_cross) {
            return Err("ERR Script attempted to access keys that do not hash to the same slot".into());
        }
        Ok(())
    }
}

impl Host for Caller<'_, '_> {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        let request = Request::new(self.call.server, args);
        std::mem::swap(self.call.reply, reply);
        match self.admit(request) {
            Ok(row) => _ = self.call.invoke(row, args, request.key),
            Err(error) => {
                request.row.into_iter().for_each(|row| self.call.lane.commands[row.id].rejected.add(1));
                self.call.error(&error);
            }
        }
        std::mem::swap(self.call.reply, reply);
    }

    fn permits(&mut self, args: &[&[u8]]) -> Option<bool> {
        let row = self.call.server.table.resolve(args).filter(|row| row.spec.takes(args.len()))?;
        Some(self.call.user_may(row, args))
    }

    fn should_stop(&mut self) -> bool {
        self.watch.is_killed(Instant::now(), false)
    }
}
