//! Passing a command's effects to all who have an interest in them.

use std::sync::Arc;

use slotwise_commands::{Args, Class, Observer};
use slotwise_config::KeyspaceEvents;
use slotwise_protocol::{Slot, SlotSet};
use slotwise_store::{Access, DbIndex, Key, SharedString};

use crate::client::{Door, Origin, Session};
use crate::memory::budget;
use crate::pubsub;

pub(super) struct Effects<'e> {
    pub session: &'e mut Session,
    pub ready: &'e mut Vec<(DbIndex, Box<[u8]>)>,
    /// Whether they go to the log.
    pub logs: bool,
    pub events: KeyspaceEvents,
}

impl Effects<'_> {
    /// Treats as modified each key of interest that exists in one of the databases which `sources` gives for its own.
    fn replace_all(&mut self, access: &mut Access, sources: impl Fn(DbIndex) -> Option<[DbIndex; 2]>) {
        let server = self.session.server;
        // In a part that is not held yet, a watch or a wait could begin after the lists are read, and be missed.
        access.lock_all();
        self.session.tracking.flushing(&server.tracking);
        for (db, bytes) in server.watches.keys().into_iter().chain(server.waiters.keys()) {
            let key = Key::new(&bytes);
            let exists = |db| access.part(key.slot).db(db).is_some_and(|db| db.get(key).is_some());
            if sources(db).is_some_and(|sources| sources.into_iter().any(exists)) {
                self.modified(db, &bytes);
            }
        }
    }
}

impl Observer for Effects<'_> {
    #[inline]
    fn modified(&mut self, db: DbIndex, key: &[u8]) {
        let server = self.session.server;
        server.watches.touch(db, key);
        self.session.tracking.modified(&server.tracking, key);
        self.wake(db, key);
    }

    #[inline]
    fn wake(&mut self, db: DbIndex, key: &[u8]) {
        let server = self.session.server;
        if server.waiters.awaits(db, key) && self.ready.last().is_none_or(|last| (last.0, &*last.1) != (db, key)) {
            self.ready.push((db, key.into()));
        }
    }

    #[inline]
    fn notify(&mut self, db: DbIndex, class: Class, event: &str, key: &[u8]) {
        if matches!(class, Class::Expired | Class::Evicted) {
            self.session.tracking.disown(key);
        }
        if !self.events.is_empty() && !self.hidden_slots().is_some_and(|slots| slots.contains(Slot::of_key(key))) {
            pubsub::notify(self.session, self.events, db, class, event, key);
        }
    }

    #[inline]
    fn propagate(&mut self, db: DbIndex, args: &Args) {
        if self.logs {
            self.session.record_effect(db, args);
        }
    }

    /// What a primary has accepted, or a file holds, is not refused.
    fn grant_memory(&mut self, bytes: usize) -> bool {
        let is_granted = budget::has_room(bytes) || self.session.origin == Origin::Replay;
        self.session.lacking_memory = if is_granted { 0 } else { bytes };
        is_granted
    }

    /// If the copy can never fit, the command asks for all that could, and so has the other holders let go.
    fn grant_copy(&mut self, bytes: usize) -> bool {
        let is_granted = self.grant_memory(bytes);
        let most = budget::most_for_one(self.session.server) as usize;
        self.session.lacking_memory = self.session.lacking_memory.min(most.max(1));
        is_granted
    }

    fn share_argument(&self, argument: &[u8]) -> Option<SharedString> {
        self.session.shared_argument(argument)
    }

    fn hidden_slots(&self) -> Option<Arc<SlotSet>> {
        self.session.server.hidden_slots()
    }

    fn has_paused_slots(&self) -> bool {
        self.session.server.cluster.get().is_some_and(|cluster| !cluster.view().transit().held.is_empty())
    }

    fn has_every_slot(&self) -> bool {
        self.session.server.stands_alone(&self.session.server.live().config)
    }

    fn scans_cluster(&self) -> bool {
        self.session.door == Door::Relay && self.session.last_command.is_some_and(|row| row.spec.name == "scan")
    }

    fn serves(&self, slot: Slot) -> bool {
        self.session.server.cluster.get().is_none_or(|cluster| cluster.serves(slot))
    }

    fn flushing(&mut self, access: &mut Access, only: Option<DbIndex>) {
        self.session.server.interrupt_moves();
        self.session.server.persistence.aof.note_flush(self.session.server);
        if only.is_none() {
            crate::persistence::flushing_all(self.session.server);
        }
        self.replace_all(access, |db| only.is_none_or(|only| only == db).then_some([db, db]));
    }

    fn swapping(&mut self, access: &mut Access, a: DbIndex, b: DbIndex) {
        self.replace_all(access, |db| [a, b].contains(&db).then_some([a, b]));
    }
}
