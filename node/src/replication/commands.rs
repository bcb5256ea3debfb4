//! The rows of the replication commands, and those that set and show the role.

use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Result};
use slotwise_config::Address;
use slotwise_protocol::number::parse_integer;
use slotwise_replication::Link;

use super::{failover, primary, role, wait};
use crate::call::Call;
use crate::table::{Command, command};

pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT;
    let (steering, syncing) = (admin | Flags::STALE, admin | Flags::NO_MULTI | Flags::NO_ASYNC_LOADING);
    let following = ["replicaof", "slaveof"].map(|name| {
        command(name, 3, replicaof)
            .flags(steering | Flags::NO_ASYNC_LOADING)
            .docs("host port", "Follows a primary, or with NO ONE becomes one.")
    });
    let others = [
        command("role", 1, show_role)
            .flags(Flags::NOSCRIPT | Flags::ALWAYS | Flags::FAST)
            .categories(&["admin", "dangerous"])
            .docs("", "Returns the node's role and offsets."),
        command("failover", -1, failover::failover)
            .flags(steering)
            .docs("[TO host port] [FORCE] [ABORT] [TIMEOUT milliseconds]", "Changes places with a replica."),
        command("replconf", -1, primary::replconf)
            .flags(admin | Flags::ALWAYS | Flags::ALLOW_BUSY)
            .docs("[option value ...]", "Describes a replica to its primary."),
        command("psync", -3, primary::psync)
            .flags(syncing)
            .docs("replicationid offset", "Asks for the stream of writes from an offset on."),
        command("sync", 1, primary::sync).flags(syncing).docs("", "Asks for the data and then the stream of writes."),
    ];
    let waits = [
        command("wait", 3, wait::wait)
            .docs("numreplicas timeout", "Waits until replicas have the connection's writes."),
        command("waitaof", 4, wait::waitaof)
            .docs("numlocal numreplicas timeout", "Waits until AOFs have synced the connection's writes."),
    ];
    let waits = waits.map(|row| {
        row.categories(&["-group", "connection"]).tips(&["request_policy:all_shards", "response_policy:agg_min"])
    });
    let mut all = group("server", following.into_iter().chain(others));
    all.extend(group("generic", waits));
    all
}

pub(super) fn address(host: &[u8], port: &[u8]) -> Result<Address> {
    let port = parse_integer(port).and_then(|port| port.try_into().ok()).ok_or("ERR Invalid master port")?;
    Ok(Address { host: primary::host(host)?, port })
}

fn replicaof(call: &mut Call, args: &Args) -> Result {
    let server = call.server;
    if call.live.config.cluster_enabled {
        return Err("ERR REPLICAOF not allowed in cluster mode.".into());
    }
    let is_no_one = args[1].eq_ignore_ascii_case(b"no") && args[2].eq_ignore_ascii_case(b"one");
    let primary = (!is_no_one).then(|| address(args[1], args[2])).transpose()?;
    if server.replication.state.lock().failover.is_some() {
        return Err("ERR REPLICAOF not allowed while failing over.".into());
    }
    role::remember(server, primary.clone());
    // A transaction's writes so far belong to the role that ends here.
    call.commit();
    let is_news = match primary {
        Some(primary) => server.follow(&mut call.access, role::primary_at(primary)),
        None => server.lead(&mut call.access, 0),
    };
    call.conditions = server.conditions.get();
    call.reply.simple(if is_news || is_no_one { "OK" } else { "OK Already connected to specified master" });
    Ok(())
}

fn show_role(call: &mut Call, _: &Args) -> Result {
    let (state, reply) = (call.server.replication.state.lock(), &mut *call.reply);
    let offset = call.server.log.end().0 as i64;
    if let Some(upstream) = state.replicator.upstream() {
        let (host, port) = upstream.primary.address.clone().unwrap_or_default();
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(host);
        reply.integer(port.into());
        reply.bulk(match upstream.link {
            Link::Down => "connect",
            Link::Connecting => "connecting",
            Link::Handshake => "handshake",
            Link::Syncing { .. } => "sync",
            Link::Up => "connected",
        });
        reply.integer(if upstream.link == Link::Up { offset } else { -1 });
        return Ok(());
    }
    let online: Vec<_> = state.followers.iter().filter_map(|it| Some((&it.address, it.online()?))).collect();
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(online.len());
    for (address, progress) in online {
        reply.bulks([address.host.clone(), address.port.to_string(), progress.applied().to_string()]);
    }
    Ok(())
}
