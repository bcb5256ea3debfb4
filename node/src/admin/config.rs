//! `CONFIG`.

use std::fs::File;
use std::io;

use parking_lot::Mutex;
use slotwise_commands::spec::group;
use slotwise_commands::{Args, Error, Result};
use slotwise_config::{Config, Permit, SetError, read_text};
use tracing::{info, warn};

use super::{EVERYWHERE, STEERING, files};
use crate::call::Call;
use crate::conditions::Conditions;
use crate::table::{Command, ServerHandler, command};

pub fn commands() -> Vec<Command> {
    let change = |name, arity, handler: ServerHandler| command(name, arity, handler).flags(STEERING).tips(EVERYWHERE);
    group(
        "server",
        [
            Command::container("config", "Reads and changes settings."),
            command("config|get", -3, get)
                .flags(STEERING)
                .docs("parameter [parameter ...]", "Returns the settings that match the patterns."),
            change("config|set", -4, set)
                .docs("parameter value [parameter value ...]", "Changes settings: all of them, or none."),
            change("config|resetstat", 2, reset_counters).docs("", "Sets the counters of INFO to zero."),
            change("config|rewrite", 2, rewrite).docs("", "Writes the present settings to the node's file."),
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
    let about_tls = changes.iter().map(|(name, _)| name.to_ascii_lowercase()).find(|name| name.starts_with(b"tls-"));
    let change = |config: &Config| {
        let changed = config.with(&changes, permit)?;
        if let Some(name) = about_tls.map(|name| String::from_utf8_lossy(&name).into_owned()) {
            let outcome = call.server.tls.configure(&changed);
            outcome.map_err(|cause| SetError::Invalid { name, cause: format!("{cause:#}") })?;
        }
        Ok(changed)
    };
    call.server.reconfigure(change).map_err(|error: SetError| error.to_string())?;
    call.live = call.server.live();
    call.reply.ok();
    Ok(())
}

fn reset_counters(call: &mut Call, _: &Args) -> Result {
    super::info::reset_counters(call);
    call.reply.ok();
    Ok(())
}

fn rewrite(call: &mut Call, _: &Args) -> Result {
    // The settings are read under it too, so that the last rewrite writes the newest.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let (_turn, live) = (ONE_AT_A_TIME.lock(), call.server.live());
    let path = live.config.file.as_ref().ok_or("ERR The server is running without a config file")?;
    let old = match File::open(path).and_then(read_text) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        old => old,
    };
    let users = call.server.admin.acl.declarations(&live.config);
    old.and_then(|old| files::replace(path, &live.config.rewrite(&old, &users))).map_err(|cause| {
        warn!("CONFIG REWRITE failed: {cause}");
        format!("ERR Rewriting config file: {cause}")
    })?;
    info!("CONFIG REWRITE executed with success.");
    call.reply.ok();
    Ok(())
}
