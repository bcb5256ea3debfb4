//! A command and the [memory budget](crate::memory::budget): what it asks for before it runs, and what becomes of it if
//! it finds out on the way that it needs more.

use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, LEAST_SHARED_ARGUMENT, Result};
use slotwise_protocol::resp::growth_step;

use super::Call;
use crate::client::Origin;
use crate::memory::budget;
use crate::table::Row;
use crate::transaction;

/// These keep a large argument as it has come.
const KEEP_ARGUMENTS: [&str; 7] = ["set", "setex", "psetex", "setnx", "getset", "mset", "msetnx"];
/// These write nothing, and yet leave something in memory.
const RETAIN_ARGUMENTS: [&str; 5] = ["subscribe", "psubscribe", "ssubscribe", "watch", "script|load"];
/// About what an element of a collection takes beside its bytes.
const ELEMENT_OVERHEAD: usize = 24;
/// In the outbox, for the subscribers, and for the bus. A script's argument goes to Lua, the store and the log.
const COPIES_OF_A_MESSAGE: usize = 3;

impl Call<'_> {
    /// Says whether the request goes on. If not, it is postponed until there is memory for it.
    #[inline]
    pub fn admit_by_memory(&mut self, row: &Row, args: &Args, flags: Flags) -> Result<bool> {
        let is_plain = !self.is_batch_large && self.session.transaction.is_none();
        if is_plain && !budget::is_exhausted() { Ok(true) } else { self.ask_for_request(row, args, flags) }
    }

    /// Reads and deletions never wait: they are the way out.
    fn ask_for_request(&mut self, row: &Row, args: &Args, flags: Flags) -> Result<bool> {
        let retains = RETAIN_ARGUMENTS.contains(&row.spec.name) || self.session.tracking.tracker.is_some();
        let grows =
            flags.intersects(Flags::DENYOOM | Flags::MAY_REPLICATE) || (retains && !flags.contains(Flags::WRITE));
        let demand = match &self.session.transaction {
            _ if !grows => return Ok(true),
            Some(transaction) if transaction::is_exec(row) => transaction.demand,
            // A transaction that could never run is refused before it has filled the memory.
            Some(transaction) => transaction.demand + self.demand_of(row, args),
            None => self.demand_of(row, args),
        };
        let demand = if demand < LEAST_SHARED_ARGUMENT { 0 } else { demand };
        let has_room = if demand == 0 { !budget::is_exhausted() } else { budget::has_room(demand) };
        if has_room {
            if self.session.transaction.is_some() {
                self.session.memory_wait.end();
            }
            return Ok(true);
        }
        let held = self.session.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        let may_fit = demand == 0 || (held + demand) as u64 <= budget::most_for_one(self.server);
        if !may_fit || !self.session.memory_wait.goes_on(self.server, demand) {
            return Err(budget::refusal(self.server, "the command", demand).into());
        }
        let retry = tokio::time::sleep(budget::RETRY);
        Ok(if self.is_blocking_pop(flags) { self.pause(retry) } else { self.postpone(retry) })
    }

    /// What running the request takes beside the request itself: a copy in the store, and one in the write log.
    pub fn demand_of(&self, row: &Row, args: &Args) -> usize {
        let copies = 1 + usize::from(self.server.log.is_active());
        let of_argument = |argument: &&[u8]| match self.session.shared_argument(argument) {
            Some(_) if KEEP_ARGUMENTS.contains(&row.spec.name) => 0,
            Some(_) if row.spec.flags.contains(Flags::WRITE) => argument.len(),
            Some(_) if row.spec.flags.contains(Flags::MAY_REPLICATE) => COPIES_OF_A_MESSAGE * argument.len(),
            _ => (argument.len() + ELEMENT_OVERHEAD) * copies,
        };
        args.iter().map(of_argument).sum()
    }

    /// For a command inside a script or a transaction, which cannot wait. It is refused only where the alternative is
    /// the end of the process, or a record that the volume or a follower of the same size could not take.
    #[inline(never)]
    fn check_nested(&self, row: &Row, args: &Args) -> Result {
        if !row.spec.flags.intersects(Flags::DENYOOM | Flags::MAY_REPLICATE) {
            return Ok(());
        }
        let (recorded, sent) = (self.session.record.bytes(), args.iter().map(|arg| arg.len()).sum::<usize>());
        let is_large = self.in_script && recorded + sent >= LEAST_SHARED_ARGUMENT;
        if budget::is_critical() || (is_large && budget::is_exhausted()) {
            return Err(budget::refusal(self.server, "the next write", 0).into());
        } else if !is_large {
            return Ok(());
        }
        let (volume, demand) = (&self.server.persistence.volume, self.demand_of(row, args));
        if demand >= LEAST_SHARED_ARGUMENT && !budget::has_room(demand) {
            return Err(budget::refusal(self.server, "the next write", demand).into());
        } else if !volume.takes_unannounced(self.server, recorded + sent) {
            return Err(volume.write_refusal(recorded + sent));
        }
        Ok(())
    }

    /// Comes before each handler. The reply of a write may also use the margin and some of the reserve, since the write
    /// has often had its effect by then.
    #[inline]
    pub(super) fn guard(&mut self, row: &Row, args: &Args) -> Result {
        // Serving a blocked client may have left this behind.
        self.session.lacking_memory = 0;
        if self.session.origin != Origin::Client {
            return Ok(());
        }
        let is_write = row.spec.flags.contains(Flags::WRITE);
        self.reply.ask_before_growing(Some(if is_write { budget::may_force } else { budget::has_room }));
        if self.nested { self.check_nested(row, args) } else { Ok(()) }
    }

    /// The command has lacked memory for its work, or these bytes for its reply. It is taken back and postponed if it
    /// has had no effect and the memory may come. Otherwise this gives its error.
    #[cold]
    pub(super) fn wait_or_refuse(
        &mut self,
        row: &Row,
        reply_start: usize,
        for_reply: usize,
        has_failed: bool,
    ) -> Option<Error> {
        let for_work = std::mem::take(&mut self.session.lacking_memory);
        let needed = for_work.max(for_reply.saturating_add(self.reply.len() - reply_start));
        self.reply.truncate(reply_start);
        self.reply.buffer().shrink_to(reply_start + growth_step(reply_start));
        let only_reads = row.spec.flags.contains(Flags::READONLY) || has_failed;
        let may_repeat = (for_work > 0 || only_reads) && self.may_suspend() && self.session.suspension.is_none();
        if may_repeat && self.session.memory_wait.goes_on(self.server, needed) {
            // Building a reply again takes longer than asking, so that is done only once there is room.
            let (server, mut wait) = (self.server, self.session.memory_wait.clone());
            let needed = needed + growth_step(needed);
            self.postpone(async move {
                tokio::time::sleep(budget::RETRY).await;
                while for_work == 0 && !budget::has_room(needed) && wait.goes_on(server, needed) {
                    tokio::time::sleep(budget::RETRY).await;
                }
            });
            return None;
        }
        let what = match (for_work, only_reads) {
            (0, true) => "the reply",
            (0, false) => "the command has run, and its reply",
            _ => "the command",
        };
        Some(budget::refusal(self.server, what, needed).into())
    }

    /// Answers a request that was too large to be read.
    #[cold]
    pub fn refuse_request(&mut self, needed: usize) {
        let start = self.reply.len();
        self.reject(None, budget::refusal(self.server, "the request", needed).into());
        self.withhold_reply(start);
    }
}
