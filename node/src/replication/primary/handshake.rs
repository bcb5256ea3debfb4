//! The commands with which a connection becomes a follower.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use futures::FutureExt;
use parking_lot::Mutex;
use slotwise_commands::args::{self, Keyword, Words, shown};
use slotwise_commands::{Args, Error, Result};
use slotwise_config::Address;
use slotwise_persistence::rdb::Dialect;
use slotwise_protocol::NodeId;
use slotwise_protocol::number::parse_integer;
use slotwise_replication::{Answer, Denial, Offset, Progress, Reader, Refusal, ReplicationId, Stage, SyncKind};
use tracing::info;

use super::feed::{self, Start};
use super::snapshot::Content;
use super::{Follower, FollowerGuard, NOT_READING};
use crate::call::Call;
use crate::client::{Class, Suspension};
use crate::cluster::Cluster;
use crate::conditions::Conditions;
use crate::replication::{State, now, role};
use crate::server::Server;

const MAX_HOST: usize = 255;

/// What a connection has said of itself with `REPLCONF`.
#[derive(Clone, Debug, Default)]
pub struct HandshakeState {
    host: Option<String>,
    port: u16,
    /// It takes RDB data of unknown length.
    pub(super) takes_mark: bool,
    /// It takes a new id along with `+CONTINUE`.
    takes_id: bool,
    is_valkey_9: bool,
    node: Option<NodeId>,
    /// It wants no stream after the data.
    pub(super) only_data: bool,
    only_functions: Option<bool>,
}

impl HandshakeState {
    pub(super) fn content(&self) -> Content {
        match self.only_functions {
            Some(functions) => Content::NoKeys { functions },
            None => Content::All(if self.is_valkey_9 { Dialect::Valkey } else { Dialect::Redis }),
        }
    }

    fn note(&mut self, option: Keyword, value: &[u8]) -> Result {
        match (option.as_str(), Keyword::of(value).as_str()) {
            ("listening-port", _) => self.port = args::integer_in(value, 0..=u16::MAX.into())? as u16,
            ("ip-address", _) => self.host = Some(host(value)?),
            ("capa", "eof") => self.takes_mark = true,
            ("capa", "psync2") => self.takes_id = true,
            ("capa" | "set-cluster-node-id", _) => {}
            ("slotwise-node", _) => self.node = Some(NodeId::parse(value).ok_or("ERR Invalid node id")?),
            ("version", version) => {
                self.is_valkey_9 = version.split('.').next().and_then(|major| major.parse().ok()) >= Some(9u32);
            }
            ("rdb-only", _) => self.only_data = args::integer_in(value, 0..=1)? == 1,
            ("rdb-filter-only", filter @ "functions") | ("rdb-filter-only", filter @ "")
                if filter.len() == value.len() =>
            {
                self.only_functions = Some(!filter.is_empty());
            }
            ("rdb-filter-only", _) => {
                return Err(format!("ERR Unsupported rdb-filter-only option: {}", shown(value)).into());
            }
            _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", shown(option.word)).into()),
        }
        Ok(())
    }
}

/// A host name that cannot break the lines of `INFO`.
pub(in crate::replication) fn host(word: &[u8]) -> Result<String> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=".contains(byte);
    match (1..=MAX_HOST).contains(&word.len()) && word.iter().all(is_plain) {
        true => Ok(String::from_utf8_lossy(word).into()),
        false => Err(format!("ERR '{}' is not a host name or address", shown(word)).into()),
    }
}

pub(in crate::replication) fn replconf(call: &mut Call, args: &Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let mut words = Words(&args[1..]);
    while let Some(option) = words.keyword() {
        // These two mean something only on a replication link, and never have a reply.
        if matches!(option.as_str(), "ack" | "getack") {
            return if call.may_suspend() { Ok(()) } else { Err(Error::SYNTAX) };
        }
        let value = words.value()?;
        if option.as_str() != "slotwise-primary" {
            call.session.handshake.get_or_insert_default().note(option, value)?;
        } else if call.server.cluster.get().and_then(Cluster::id).is_none_or(|id| id.as_bytes() != value) {
            return Err("WRONGNODE Another node answers at the address of this replica's primary".into());
        }
    }
    call.reply.ok();
    Ok(())
}

pub(in crate::replication) fn sync(call: &mut Call, _: &Args) -> Result {
    admit(call, None)
}

pub(in crate::replication) fn psync(call: &mut Call, args: &Args) -> Result {
    args::integer(args[2])?;
    if args.get(3).is_some_and(|word| word.eq_ignore_ascii_case(b"failover")) {
        take_over(call, ReplicationId::parse(args[1]))?;
    }
    admit(call, Some([args[1], args[2]]))
}

/// Our primary is running `FAILOVER`, and now follows us.
fn take_over(call: &mut Call, id: Option<ReplicationId>) -> Result {
    let server = call.server;
    let history = *server.replication.state.lock().replicator.history();
    if call.live.config.cluster_enabled {
        return Err("ERR PSYNC FAILOVER not allowed in cluster mode.".into());
    } else if server.replication.upstream().is_none() {
        // It asks again if our first answer was lost. A refusal would make it a primary beside us.
        let is_repeated = id.is_some() && history.former().map(|(former, _)| former) == id;
        return if is_repeated { Ok(()) } else { Err("ERR PSYNC FAILOVER can't be sent to a master.".into()) };
    } else if id != Some(history.id()) {
        return Err("ERR PSYNC FAILOVER replid must match my replid.".into());
    }
    role::remember(server, None);
    server.lead(&mut call.access, 0);
    Ok(())
}

/// `claim` is the id and the offset of `PSYNC`.
fn admit(call: &mut Call, claim: Option<[&[u8]; 2]>) -> Result {
    let (server, client) = (call.server, call.session.client.clone());
    let handshake = call.session.handshake.as_deref().cloned().unwrap_or_default();
    if !call.may_suspend() {
        return Err("ERR a transaction or a script cannot become a replica".into());
    } else if handshake.only_functions.is_some() && !handshake.only_data {
        return Err("ERR rdb-filter-only needs rdb-only".into());
    }
    let mut state = server.replication.state.lock();
    if state.failover.is_some() {
        return Err("NOMASTERLINK Can't SYNC while failing over".into());
    }
    let resumption = choose_sync(server, &mut state, claim, &handshake)?;
    let peer = client.ends.map_or_else(|| "?".into(), |ends| ends.peer.ip().to_canonical().to_string());
    let reader = resumption.as_ref().ok();
    let stage = if reader.is_some() { Stage::Online } else { Stage::AwaitingSnapshot };
    let follower = Follower {
        client,
        address: Address { host: handshake.host.clone().unwrap_or(peer), port: handshake.port },
        acknowledges: claim.is_some() && !handshake.only_data,
        node: handshake.node,
        progress: Mutex::new(Progress::new(stage, now())),
        heard_at: Mutex::new(Instant::now()),
        taken: reader.map_or(NOT_READING, |reader| reader.position().0).into(),
    };
    let guard = FollowerGuard::take(server, &mut state, follower);
    let id = state.replicator.history().id();
    drop(state);

    let (counters, follower) = (&server.replication.counters, &guard.follower);
    let start = match resumption {
        Ok(reader) => {
            info!("The replica {follower} resumes from offset {}", reader.position());
            counters.partial_syncs.fetch_add(1, Relaxed);
            Start::Resume(Answer::Continue(handshake.takes_id.then_some(id)), reader)
        }
        Err(refusal) => {
            let cause = refusal.map_or_else(|| "it has asked for one".into(), |refusal| refusal.to_string());
            info!("The replica {follower} gets a full sync: {cause}");
            counters.refused_partial_syncs.fetch_add(refusal.is_some().into(), Relaxed);
            counters.full_syncs.fetch_add(1, Relaxed);
            Start::Full { handshake, is_psync: claim.is_some() }
        }
    };
    call.session.class = Class::Follower;
    let takeover = move |session, stream, unread| feed::run(guard, start, session, stream, unread).boxed();
    call.session.suspension = Some(Suspension::Leaving(Box::new(takeover)));
    Ok(())
}

/// Where in the log a follower goes on, or else why it gets a snapshot though it has asked to resume.
type Resumption = std::result::Result<Reader, Option<Refusal>>;

fn choose_sync(
    server: &Server,
    state: &mut State,
    claim: Option<[&[u8]; 2]>,
    handshake: &HandshakeState,
) -> Result<Resumption> {
    let position = claim.filter(|[id, _]| *id != b"?" && !handshake.only_data).map(|[id, next]| {
        // It asks for the first byte that it lacks, and counts from one.
        let offset = parse_integer(next).and_then(|next| u64::try_from(next).ok()?.checked_sub(1)).map(Offset);
        // Without `capa psync2` it could not be told of a new id.
        let id = ReplicationId::parse(id).filter(|&id| handshake.takes_id || id == state.replicator.history().id());
        id.zip(offset).unwrap_or((ReplicationId::NONE, Offset(0)))
    });
    let backlog = server.log.is_active().then(|| server.log.start()..=server.log.end());
    // The view is read under the lock, so a follower that it admits is listed before the cluster next asks for the
    // links.
    let is_cleared = server.cluster.get().is_none_or(|cluster| cluster.view().admits_follower(handshake.node));
    // The replication id is about to change, and followers that resume under the present one would lose the former.
    let is_settled = !server.conditions.get().contains(Conditions::CHANGING_ROLE);
    match state.replicator.admit(position, backlog, is_cleared && is_settled) {
        Ok(SyncKind::Partial(offset)) => {
            Ok(server.log.reader(offset).ok_or_else(|| Some(Refusal::Behind { start: server.log.start() })))
        }
        Ok(SyncKind::Full(refusal)) => Ok(Err(refusal)),
        Err(Denial::Barred) => {
            Err("LOADING This primary has restarted, or has yet to hear from this replica on the cluster bus".into())
        }
        Err(Denial::NoLinkToPrimary) => Err("NOMASTERLINK Can't SYNC while not connected with my master".into()),
    }
}
