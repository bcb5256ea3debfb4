//! Changes of role, and what they do to the history.

use std::time::Instant;

use slotwise_config::Address;
use slotwise_persistence::rdb::Position;
use slotwise_replication::{History, Offset, ReplicationId};
use slotwise_store::{Access, DbIndex};
use tracing::info;

use super::{Link, State, Upstream, new_id};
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
    pub fn follow(&self, access: &mut Access, address: Address) -> bool {
        access.lock_all();
        let mut state = self.replication.state.lock();
        if state.upstream.as_ref().is_some_and(|upstream| upstream.address == address) {
            return false;
        }
        let message = match address.host.as_str() {
            "" => "Waiting to hear from the primary".into(),
            host => format!("Following the primary {host}:{}", address.port),
        };
        let upstream = Upstream { address, link: Link::Down, lost_at: None, heard_at: Instant::now() };
        let was_primary = state.upstream.replace(upstream).is_none();
        self.begin_term(&state);
        drop(state);
        info!("{message}");
        if was_primary {
            change_history(self, |history, end| history.retreat(end));
            self.replication.gate.step_down(self);
            self.waiters.interrupt(|_| Some(UNBLOCKED.into()));
        }
        true
    }

    /// Becomes a primary, and says whether that is a change. Nothing more from the former primary is applied.
    ///
    /// It waits for running commands, and leaves `access` holding every part.
    pub fn lead(&self, access: &mut Access) -> bool {
        access.lock_all();
        let mut state = self.replication.state.lock();
        if state.upstream.take().is_none() {
            return false;
        }
        state.alone_since = Instant::now();
        self.begin_term(&state);
        drop(state);
        branch(self);
        info!("This node is now a primary, from offset {}", self.log.end());
        true
    }

    fn begin_term(&self, state: &State) {
        self.conditions.set(Conditions::FOLLOWER | Conditions::LINK_DOWN, state.upstream.is_some());
        self.replication.term.send_modify(|term| *term += 1);
        self.replication.changes.send_replace(());
    }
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
    let id = server.replication.state.lock().history.id().to_string();
    Position { id, offset: server.log.end().0, db: server.log.selected() }
}

/// Takes up the role from the settings, and the history from the data files.
pub fn restore(server: &Server, saved: Option<&Position>) {
    let mut access = server.store.access();
    access.lock_all();
    if let Some(address) = server.live().config.replicaof.clone() {
        server.follow(&mut access, address);
    }
    // Neither this node nor its followers could go on with a stream that has selected a database which they lack.
    let saved = saved.filter(|saved| saved.db < image::read_options(server).databases);
    if let Some((id, saved)) = saved.and_then(|saved| Some((ReplicationId::parse(saved.id.as_bytes())?, saved))) {
        restart_log(server, History::inherited(id), Offset(saved.offset), saved.db);
    }
}

/// Puts the log at the position of data that has come from elsewhere. The caller holds every part of the store.
pub(super) fn restart_log(server: &Server, mut history: History, offset: Offset, db: DbIndex) {
    let mut state = server.replication.state.lock();
    // Even after an orderly stop: the files may be a backup, or have been started from before.
    if state.upstream.is_none() {
        history.branch(new_id(), offset);
    }
    state.dismiss_followers();
    (state.history, state.asked_until) = (history, None);
    server.log.restart_at(offset);
    server.log.append_followed(&[], db);
    server.log.set_active(true);
    server.replication.gate.start_over(server, &state.rule);
}

fn branch(server: &Server) {
    change_history(server, |history, end| history.branch(new_id(), end));
}

/// The caller holds every part of the store.
pub(super) fn change_history(server: &Server, change: impl FnOnce(&mut History, Offset)) {
    let mut state = server.replication.state.lock();
    let before = state.history.id();
    change(&mut state.history, server.log.end());
    if state.history.id() != before {
        // They would count the next bytes under the old id. They learn the new one as they resume.
        state.dismiss_followers();
        state.asked_until = None;
        drop(state);
        server.persistence.aof.mark(server, &position(server));
    }
}

impl State {
    fn dismiss_followers(&self) {
        self.followers.iter().for_each(|follower| follower.client.kill());
    }
}
