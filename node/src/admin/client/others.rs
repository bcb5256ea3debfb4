//! The subcommands of `CLIENT` that act on other connections.

use std::time::{Duration, Instant};

use slotwise_commands::args::{self, Keyword, Words, shown};
use slotwise_commands::{Args, Error, Result};
use slotwise_config::ClientMemory;
use tracing::info;

use super::list::{addresses, class_named};
use crate::blocking::Ending;
use crate::call::{Call, Scope};
use crate::client::{Class, Client};
use crate::pause::{Extent, Pause, Purpose};
use crate::server::Server;

/// A limit below this would close connections that hold next to nothing.
const LEAST_CLIENT_MEMORY: u64 = 128 * 1024;
/// A pause up to this long gets a timer. Housekeeping ends the others, soon enough for their length.
const MAX_TIMED_PAUSE_MILLIS: u64 = 1000;

/// What a connection must match, all of it, to be killed.
#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    class: Option<Class>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    least_age: Option<i64>,
    spares_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(call: &Call, mut words: Words<'a>) -> Result<Self> {
        let mut filter = Self { spares_caller: true, ..Self::default() };
        while let Some(option) = words.keyword() {
            let value = words.value()?;
            match (option.as_str(), Keyword::of(value).as_str()) {
                ("id", _) => filter.id = Some(args::count(value, 1, "ERR client-id should be greater than 0")? as u64),
                ("type", _) => filter.class = Some(class_named(value)?),
                ("addr", _) => filter.peer = Some(value),
                ("laddr", _) => filter.local = Some(value),
                ("user", _) if call.server.admin.acl.users().get(value).is_some() => filter.user = Some(value),
                ("user", _) => return Err(format!("ERR No such user '{}'", shown(value)).into()),
                ("maxage", _) => match args::integer(value)? {
                    ..=0 => return Err("ERR maxage should be greater than 0".into()),
                    seconds => filter.least_age = Some(seconds),
                },
                ("skipme", answer @ ("yes" | "no")) => filter.spares_caller = answer == "yes",
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, call: &Call, client: &Client) -> bool {
        let (peer, local) = addresses(call, client);
        self.id.is_none_or(|id| id == client.id)
            && self.class.is_none_or(|class| class == client.status().class)
            && self.peer.is_none_or(|wanted| wanted == peer.as_bytes())
            && self.local.is_none_or(|wanted| wanted == local.as_bytes())
            && self.user.is_none_or(|name| client.profile().user.as_ref().is_some_and(|user| user.name() == name))
            && self.least_age.is_none_or(|age| (call.now - client.created) / 1000 >= age)
            && !(self.spares_caller && client.id == call.session.client.id)
    }
}

pub fn kill(call: &mut Call, args: &Args) -> Result {
    let filter = match args[2..] {
        [peer] => Filter { peer: Some(peer), ..Filter::default() },
        _ => Filter::parse(call, Words(&args[2..]))?,
    };
    let mut victims = call.server.clients.all();
    victims.retain(|client| filter.matches(call, client));
    for client in &victims {
        match client.id == call.session.client.id {
            true => call.session.closing = true,
            false => client.kill(),
        }
    }
    match (args.len(), victims.len()) {
        (3, 0) => return Err("ERR No such client".into()),
        (3, _) => call.reply.ok(),
        (_, count) => call.reply.count(count),
    }
    Ok(())
}

pub fn pause(call: &mut Call, args: &Args) -> Result {
    let extent = match args[3..] {
        [] => Extent::All,
        [mode] if mode.eq_ignore_ascii_case(b"all") => Extent::All,
        [mode] if mode.eq_ignore_ascii_case(b"write") => Extent::Writes,
        [_] => return Err("ERR CLIENT PAUSE mode must be WRITE or ALL".into()),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let millis = args::timeout_millis(args[2], call.now)?.map_or(0, |end| end.abs_diff(call.now));
    // Whoever has its OK may rely on there being no writes for that long. So those under way end first, and the time
    // runs from then. Only a script that has overrun cuts this wait short.
    if call.nested {
        call.access.lock_all();
    } else {
        call.lock(Scope::whole_store());
    }
    let until = Instant::now().checked_add(Duration::from_millis(millis)).ok_or("ERR timeout is out of range")?;
    call.server.pause(Pause { purpose: Purpose::Client, extent, until });
    call.server.review_pauses();
    if millis <= MAX_TIMED_PAUSE_MILLIS {
        let server = call.server;
        server.control.spawn(async move {
            tokio::time::sleep_until(until.into()).await;
            server.review_pauses();
        });
    }
    call.reply.ok();
    Ok(())
}

pub fn unpause(call: &mut Call, _: &Args) -> Result {
    call.server.resume(Purpose::Client);
    call.reply.ok();
    Ok(())
}

pub fn unblock(call: &mut Call, args: &Args) -> Result {
    let ending = match args[3..] {
        [] => Ending::TimedOut,
        [reason] if reason.eq_ignore_ascii_case(b"timeout") => Ending::TimedOut,
        [reason] if reason.eq_ignore_ascii_case(b"error") => {
            Ending::Failed("UNBLOCKED client unblocked via CLIENT UNBLOCK".into())
        }
        [_] => return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into()),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (waiters, id) = (&call.server.waiters, args::integer(args[2])? as u64);
    let unblocker = call.server.clients.get(id).and_then(|client| client.unblocker.lock().take());
    let was_blocked = match waiters.of_client(id) {
        Some(waiter) => waiters.end(&waiter, ending),
        None => unblocker.is_some_and(|unblocker| unblocker.send(ending).is_ok()),
    };
    call.reply.count(was_blocked.into());
    Ok(())
}

/// Closes the largest connections until the rest fit in `maxmemory-clients`.
pub fn evict(server: &Server) {
    let config = &server.live().config;
    let limit = match config.maxmemory_clients {
        ClientMemory::Bytes(bytes) => bytes,
        ClientMemory::PercentOfMaxmemory(percent) => config.maxmemory / 100 * u64::from(percent),
        ClientMemory::Unlimited => 0,
    };
    if limit == 0 {
        return;
    }
    let mut sized = Vec::new();
    for client in server.clients.all() {
        let (is_exempt, status) = ({ client.profile().no_evict }, client.status());
        let size = matches!(status.class, Class::Normal | Class::Subscriber).then(|| status.memory() as u64);
        sized.extend(size.map(|size| (size, is_exempt, client.clone())));
    }
    let mut total: u64 = sized.iter().map(|(size, ..)| size).sum();
    sized.retain(|(_, is_exempt, _)| !is_exempt);
    sized.sort_unstable_by_key(|(size, ..)| *size);
    while let Some((size, _, client)) = sized.pop().filter(|_| total > limit.max(LEAST_CLIENT_MEMORY)) {
        info!("Evicting client id={} with {size} bytes, as clients are over maxmemory-clients", client.id);
        server.stats.lane().evicted_clients.add(1);
        client.kill();
        total -= size;
    }
}
