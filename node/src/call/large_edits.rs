//! Which writes wait for a snapshot, because they would copy too much of a large value that it has yet to write.

use slotwise_commands::Args;
use slotwise_commands::spec::{Flags, KeyUse};
use slotwise_store::{Access, Forecast, Key};

use super::Call;
use crate::table::Row;
use crate::transaction;

impl Call<'_> {
    /// Whether a client's request must wait. Its locks are held. `EXEC` answers for the commands that are queued.
    #[inline]
    pub fn waits_for_snapshot(&mut self, row: &Row, args: &Args) -> bool {
        if !self.server.store.has_snapshots() {
            return false;
        }
        let forecast = &mut Forecast::default();
        match &self.session.transaction {
            None => must_wait(&mut self.access, row, args, forecast),
            Some(open) if transaction::is_exec(row) => {
                open.queue.iter().any(|queued| must_wait(&mut self.access, queued.row, &queued.args(), forecast))
            }
            Some(_) => false,
        }
    }

    /// The same for one of several commands that run under one hold of the locks, and so share a forecast.
    pub fn waits_for_snapshot_among(&mut self, row: Option<&Row>, args: &Args, forecast: &mut Forecast) -> bool {
        let row = row.filter(|row| row.spec.takes(args.len()));
        row.is_some_and(|row| must_wait(&mut self.access, row, args, forecast))
    }
}

fn must_wait(access: &mut Access, row: &Row, args: &Args, forecast: &mut Forecast) -> bool {
    let Some(writes) = most_writes(row, args) else { return false };
    let mut must_wait = false;
    row.spec.each_key(args, |at, usage| {
        let key = Key::new(args[at]);
        if usage.contains(KeyUse::RW) && access.reaches(key.slot) {
            // A transaction or a script may select another database first.
            for (_, db) in access.part(key.slot).dbs() {
                must_wait |= db.must_wait_to_edit(key, writes, forecast);
            }
        }
    });
    must_wait
}

/// In how many places the command may change a value. `None` if it leaves the contents of values alone.
fn most_writes(row: &Row, args: &Args) -> Option<usize> {
    match row.spec.name {
        _ if row.spec.flags.contains(Flags::SCRIPTED) => Some(usize::MAX),
        _ if row.spec.group == "generic" => None,
        "getex" | "getdel" => None,
        "spop" | "zpopmin" | "zpopmax" if args.len() > 2 => Some(usize::MAX),
        "lrem" | "zmpop" | "bzmpop" | "zremrangebylex" | "zremrangebyrank" | "zremrangebyscore" => Some(usize::MAX),
        "xautoclaim" | "xgroup|delconsumer" => Some(usize::MAX),
        _ => Some(args.len().saturating_sub(2).max(1)),
    }
}
