//! `HELLO`.

use slotwise_commands::args::{Words, shown};
use slotwise_commands::{Args, Result};
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Protocol;

use super::printable;
use crate::admin::{REDIS_VERSION, acl};
use crate::call::Call;
use crate::conditions::Conditions;

const NOT_LOGGED_IN: &str = "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
    HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol \
    version at the same time";

pub fn hello(call: &mut Call, args: &Args) -> Result {
    let protocol = match args.get(1).map(|word| parse_integer(word)) {
        None => call.reply.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
        Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let (mut words, mut credentials, mut name) = (Words(args.get(2..).unwrap_or_default()), None, None);
    while let Some(option) = words.keyword() {
        match (option.as_str(), words.0.len()) {
            ("auth", 2..) => credentials = Some((words.value()?, words.value()?)),
            ("setname", 1..) => name = Some(printable(words.value()?, "Client names")?),
            _ => return Err(format!("ERR Syntax error in HELLO option '{}'", shown(option.word)).into()),
        }
    }
    if let Some((user, password)) = credentials {
        acl::log_in(call, user, password)?;
    } else if !call.session.authenticated {
        return Err(NOT_LOGGED_IN.into());
    }
    if let Some(name) = name {
        call.session.client.profile().name = name;
    }
    switch_protocol(call, protocol);
    introduce(call);
    Ok(())
}

/// Other threads write the connection's mail in its protocol, so they learn of the change at once.
pub(super) fn switch_protocol(call: &mut Call, protocol: Protocol) {
    call.reply.set_protocol(protocol);
    call.session.client.status().protocol = protocol;
}

fn introduce(call: &mut Call) {
    let (config, reply) = (&call.live.config, &mut *call.reply);
    let mode = if config.cluster_enabled { "cluster" } else { "standalone" };
    let role = if call.conditions.contains(Conditions::FOLLOWER) { "replica" } else { "master" };
    reply.map(7 + usize::from(config.availability_zone.is_some()));
    ["server", "redis", "version", REDIS_VERSION, "proto"].into_iter().for_each(|text| reply.bulk(text));
    reply.integer(if reply.is_resp3() { 3 } else { 2 });
    reply.bulk("id");
    reply.integer(call.session.client.id as i64);
    ["mode", mode, "role", role, "modules"].into_iter().for_each(|text| reply.bulk(text));
    reply.array(0);
    if let Some(zone) = &config.availability_zone {
        reply.bulk("availability_zone");
        reply.bulk(zone);
    }
}
