//! The lines of `CLIENT LIST` and `CLIENT INFO`.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Protocol;

use super::Profile;
use crate::call::Call;
use crate::client::{Class, Client, Status};
use crate::pubsub::Kind;
use crate::tracking::{Mode, Tracker};

pub(super) fn class_named(word: &[u8]) -> Result<Class> {
    match Keyword::of(word).as_str() {
        "normal" => Ok(Class::Normal),
        "pubsub" => Ok(Class::Subscriber),
        "replica" | "slave" => Ok(Class::Follower),
        "master" | "primary" => Ok(Class::Primary),
        _ => Err(format!("ERR Unknown client type '{}'", shown(word)).into()),
    }
}

pub fn list(call: &mut Call, args: &Args) -> Result {
    publish_status(call);
    let clients = &call.server.clients;
    let chosen = match args[2..] {
        [] => clients.all(),
        [option, name] if option.eq_ignore_ascii_case(b"type") => {
            let class = class_named(name)?;
            clients.all().into_iter().filter(|client| client.status().class == class).collect()
        }
        [option, _, ..] if option.eq_ignore_ascii_case(b"id") => {
            let ids: Option<Vec<_>> = args[3..].iter().map(|id| parse_integer(id)).collect();
            ids.ok_or("ERR Invalid client ID")?.into_iter().filter_map(|id| clients.get(id as u64)).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    let lines: String = chosen.iter().map(|client| describe(call, client) + "\n").collect();
    call.reply.verbatim(b"txt", lines);
    Ok(())
}

pub fn info(call: &mut Call, _: &Args) -> Result {
    let line = describe_own(call) + "\n";
    call.reply.verbatim(b"txt", line);
    Ok(())
}

/// The line for the connection that is running the command.
pub fn describe_own(call: &Call) -> String {
    publish_status(call);
    describe(call, &call.session.client)
}

/// A connection otherwise does this only at the end of a batch.
fn publish_status(call: &Call) {
    call.describe_session();
    let mut status = call.session.client.status();
    (status.last_active, status.unread_input) = (call.now, 0);
}

/// The peer's address and ours.
pub fn addresses(call: &Call, client: &Client) -> (String, String) {
    let config = &call.live.config;
    match (client.ends, &config.unixsocket) {
        (Some(ends), _) => (ends.peer.to_string(), ends.local.to_string()),
        (None, Some(path)) if client.descriptor >= 0 => {
            let address = format!("{}:0", path.display());
            (address.clone(), address)
        }
        (None, _) => Default::default(),
    }
}

fn describe(call: &Call, client: &Client) -> String {
    let (profile, (peer, local)) = (client.profile().clone(), addresses(call, client));
    let subscriptions =
        [Kind::Channel, Kind::Pattern, Kind::Shard].map(|kind| client.subscriptions.lock().of(kind).len());
    let tracker = call.server.tracking.tracker(client.id);
    let status = client.status();
    let seconds_since = |then: i64| (call.now - then).max(0) / 1000;
    let (queued, queued_bytes) = status.queued.map_or((-1, 0), |(commands, bytes)| (commands as i64, bytes));
    let user = profile.user.as_ref().map_or("(superuser)".into(), |user| String::from_utf8_lossy(user.name()));
    let fields: &[(&str, &dyn std::fmt::Display)] = &[
        ("id", &client.id),
        ("addr", &peer),
        ("laddr", &local),
        ("fd", &client.descriptor),
        ("name", &profile.name),
        ("age", &seconds_since(client.created)),
        ("idle", &seconds_since(status.last_active)),
        ("flags", &flags(client, &status, &profile, tracker.as_deref())),
        ("db", &status.db),
        ("sub", &subscriptions[0]),
        ("psub", &subscriptions[1]),
        ("ssub", &subscriptions[2]),
        ("multi", &queued),
        ("watch", &status.watched_keys),
        ("qbuf", &status.unread_input),
        ("qbuf-free", &status.input_capacity.saturating_sub(status.unread_input)),
        // Arguments are used where they were read, and output is one buffer with no list behind it.
        ("argv-mem", &0),
        ("multi-mem", &queued_bytes),
        ("rbs", &status.output_capacity),
        ("rbp", &status.output_capacity),
        ("obl", &0),
        ("oll", &0),
        ("omem", &status.output_bytes()),
        ("tot-mem", &status.memory()),
        ("events", &if status.output_bytes() > 0 { "rw" } else { "r" }),
        ("cmd", &status.last_command.map_or("NULL", |row| row.spec.name)),
        ("user", &user),
        ("redir", &Tracker::redirect_id(tracker.as_deref())),
        ("resp", &if status.protocol == Protocol::Resp3 { 3 } else { 2 }),
        ("lib-name", &profile.library),
        ("lib-ver", &profile.library_version),
        ("tot-net-in", &status.bytes_read),
        ("tot-net-out", &status.bytes_sent),
        ("tot-cmds", &status.commands_run),
    ];
    fields.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
}

fn flags(client: &Client, status: &Status, profile: &Profile, tracker: Option<&Tracker>) -> String {
    let letters = [
        ('O', status.monitoring),
        ('S', status.class == Class::Follower),
        ('M', status.class == Class::Primary),
        ('P', status.class == Class::Subscriber),
        ('x', status.queued.is_some()),
        ('b', status.suspended),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(Tracker::is_redirect_broken)),
        ('B', tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
        ('d', client.watch_broken.load(Relaxed)),
        ('U', client.ends.is_none()),
        ('r', status.reads_copies),
        ('e', profile.no_evict),
        ('T', profile.no_touch),
    ];
    let flags: String = letters.into_iter().filter_map(|(letter, holds)| holds.then_some(letter)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}
