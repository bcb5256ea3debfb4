//! `DEBUG`: aids for tests, which `enable-debug-command` guards.

mod data;
mod digest;
mod protocol;

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_commands::args::{self, shown};
use slotwise_commands::spec::group;
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::glob;
use tracing::warn;

use super::{STEERING, accept};
use crate::call::Call;
use crate::expiry;
use crate::table::{Command, command};

const NOT_ALLOWED: &str = "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
    you can run it from a local connection, otherwise you need to set this option in the configuration file, and then \
    restart the server.";

/// Redis's subcommands that look into its own structures, or test its handling of crashes.
const REFUSED: &str = "assert client-eviction config-rewrite-force-all crash-and-recover htstats htstats-key jmap leak \
    listpack mallctl mallctl-str oom pause-after-fork pause-cron quicklist restart sdslen segfault \
    set-disable-deny-scripts set-skip-checksum-validation structsize";

/// As in Redis, these are not rows of the table: of each, only the name, arity, handler and docs count. A handler gets
/// all the words, from `DEBUG` on, and starts with no lock unless it is nested.
static SUBCOMMANDS: LazyLock<Vec<Command>> = LazyLock::new(|| {
    let mut all = vec![
        command("help", 2, help),
        command("sleep", 3, sleep).docs("seconds", "Holds up every command that uses keys."),
        command("set-active-expire", 3, set_active_expire).docs("<0|1>", "Turns the sweep for expired keys off or on."),
        command("panic", 2, |_, _| panic!("DEBUG PANIC")).docs("", "Ends the node as a bug would."),
        command("log", 3, log).docs("message", "Writes to the node's log."),
        command("stringmatch-len", 2, match_at_random).docs("", "Matches random patterns against random texts."),
    ];
    all.extend(crate::persistence::debug::subcommands());
    all.extend(crate::cluster::debug_subcommands());
    let tunings = ["dict-resizing", "quicklist-packed-threshold", "replybuffer"];
    all.extend(
        tunings.map(|name| command(name, -3, accept).docs("value", "Does nothing: the node has no such thing.")),
    );
    all.extend(data::subcommands());
    all.extend(digest::subcommands());
    all.extend(protocol::subcommands());
    all
});

pub fn commands() -> Vec<Command> {
    let debug = command("debug", -2, debug).flags(STEERING);
    group("server", [debug.docs("subcommand [argument ...]", "Runs an aid for tests.")])
}

fn debug(call: &mut Call, args: &Args) -> Result {
    if !call.live.config.enable_debug_command.allows(call.session.client.is_local()) {
        return Err(NOT_ALLOWED.into());
    }
    let fits = |row: &&Command| row.spec.name.as_bytes().eq_ignore_ascii_case(args[1]) && row.spec.takes(args.len());
    match SUBCOMMANDS.iter().find(fits).and_then(|row| row.handler) {
        Some(handler) => handler(call, args),
        None if REFUSED.split(' ').any(|name| name.as_bytes().eq_ignore_ascii_case(args[1])) => {
            let name = shown(args[1]).to_uppercase();
            Err(format!("ERR DEBUG {name} is not supported: it is about the insides of Redis").into())
        }
        None => Err(Error::subcommand_syntax(args)),
    }
}

fn help(call: &mut Call, _: &Args) -> Result {
    let lines: Vec<_> = SUBCOMMANDS[1..].iter().flat_map(|row| crate::table::help_lines(&row.spec)).collect();
    call.reply.help("DEBUG", &lines.iter().map(String::as_str).collect::<Vec<_>>());
    Ok(())
}

fn sleep(call: &mut Call, args: &Args) -> Result {
    let time =
        Duration::try_from_secs_f64(args::double(args[2])?.max(0.0)).map_err(|_| "ERR timeout is out of range")?;
    call.access.lock_all();
    std::thread::sleep(time);
    call.reply.ok();
    Ok(())
}

fn set_active_expire(call: &mut Call, args: &Args) -> Result {
    expiry::ENABLED.store(args::integer(args[2])? != 0, Relaxed);
    call.reply.ok();
    Ok(())
}

fn log(call: &mut Call, args: &Args) -> Result {
    warn!("DEBUG LOG: {}", String::from_utf8_lossy(args[2]));
    call.reply.ok();
    Ok(())
}

fn match_at_random(call: &mut Call, _: &Args) -> Result {
    let text = || (0..fastrand::usize(..32)).filter_map(|_| fastrand::choice(*b"ab*?[]^-\\")).collect::<Vec<_>>();
    (0..10_000).for_each(|_| _ = std::hint::black_box(glob::matches(&text(), &text())));
    call.reply.simple("Apparently Redis did not crash: test passed");
    Ok(())
}
