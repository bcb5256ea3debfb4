//! `HELLO` and `RESET`.

use slotwise_commands::args::{Words, shown};
use slotwise_commands::{Args, Result};
use slotwise_protocol::number::parse_integer;
use slotwise_protocol::resp::Protocol;

use super::{Replies, printable};
use crate::admin::{REDIS_VERSION, acl};
use crate::call::Call;
use crate::client::{Class, Door};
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
    call.reply.set_protocol(protocol);
    introduce(call);
    Ok(())
}

pub fn reset(call: &mut Call, _: &Args) -> Result {
    let session = &mut *call.session;
    if matches!(session.class, Class::Follower | Class::Primary) {
        return Err("ERR can only reset normal client connections".into());
    }
    session.discard_transaction();
    session.unsubscribe_all();
    session.stop_tracking();
    session.stop_monitoring();
    session.log_out();
    (session.db, session.touches, session.replies) = (0, true, Replies::On);
    (session.asking, session.reads_copies) = (false, false);
    // What was mailed before belongs before the reply, after which the client expects plain RESP2.
    session.client.collect_mail(call.reply);
    let mut profile = session.client.profile();
    (profile.name, profile.no_evict, profile.no_touch) = Default::default();
    call.reply.set_protocol(Protocol::Resp2);
    call.reply.simple("RESET");
    Ok(())
}

impl Call<'_> {
    /// What kind of server the client sees.
    pub fn mode(&self) -> &'static str {
        match self.session.door {
            Door::Sentinel => "sentinel",
            Door::Main | Door::Relay if self.live.config.cluster_enabled => "cluster",
            _ => "standalone",
        }
    }
}

fn introduce(call: &mut Call) {
    let follows = call.conditions.contains(Conditions::FOLLOWER) && call.session.door != Door::Gateway;
    let (mode, role) = (call.mode(), if follows { "replica" } else { "master" });
    let (config, reply) = (&call.live.config, &mut *call.reply);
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
