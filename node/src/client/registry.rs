//! The list of connections.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::{Client, Ends};
use crate::clock;
use crate::conditions::Conditions;
use crate::server::Server;

#[derive(Debug, Default)]
pub struct Clients {
    by_id: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
}

impl Clients {
    /// A client that is in no list, for a session with no connection.
    pub fn unlisted(&self) -> Arc<Client> {
        Arc::new(Client::new(0, None, -1, clock::now()))
    }

    /// Lists a connection until its session is dropped.
    pub fn add(&self, ends: Option<Ends>, descriptor: i32) -> Arc<Client> {
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let client = Arc::new(Client::new(id, ends, descriptor, clock::now()));
        self.by_id.lock().insert(id, client.clone());
        client
    }

    pub fn remove(&self, client: &Client) {
        self.by_id.lock().remove(&client.id);
    }

    pub fn count(&self) -> usize {
        self.by_id.lock().len()
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        self.by_id.lock().get(&id).filter(|client| !client.is_killed()).cloned()
    }

    /// In order of id.
    pub fn all(&self) -> Vec<Arc<Client>> {
        self.by_id.lock().values().filter(|client| !client.is_killed()).cloned().collect()
    }

    /// Closes the connections that have been idle, or behind with their output, for too long.
    pub fn review(&self, server: &Server) {
        let (timeout, now) = (server.live().config.timeout, clock::now());
        let times_out = timeout > 0 && !server.conditions.get().contains(Conditions::WRITES_PAUSED);
        for client in self.all() {
            let mut status = client.status();
            status.note_progress(now);
            if times_out && status.has_been_idle(timeout, now) {
                client.suspect_of_idling();
            }
            if status.output_bytes() > 0 {
                client.enforce_output_limit(server, &mut status);
            }
        }
    }
}
