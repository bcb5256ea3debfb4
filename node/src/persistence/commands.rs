//! `SAVE`, `BGSAVE`, `LASTSAVE` and `BGREWRITEAOF`.

use std::time::Duration;

use futures::FutureExt;
use slotwise_commands::args::Words;
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};

use super::save::{Outcome, Reason};
use crate::call::Call;
use crate::client::Suspension;
use crate::table::{Command, command};

const MOMENT: Duration = Duration::from_millis(1);

pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING;
    let own = [
        command("save", 1, save).flags(admin | Flags::NO_MULTI).docs("", "Writes the RDB file, and then answers."),
        command("bgsave", -1, bgsave).flags(admin).docs("[SCHEDULE|CANCEL]", "Starts to write the RDB file."),
        command("bgrewriteaof", 1, bgrewriteaof).flags(admin).docs("", "Starts to give the AOF a new base."),
        command("lastsave", 1, lastsave)
            .flags(Flags::ALWAYS | Flags::FAST)
            .categories(&["admin", "dangerous"])
            .tips(&["nondeterministic_output"])
            .docs("", "Returns the Unix time of the last save."),
    ];
    [group("server", own), super::dump::commands(), super::migrate::commands()].concat()
}

/// Starts a save. Returns `None` if the command is to run again in a moment.
fn start(call: &mut Call) -> Result<Option<Outcome>> {
    let saver = &call.server.persistence.saver;
    if !call.may_suspend() {
        return Err("ERR a save cannot start here".into());
    }
    // No save can begin while this holds the store.
    call.access.lock_all();
    if saver.gives_way() {
        call.session.suspension = Some(Suspension::Postponed(tokio::time::sleep(MOMENT).boxed()));
        return Ok(None);
    }
    saver.start(call.server, &mut call.access).map(Some)
}

/// Only its own client waits.
fn save(call: &mut Call, _: &Args) -> Result {
    let Some(outcome) = start(call)? else { return Ok(()) };
    call.later(outcome, |call, outcome| {
        outcome.expect("the saver answers").map_err(|cause| format!("ERR the RDB file could not be saved: {cause}"))?;
        call.reply.ok();
        Ok(())
    });
    Ok(())
}

fn bgsave(call: &mut Call, args: &Args) -> Result {
    let (saver, mut words) = (&call.server.persistence.saver, Words(&args[1..]));
    let cancels = !words.accept("schedule") && words.accept("cancel");
    if !words.0.is_empty() {
        return Err(Error::SYNTAX);
    } else if cancels {
        saver.cancel().then_some(()).ok_or("ERR Background saving is currently not in progress or scheduled")?;
        call.reply.simple("Background saving cancelled");
    } else if call.nested {
        // A snapshot must not show half of a transaction.
        saver.schedule(Reason::Request);
        call.reply.simple("Background saving scheduled");
    } else if start(call)?.is_some() {
        call.reply.simple("Background saving started");
    }
    Ok(())
}

fn bgrewriteaof(call: &mut Call, _: &Args) -> Result {
    if !call.server.persistence.aof.request_rewrite() {
        return Err("ERR Background append only file rewriting already in progress".into());
    }
    let state = if call.nested { "scheduled" } else { "started" };
    call.reply.simple(format!("Background append only file rewriting {state}"));
    Ok(())
}

fn lastsave(call: &mut Call, _: &Args) -> Result {
    call.reply.integer(call.server.persistence.saver.state.lock().saved_at);
    Ok(())
}
