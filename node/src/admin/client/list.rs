//! The lines of `CLIENT LIST` and `CLIENT INFO`.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_commands::{Args, Result};
use slotwise_protocol::resp::Protocol;

use crate::call::Call;
use crate::client::{Class, Client, Status};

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
    let mut status = call.session.client.status();
    call.session.describe(&mut status, call.reply.protocol());
    status.last_active = call.now;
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
        ("flags", &flags(client, &status)),
        ("db", &status.db),
        ("multi", &queued),
        ("watch", &status.watched_keys),
        ("qbuf", &status.unread_input),
        ("qbuf-free", &status.input_capacity.saturating_sub(status.unread_input)),
        ("multi-mem", &queued_bytes),
        ("omem", &status.output_bytes()),
        ("events", &if status.output_bytes() > 0 { "rw" } else { "r" }),
        ("cmd", &status.last_command.map_or("NULL", |row| row.spec.name)),
        ("user", &user),
        ("resp", &if status.protocol == Protocol::Resp3 { 3 } else { 2 }),
        ("lib-name", &profile.library),
        ("lib-ver", &profile.library_version),
    ];
    fields.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
}

fn flags(client: &Client, status: &Status) -> String {
    let letters = [
        ('S', status.class == Class::Follower),
        ('M', status.class == Class::Primary),
        ('P', status.class == Class::Subscriber),
        ('x', status.queued.is_some()),
        ('b', status.suspended),
        ('d', client.watch_broken.load(Relaxed)),
        ('U', client.ends.is_none()),
    ];
    let flags: String = letters.into_iter().filter_map(|(letter, holds)| holds.then_some(letter)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}
