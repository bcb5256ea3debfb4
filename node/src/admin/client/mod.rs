//! `CLIENT`, and the other commands by which a connection speaks of itself.

mod hello;
mod list;
mod others;
mod replies;

use std::sync::Arc;

use slotwise_acl::User;
use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};

pub use self::list::{addresses, describe_own};
pub use self::others::evict;
pub use self::replies::Replies;
use super::acl::BEFORE_LOGIN;
use super::{EVERYWHERE, STEERING};
use crate::call::Call;
use crate::table::{Command, command};

/// Names are shown in every line about a connection, so they may not be of any length.
const MAX_NAME_BYTES: usize = 64 * 1024;

/// What a connection has said of itself.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// The rules in it may be outdated. `None` for the node's own sessions.
    pub user: Option<Arc<User>>,
    pub name: Box<str>,
    library: Box<str>,
    library_version: Box<str>,
    pub no_evict: bool,
    no_touch: bool,
}

pub fn commands() -> Vec<Command> {
    // A client library sends these as it connects, and a connection is needed to kill a script.
    let own = Flags::NOSCRIPT | Flags::ALWAYS | Flags::ALLOW_BUSY;
    group(
        "connection",
        [
            command("hello", -1, hello::hello).flags(BEFORE_LOGIN).docs(
                "[protover [AUTH username password] [SETNAME clientname]]",
                "Chooses the protocol, logs in, and describes the node.",
            ),
            command("reset", 1, hello::reset)
                .flags(BEFORE_LOGIN | Flags::UNQUEUED | Flags::SUBSCRIBED)
                .docs("", "Makes the connection as it was when it was new."),
            Command::container("client", "Inspects and steers connections."),
            command("client|id", 2, id).flags(own).docs("", "Returns the connection's id."),
            command("client|getname", 2, get_name).flags(own).docs("", "Returns the connection's name."),
            command("client|setname", 3, set_name)
                .flags(own)
                .tips(EVERYWHERE)
                .docs("connection-name", "Names the connection."),
            command("client|setinfo", 4, set_info)
                .flags(own)
                .tips(EVERYWHERE)
                .docs("<LIB-NAME libname|LIB-VER libver>", "Says which library the connection is from."),
            command("client|info", 2, list::info)
                .flags(own - Flags::ALLOW_BUSY)
                .tips(&["nondeterministic_output"])
                .docs("", "Describes this connection."),
            command("client|reply", 3, replies::reply).flags(own).docs("ON|OFF|SKIP", "Says which replies to send."),
            command("client|no-touch", 3, no_touch)
                .flags(own)
                .docs("ON|OFF", "Has commands not count as uses of keys."),
            command("client|no-evict", 3, no_evict)
                .flags(own | Flags::ADMIN)
                .docs("ON|OFF", "Exempts the connection from maxmemory-clients."),
            command("client|list", -2, list::list).flags(STEERING).tips(&["nondeterministic_output"]).docs(
                "[TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [ID client-id [client-id ...]]",
                "Describes connections, one on each line.",
            ),
            command("client|kill", -3, others::kill).flags(STEERING).docs(
                "[ip:port] [ID client-id] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] [ADDR ip:port] \
                 [LADDR ip:port] [SKIPME <YES|NO>] [MAXAGE maxage]",
                "Closes the connections that match.",
            ),
            command("client|pause", -3, others::pause)
                .flags(STEERING)
                .docs("milliseconds [WRITE|ALL]", "Holds back writes, or all commands."),
            command("client|unpause", 2, others::unpause).flags(STEERING).docs("", "Ends CLIENT PAUSE."),
            command("client|unblock", -3, others::unblock)
                .flags(STEERING)
                .docs("client-id [TIMEOUT|ERROR]", "Ends a connection's wait for keys or replicas."),
        ],
    )
}

/// The word, if it can stand in a line of `CLIENT LIST`.
fn printable(word: &[u8], what: &str) -> Result<Box<str>> {
    match str::from_utf8(word) {
        _ if word.len() > MAX_NAME_BYTES => {
            Err(format!("ERR {what} cannot be longer than {MAX_NAME_BYTES} bytes.").into())
        }
        Ok(text) if word.iter().all(u8::is_ascii_graphic) => Ok(text.into()),
        _ => Err(format!("ERR {what} cannot contain spaces, newlines or special characters.").into()),
    }
}

fn id(call: &mut Call, _: &Args) -> Result {
    call.reply.integer(call.session.client.id as i64);
    Ok(())
}

fn get_name(call: &mut Call, _: &Args) -> Result {
    call.reply.bulk_or_null(Some(&*call.session.client.profile().name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_name(call: &mut Call, args: &Args) -> Result {
    call.session.client.profile().name = printable(args[2], "Client names")?;
    call.reply.ok();
    Ok(())
}

fn set_info(call: &mut Call, args: &Args) -> Result {
    let (mut profile, option) = (call.session.client.profile(), shown(args[2]));
    let field = match Keyword::of(args[2]).as_str() {
        "lib-name" => &mut profile.library,
        "lib-ver" => &mut profile.library_version,
        _ => return Err(format!("ERR Unrecognized option '{option}'").into()),
    };
    *field = printable(args[3], &option)?;
    call.reply.ok();
    Ok(())
}

fn is_on(word: &[u8]) -> Result<bool> {
    match Keyword::of(word).as_str() {
        switch @ ("on" | "off") => Ok(switch == "on"),
        _ => Err(Error::SYNTAX),
    }
}

fn no_touch(call: &mut Call, args: &Args) -> Result {
    call.session.touches = !is_on(args[2])?;
    call.session.client.profile().no_touch = !call.session.touches;
    call.reply.ok();
    Ok(())
}

fn no_evict(call: &mut Call, args: &Args) -> Result {
    call.session.client.profile().no_evict = is_on(args[2])?;
    call.reply.ok();
    Ok(())
}
