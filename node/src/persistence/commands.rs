//! `SAVE`, `BGSAVE`, `LASTSAVE` and `BGREWRITEAOF`.

use slotwise_commands::args::Keyword;
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};

use super::save::IN_PROGRESS;
use crate::call::Call;
use crate::table::{Command, command};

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

/// Only its own client waits.
fn save(call: &mut Call, _: &Args) -> Result {
    if !call.may_suspend() {
        return Err("ERR SAVE cannot run here".into());
    }
    let outcome = call.server.persistence.saver.start(call.server, &mut call.access)?;
    call.later(outcome, |call, outcome| {
        outcome.expect("the saver answers").map_err(|cause| format!("ERR the RDB file could not be saved: {cause}"))?;
        call.reply.ok();
        Ok(())
    });
    Ok(())
}

fn bgsave(call: &mut Call, args: &Args) -> Result {
    let saver = &call.server.persistence.saver;
    let answer = match (args.len(), args.get(1).map(|option| Keyword::of(option)).as_ref().map(Keyword::as_str)) {
        (2, Some("cancel")) if saver.cancel() => "Background saving cancelled",
        (2, Some("cancel")) => return Err("ERR Background saving is currently not in progress or scheduled".into()),
        (1, _) | (2, Some("schedule")) if saver.is_busy() => return Err(IN_PROGRESS),
        // A snapshot must not show half of a transaction.
        (1, _) | (2, Some("schedule")) if call.nested => {
            saver.schedule();
            "Background saving scheduled"
        }
        (1, _) | (2, Some("schedule")) => {
            saver.start(call.server, &mut call.access).map(|_| "Background saving started")?
        }
        _ => return Err(Error::SYNTAX),
    };
    call.reply.simple(answer);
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
