//! `CONFIG`.

use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_config::Permit;

use crate::call::Call;
use crate::conditions::Conditions;
use crate::table::{Command, command};

const EVERYWHERE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub fn commands() -> Vec<Command> {
    let flags = Flags::ADMIN | Flags::NOSCRIPT | Flags::ALWAYS;
    group(
        "server",
        [
            Command::container("config", "Reads and changes settings."),
            command("config|get", -3, get)
                .flags(flags)
                .docs("parameter [parameter ...]", "Returns the settings that match the patterns."),
            command("config|set", -4, set)
                .flags(flags)
                .tips(EVERYWHERE)
                .docs("parameter value [parameter value ...]", "Changes settings: all of them, or none."),
        ],
    )
}

fn get(call: &mut Call, args: &Args) -> Result {
    let found = call.server.live().config.get(&args[2..]);
    call.reply.map(found.len());
    for (name, value) in found {
        call.reply.bulk(name);
        call.reply.bulk(value);
    }
    Ok(())
}

fn set(call: &mut Call, args: &Args) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let changes: Vec<_> = pairs.iter().map(|&[name, value]| (name, value)).collect();
    let permit =
        Permit { local_client: call.session.client.is_local(), loading: call.conditions.contains(Conditions::LOADING) };
    call.server.reconfigure(|config| config.with(&changes, permit)).map_err(|error| error.to_string())?;
    call.live = call.server.live();
    call.reply.ok();
    Ok(())
}
