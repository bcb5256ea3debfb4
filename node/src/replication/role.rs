//! Changes of role and of data: the [`Replicator`] decides, and this carries its effects out.

use std::sync::atomic::Ordering;
use std::time::Instant;

use slotwise_config::Address;
use slotwise_persistence::rdb::Position;
use slotwise_replication::{Effect, Link, Offset, Primary, ReplicationId, Replicator};
use slotwise_store::{Access, DbIndex};
use tracing::info;

use super::{new_id, now, upkeep};
use crate::conditions::Conditions;
use crate::persistence::image;
use crate::server::Server;

pub const UNBLOCKED: &str =
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl Server {
    /// Follows this primary, and says whether that is a change. The data stays until the primary's has arrived.
    ///
    /// It waits for running commands, and leaves `access` holding every part. Clients that still wait for keys get
    /// `UNBLOCKED`. It may be called before the data is loaded.
    pub fn follow(&self, access: &mut Access, primary: Primary) -> bool {
        let message = match &primary.address {
            Some((host, port)) => format!("Following the primary {host}:{port}"),
            None => "Waiting to hear from the primary".into(),
        };
        let (was_primary, is_change) = change(self, access, |replicator, end| {
            (replicator.upstream().is_none(), replicator.follow(primary, end, now()))
        });
        if is_change {
            info!("{message}");
        }
        if was_primary {
            self.waiters.interrupt(|_| Some(UNBLOCKED.into()));
        }
        is_change
    }

    /// Becomes a primary, and says whether that is a change. Nothing more from the former primary is applied.
    /// The generation is 0 outside a cluster.
    ///
    /// It waits for running commands, and leaves `access` holding every part.
    pub fn lead(&self, access: &mut Access, generation: u32) -> bool {
        let is_change = change(self, access, |replicator, end| replicator.lead(end, generation, new_id()));
        if is_change {
            self.replication.state.lock().alone_since = Instant::now();
            if self.log.is_active() {
                start_log(self);
            }
            info!("This node is now a primary, from offset {}", self.log.end());
        }
        is_change
    }
}

/// Keeps the log from now on, for followers. The caller holds every part of the store.
pub(super) fn start_log(server: &Server) {
    let log = &server.log;
    let must_advance = server.replication.state.lock().replicator.must_advance_log(log.end(), log.is_active());
    log.set_active(true);
    // Only the nodes of a cluster compare offsets.
    if must_advance && server.live().config.cluster_enabled {
        log.append_encoded(upkeep::PING);
        server.persistence.aof.write(server);
    }
}

/// A primary outside a cluster, which is known only by its address.
pub(super) fn primary_at(Address { host, port }: Address) -> Primary {
    Primary { id: None, address: Some((host, port)) }
}

/// Makes a change to the role, the data or the replication id while no command runs, and carries out its effects.
/// `decide` is given the end of the log.
pub(super) fn change<R>(server: &Server, access: &mut Access, decide: impl FnOnce(&mut Replicator, Offset) -> R) -> R {
    access.lock_all();
    let replication = &server.replication;
    let mut state = replication.state.lock();
    let outcome = decide(&mut state.replicator, server.log.end());
    let effects = state.replicator.take_effects();
    let upstream = state.replicator.upstream();
    server.conditions.set(Conditions::FOLLOWER, upstream.is_some());
    server.conditions.set(Conditions::LINK_DOWN, upstream.is_some_and(|upstream| upstream.link != Link::Up));
    let role_changes = state.replicator.role_changes();
    replication.role_changes.send_if_modified(|known| std::mem::replace(known, role_changes) != role_changes);
    replication.barriers_raised.store(state.replicator.barriers().count(), Ordering::Release);
    replication.gate.publish(server, state.replicator.commit());
    for effect in &effects {
        match *effect {
            Effect::CloseFollowerLinks => {
                state.followers.iter().for_each(|follower| follower.client.kill());
                state.asked_until = None;
            }
            Effect::RestartLog(offset) => {
                server.log.restart_at(offset);
                replication.gate.last_writes.restart_at(offset);
                state.asked_until = None;
            }
            Effect::RecordId | Effect::RewriteAof => {}
        }
    }
    // The AOF's lock comes before ours.
    drop(state);
    if effects.contains(&Effect::RewriteAof) {
        server.persistence.aof.restart(server);
    } else if effects.contains(&Effect::RecordId) {
        server.persistence.aof.mark(server, &position(server));
    }
    replication.changes.send_replace(());
    outcome
}

/// As [`change`], for data that has come from elsewhere. Its stream has selected the database `db`.
pub(super) fn replace_data(server: &Server, access: &mut Access, db: DbIndex, decide: impl FnOnce(&mut Replicator)) {
    change(server, access, |replicator, _| decide(replicator));
    server.log.append_followed(&mut slotwise_replication::Encoded::default(), db);
    server.log.set_active(true);
}

/// Outside a cluster, keeps the setting `replicaof` in step with the role, for `CONFIG GET` and `CONFIG REWRITE`.
pub(super) fn remember(server: &'static Server, primary: Option<Address>) {
    let Ok(()) = server.reconfigure::<std::convert::Infallible>(|config| {
        let mut config = config.clone();
        config.replicaof = primary;
        Ok(config)
    });
}

/// Where the log ends, and the database that its stream has selected there. The caller holds every part of the store.
pub fn position(server: &Server) -> Position {
    server.log.forget_selection();
    let id = server.replication.state.lock().replicator.history().id().to_string();
    Position { id, offset: server.log.end().0, db: server.log.selected() }
}

/// The position for a snapshot to record. The caller holds every part of the store.
///
/// While the log is not kept, its offset does not count the writes, so no follower may resume from such a snapshot. A
/// cluster node still records the offset and the generation, under an id that nobody knows. It would otherwise come
/// back at offset 0, and yield to any follower, however old.
pub fn snapshot_position(server: &Server) -> Option<Position> {
    if server.log.is_active() {
        Some(position(server))
    } else {
        server.live().config.cluster_enabled.then(|| under_unknown_id(position(server)))
    }
}

/// The same offset and generation, for data that is not exactly what its replication id names.
pub fn under_unknown_id(position: Position) -> Position {
    let generation = ReplicationId::parse(position.id.as_bytes()).map_or(0, |id| id.generation());
    Position { id: new_id().in_generation(generation).to_string(), ..position }
}

/// Takes up the role from the settings, and the history from the data files.
pub fn restore(server: &Server, saved: Option<&Position>) {
    let mut access = server.store.access();
    if let Some(address) = server.live().config.replicaof.clone() {
        server.follow(&mut access, primary_at(address));
    }
    restore_position(server, &mut access, saved);
}

pub(super) fn restore_position(server: &Server, access: &mut Access, saved: Option<&Position>) {
    // Neither this node nor its followers could go on with a stream that has selected a database which they lack.
    let saved = saved.filter(|saved| saved.db < image::read_options(server).databases);
    if let Some((id, saved)) = saved.and_then(|saved| Some((ReplicationId::parse(saved.id.as_bytes())?, saved))) {
        replace_data(server, access, saved.db, |replicator| replicator.restore(id, Offset(saved.offset), new_id()));
    }
}
