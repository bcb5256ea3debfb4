//! `LOLWUT`, and `MODULE` for a node that has no modules.

use slotwise_commands::args::{self, Words};
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Result};

use super::REDIS_VERSION;
use crate::VERSION;
use crate::call::Call;
use crate::table::{Command, ServerHandler, command};

pub fn commands() -> Vec<Command> {
    let changing = |name, arity, handler: ServerHandler| {
        command(name, arity, handler).flags(Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING)
    };
    let refused = "Is refused: the node has no modules.";
    group(
        "server",
        [
            command("lolwut", -1, lolwut)
                .flags(Flags::READONLY | Flags::FAST)
                .docs("[VERSION version]", "Returns the node's version."),
            Command::container("module", "Says that the node has no modules."),
            command("module|list", 2, list)
                .flags(Flags::ADMIN | Flags::NOSCRIPT)
                .tips(&["nondeterministic_output_order"])
                .docs("", "Returns an empty list."),
            changing("module|load", -3, load).docs("path [arg [arg ...]]", refused),
            changing("module|loadex", -3, load)
                .docs("path [CONFIG name value [CONFIG name value ...]] [ARGS arg [arg ...]]", refused),
            changing("module|unload", 3, unload).docs("name", refused),
        ],
    )
}

fn lolwut(call: &mut Call, args: &Args) -> Result {
    let mut words = Words(&args[1..]);
    if args.len() > 2 && words.accept("version") {
        words.integer()?;
    }
    call.reply.verbatim(b"txt", format!("Slotwise ver. {VERSION}, with the commands of Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn list(call: &mut Call, _: &Args) -> Result {
    call.reply.array(0);
    Ok(())
}

fn load(_: &mut Call, args: &Args) -> Result {
    Err(format!("ERR MODULE {} is not supported: the node has no modules", args::shown(args[1]).to_uppercase()).into())
}

fn unload(_: &mut Call, _: &Args) -> Result {
    Err("ERR Error unloading module: no such module with that name".into())
}
