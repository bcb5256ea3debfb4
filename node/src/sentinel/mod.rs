//! The Sentinel port, at which clients ask for a shard's primary. The cluster's own failover is behind the answers.

mod shards;

use slotwise_commands::args::{Keyword, shown};
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::resp::Reply;

use self::shards::{Member, Shard};
use crate::call::{Call, Request};
use crate::client::{Class, Door};
use crate::server::Server;

/// The node's own commands that work at this port.
const SHARED: [&str; 23] = [
    "auth",
    "hello",
    "ping",
    "quit",
    "reset",
    "info",
    "command",
    "command|docs",
    "subscribe",
    "psubscribe",
    "unsubscribe",
    "punsubscribe",
    "client|id",
    "client|getname",
    "client|setname",
    "client|setinfo",
    "client|info",
    "client|tracking",
    "client|trackinginfo",
    "client|caching",
    "client|getredir",
    "client|no-evict",
    "client|no-touch",
];

enum Question {
    Role,
    Masters,
    /// About the shard with this name.
    Of(Vec<u8>, Topic),
}

enum Topic {
    Address,
    Master,
    Replicas,
    Sentinels,
}

pub fn execute(call: &mut Call, request: Request) {
    let name = Keyword::of(request.args[0]);
    if request.row.is_some_and(|row| SHARED.contains(&row.spec.name)) {
        return call.execute(request);
    }
    let question = match name.as_str() {
        _ if !call.session.is_logged_in() => Err("NOAUTH Authentication required.".into()),
        _ if call.only_listens() => {
            Err("ERR only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT are allowed in this context".into())
        }
        "sentinel" => parse(request.args),
        "role" => Ok(Question::Role),
        _ => Err(format!("ERR unknown command '{}' at the Sentinel port", shown(request.args[0])).into()),
    };
    call.session.last_command = None;
    let (server, over_tls) = (call.server, call.session.over_tls);
    let facts = async move {
        let shards = shards::list(server, over_tls).await;
        (shards::other_sentinels(server, &shards).await, shards)
    };
    match question {
        Ok(question) => call.later(facts, move |call, (sentinels, shards)| {
            answer(&question, &shards, &sentinels, call.reply);
            Ok(())
        }),
        Err(error) => call.error(&error),
    }
}

fn parse(args: &Args) -> Result<Question> {
    let word = args.get(1).ok_or_else(|| Error::arity("sentinel"))?;
    let topic = match (Keyword::of(word).as_str(), args.len()) {
        ("masters" | "primaries", 2) => return Ok(Question::Masters),
        ("get-master-addr-by-name" | "get-primary-addr-by-name", 3) => Topic::Address,
        ("master" | "primary", 3) => Topic::Master,
        ("replicas" | "slaves", 3) => Topic::Replicas,
        ("sentinels", 3) => Topic::Sentinels,
        ("failover", _) => {
            return Err("ERR SENTINEL FAILOVER is not supported: send CLUSTER FAILOVER to a replica".into());
        }
        _ => {
            let known = "GET-MASTER-ADDR-BY-NAME, MASTER, REPLICAS and SENTINELS take a name, and MASTERS none";
            return Err(format!("ERR SENTINEL {} is not supported in this form: {known}", shown(word)).into());
        }
    };
    Ok(Question::Of(args[2].into(), topic))
}

fn answer(question: &Question, shards: &[Shard], sentinels: &[Member], reply: &mut Reply) {
    match question {
        Question::Role => {
            reply.array(2);
            reply.bulk("sentinel");
            reply.bulks(shards.iter().map(|shard| &shard.name));
        }
        Question::Masters => {
            reply.array(shards.len());
            shards.iter().for_each(|shard| describe_primary(shard, sentinels, reply));
        }
        Question::Of(name, topic) => match (shards.iter().find(|shard| shard.name.as_bytes() == name), topic) {
            (None, Topic::Address) => reply.null_array(),
            (None, _) => reply.error("ERR No such master with that name"),
            (Some(shard), Topic::Address) => reply.bulks([&shard.primary.host, &shard.primary.port]),
            (Some(shard), Topic::Master) => describe_primary(shard, sentinels, reply),
            (Some(_), Topic::Sentinels) => {
                reply.array(sentinels.len());
                sentinels.iter().for_each(|sentinel| describe(sentinel, &sentinel.id, "sentinel", &[], reply));
            }
            (Some(shard), Topic::Replicas) => {
                reply.array(shard.followers.len());
                shard.followers.iter().for_each(|follower| describe_follower(follower, &shard.primary, reply));
            }
        },
    }
}

fn describe_primary(Shard { name, primary, followers }: &Shard, sentinels: &[Member], reply: &mut Reply) {
    let [followers, sentinels] = [followers.len(), sentinels.len()].map(|count| count.to_string());
    let own = [("num-slaves", followers.as_str()), ("num-other-sentinels", &sentinels), ("quorum", "1")];
    describe(primary, name, "master", &own, reply);
}

fn describe_follower(follower: &Member, primary: &Member, reply: &mut Reply) {
    let own = [
        ("master-link-status", if follower.is_up { "ok" } else { "err" }),
        ("master-host", &primary.host),
        ("master-port", &primary.port),
        ("slave-priority", "100"),
        ("slave-repl-offset", &follower.offset),
    ];
    describe(follower, &format!("{}:{}", follower.host, follower.port), "slave", &own, reply);
}

fn describe(member: &Member, name: &str, role: &str, more: &[(&str, &str)], reply: &mut Reply) {
    let flags = if member.is_up { role.into() } else { format!("s_down,{role}") };
    let common = [
        ("name", name),
        ("ip", &member.host),
        ("port", &member.port),
        ("runid", &member.id),
        ("flags", &flags),
        ("role-reported", role),
    ];
    reply.map(common.len() + more.len());
    common.iter().chain(more).flat_map(|&(field, value)| [field, value]).for_each(|word| reply.bulk(word));
}

/// A client of Sentinel asks for the primary only when it connects, and would get `READONLY` from here on. So Redis's
/// Sentinel closes the connections of a primary that it demotes, and this does the same before any is refused a write.
pub fn close_clients_of_demoted(server: &Server) {
    if server.live().config.sentinel_port == 0 {
        return;
    }
    for client in server.clients.all() {
        let status = client.status();
        // Such as the `SHUTDOWN` that has caused the handover.
        let is_administering =
            status.suspended && status.last_command.is_some_and(|row| row.spec.flags.contains(Flags::ADMIN));
        if status.door == Door::Main && matches!(status.class, Class::Normal | Class::Subscriber) && !is_administering {
            client.kill();
        }
    }
}

/// Starts to publish `+switch-master` whenever a name has a new primary.
pub fn start(server: &'static Server) {
    let config = &server.live().config;
    let Some(cluster) = server.cluster.get().filter(|_| config.sentinel_port != 0) else { return };
    let (mut changes, over_tls) = (cluster.changes(), config.tls_port != 0);
    tokio::spawn(async move {
        let mut before = shards::list(server, over_tls).await;
        while changes.changed().await.is_ok() {
            let now = shards::list(server, over_tls).await;
            for Shard { name, primary: new, .. } in &now {
                let old = before.iter().find(|shard| shard.name == *name).map(|shard| &shard.primary);
                if let Some(old) = old.filter(|old| (&old.host, &old.port) != (&new.host, &new.port)) {
                    let news = format!("{name} {} {} {} {}", old.host, old.port, new.host, new.port);
                    server.announcements.deliver(server, false, b"+switch-master", news.as_bytes());
                }
            }
            if !now.is_empty() {
                before = now;
            }
        }
    });
}
