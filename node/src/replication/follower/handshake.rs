//! Logging in to the primary, and asking for its stream.

use std::io::BufReader;

use anyhow::{bail, ensure};
use slotwise_commands::args::shown;
use slotwise_protocol::resp::encode_request;
use slotwise_replication::Answer;

use super::wire::{Wire, read_line};
use crate::cluster::Cluster;
use crate::replication::failover;

/// Valkey sends hash fields with deadlines only to a replica of this version or a later one.
const VALKEY_VERSION: &str = "9.0.0";

pub(super) fn run(source: &mut BufReader<Wire>) -> anyhow::Result<Answer> {
    log_in(source)?;
    check_identity(source)?;
    introduce(source)?;
    ask_for_stream(source)
}

fn ask(source: &mut BufReader<Wire>, args: &[impl AsRef<[u8]>]) -> anyhow::Result<Vec<u8>> {
    let mut request = Vec::new();
    encode_request(&mut request, args);
    source.get_mut().send(&request)?;
    read_line(source)
}

fn log_in(source: &mut BufReader<Wire>) -> anyhow::Result<()> {
    let config = &source.get_ref().following.server.live().config;
    let Some(password) = &config.masterauth else { return Ok(()) };
    let user = config.masteruser.as_ref().map(String::as_bytes);
    let reply = ask(source, &Vec::from_iter([&b"AUTH"[..]].into_iter().chain(user).chain([password.as_bytes()])))?;
    // Of a server that does not know the command, the error would repeat the password.
    let code = reply.split(|&byte| byte == b' ').next().unwrap_or_default();
    ensure!(reply.starts_with(b"+"), "it refuses masteruser and masterauth with {}", shown(code));
    Ok(())
}

fn check_identity(source: &mut BufReader<Wire>) -> anyhow::Result<()> {
    let upstream = source.get_ref().following.server.replication.upstream();
    let Some(upstream) = upstream.filter(|upstream| upstream.primary.id.is_some()) else { return Ok(()) };
    let reply = ask(source, &["CLUSTER", "MYID"])?;
    if reply.starts_with(b"$") {
        let id = read_line(source)?;
        ensure!(upstream.is_answered_by(&id), "another node answers at its address: {}", shown(&id));
    } else {
        // A user that is made only for replication may not ask, and a command can be renamed. A Slotwise
        // node then checks the id itself, in `REPLCONF slotwise-primary`.
        let may_not_ask = reply.starts_with(b"-NOPERM") || reply.starts_with(b"-ERR unknown command");
        ensure!(may_not_ask, "it answers CLUSTER MYID with {}", shown(&reply));
    }
    Ok(())
}

fn introduce(source: &mut BufReader<Wire>) -> anyhow::Result<()> {
    let config = &source.get_ref().following.server.live().config;
    let own = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port = if config.replica_announce_port == 0 { own } else { config.replica_announce_port }.to_string();
    let mut options = vec![vec!["listening-port", &port], vec!["capa", "eof", "capa", "psync2"]];
    options.extend(config.replica_announce_ip.as_deref().map(|host| vec!["ip-address", host]));
    options.push(vec!["version", VALKEY_VERSION]);
    let id = source.get_ref().following.server.cluster.get().and_then(Cluster::id);
    options.extend(id.as_ref().map(|id| vec!["slotwise-node", id.as_str()]));
    let primary = source.get_ref().following.server.replication.upstream().and_then(|upstream| upstream.primary.id);
    options.extend(primary.as_ref().map(|id| vec!["slotwise-primary", id.as_str()]));
    let mut requests = Vec::new();
    options.iter().for_each(|option| encode_request(&mut requests, &[&["REPLCONF"], &option[..]].concat()));
    source.get_mut().send(&requests)?;
    for option in options {
        // A primary need not know every option.
        let reply = read_line(source)?;
        ensure!(reply.starts_with(b"+") || reply.starts_with(b"-ERR"), "it answers REPLCONF with {}", shown(&reply));
        source.get_mut().tells_commits |= option[0] == "slotwise-node" && reply.starts_with(b"+");
    }
    Ok(())
}

fn ask_for_stream(source: &mut BufReader<Wire>) -> anyhow::Result<Answer> {
    let following = source.get_ref().following;
    let log = &following.server.log;
    let claim = following.server.replication.state.lock().replicator.resumable_id(log.is_active());
    let is_failover = failover::begin_asking(following.server);
    let mut request = match claim {
        Some(id) => vec!["PSYNC".into(), id.to_string(), (log.end().0 + 1).to_string()],
        None => ["PSYNC", "?", "-1"].map(String::from).into(),
    };
    request.extend(is_failover.then(|| "FAILOVER".into()));
    following.check()?;
    let reply = ask(source, &request)?;
    let answer = Answer::parse(&reply).filter(|answer| claim.is_some() || matches!(answer, Answer::Full(..)));
    if is_failover && following.is_current() {
        failover::conclude(following.server, answer.map(drop).ok_or("the replica has refused to take over"));
    }
    match answer {
        Some(answer) => Ok(answer),
        None => bail!("it answers PSYNC with {}", shown(&reply)),
    }
}
