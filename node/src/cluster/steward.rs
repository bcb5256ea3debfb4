//! Does for the bus whatever needs the store's locks, in order and on a thread of its own.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_bus::Host;
use slotwise_cluster::message::Publication;
use slotwise_cluster::moves::{MoveId, Progress, Task};
use slotwise_cluster::{Feeds, Gate, PauseId, Replication, Route, Upstream, View};
use slotwise_config::Address;
use slotwise_protocol::resp::Reply;
use slotwise_protocol::{NodeId, Slot, SlotSet};
use tokio::sync::oneshot;

use super::routes::Routes;
use super::routing::refuse_waiter;
use crate::call::{Call, Scope};
use crate::client::{Origin, Session};
use crate::conditions::Conditions;
use crate::pause::{Extent, Pause, Purpose};
use crate::replication::{Link, Standing};
use crate::server::Server;

/// How many keys are deleted under one hold of a lock.
const DROP_STEP: usize = 256;
/// The protocol ends its pauses itself.
const LONGEST_PAUSE: Duration = Duration::from_secs(365 * 24 * 3600);
/// How often dropping keys looks whether a pause is over.
const PAUSE_POLL: Duration = Duration::from_millis(10);

enum Duty {
    TakeRole(Option<Upstream>),
    /// Sends away the clients that wait or listen for what is no longer here.
    Review,
    DropKeys(Box<SlotSet>),
    /// As `DropKeys`, and the move is told when they are gone.
    Purge(MoveId, Arc<SlotSet>),
    Pause(PauseId),
    Resume,
    Signal(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Steward {
    server: &'static Server,
    routes: Arc<Routes>,
    duties: mpsc::Sender<Duty>,
    paused: Arc<Mutex<Option<PauseId>>>,
    following: Arc<Mutex<Option<NodeId>>>,
}

impl Steward {
    pub fn start(server: &'static Server, routes: Arc<Routes>) -> std::io::Result<Self> {
        let (duties, inbox) = mpsc::channel();
        let steward = Self { server, routes, duties, paused: Arc::default(), following: Arc::default() };
        let worker = steward.clone();
        std::thread::Builder::new().name("cluster-steward".into()).spawn(move || worker.run(&inbox))?;
        Ok(steward)
    }

    /// Ends when the duties given so far are done, except that keys may still be being dropped during a pause.
    pub fn caught_up(&self) -> impl Future<Output = ()> + use<> {
        let (sender, done) = oneshot::channel();
        self.assign(Duty::Signal(sender));
        async move { _ = done.await }
    }

    fn assign(&self, duty: Duty) {
        _ = self.duties.send(duty);
    }

    fn run(&self, inbox: &mpsc::Receiver<Duty>) {
        let mut session = Session::internal(self.server, Origin::Client);
        let (mut lost, mut purges, mut signals, mut patience) = (SlotSet::new(), Vec::new(), Vec::new(), LONGEST_PAUSE);
        let mut pace = slotwise_store::Pace::default();
        loop {
            match inbox.recv_timeout(patience) {
                Ok(Duty::TakeRole(upstream)) => self.take_role(upstream),
                Ok(Duty::Review) => self.review(),
                Ok(Duty::DropKeys(slots)) => lost = lost.union(&slots),
                Ok(Duty::Purge(id, slots)) => {
                    lost = lost.union(&slots);
                    purges.push(id);
                }
                Ok(Duty::Pause(id)) => self.pause(id),
                Ok(Duty::Resume) => {
                    *self.paused.lock() = None;
                    self.server.resume(Purpose::Failover);
                }
                Ok(Duty::Signal(done)) => signals.push(done),
                Err(_) => {}
            }
            // A slot at a time, so that a change of role does not wait for them all.
            let next = lost.iter().next();
            patience = match next {
                Some(slot) if self.drop_slot(&mut session, slot) => {
                    lost.remove(slot);
                    pace.keep();
                    patience = Duration::ZERO;
                    continue;
                }
                Some(_) => PAUSE_POLL,
                None => LONGEST_PAUSE,
            };
            if let Some(cluster) = self.server.cluster.get().filter(|_| lost.is_empty()) {
                purges
                    .drain(..)
                    .for_each(|id| drop(cluster.bus.progress(id, Progress::Purged(self.server.log.end().0))));
            }
            signals.drain(..).for_each(|done| _ = done.send(()));
        }
    }

    fn take_role(&self, upstream: Option<Upstream>) {
        let mut access = self.server.store.access();
        access.lock_all();
        match &upstream {
            Some(Upstream { address, .. }) => {
                let (host, port) = address.clone().unwrap_or_default();
                self.server.follow(&mut access, Address { host, port })
            }
            None => self.server.lead(&mut access),
        };
        // Set only now, so that the old link's state is never reported under the new primary's id.
        *self.following.lock() = upstream.map(|upstream| upstream.id);
        drop(access);
        self.routes.end_role_change(&self.server.conditions);
    }

    fn review(&self) {
        // A command that was routed by the old view may be about to wait or subscribe.
        self.server.quiesce();
        let (view, live) = (self.routes.view(), self.server.live());
        self.server.waiters.interrupt(|waiter| refuse_waiter(&view, waiter, &live.config));
        let kept = view.shard_slots();
        self.server.drop_shard_channels(|slot| !kept.contains(slot));
        self.server.tracking.invalidate_slots(self.server, |slot| !kept.contains(slot));
    }

    fn pause(&self, id: PauseId) {
        let until = Instant::now() + LONGEST_PAUSE;
        self.server.pause(Pause { purpose: Purpose::Failover, extent: Extent::Writes, until });
        self.server.quiesce();
        *self.paused.lock() = Some(id);
        // The last writes may belong to connections that have yet to pass them on.
        self.server.log_grew();
    }

    /// Deletes the keys of a lost slot, and logs that. Returns false if a pause of writes puts it off.
    fn drop_slot(&self, session: &mut Session, slot: Slot) -> bool {
        loop {
            let mut unused = Reply::default();
            let mut call = Call::new(session, &mut unused);
            while !call.lock(Scope { slot: Some(slot), ..Scope::default() }) {}
            // The slot may have come back since, and a follower's keys are its primary's to delete.
            let view = self.routes.view();
            let is_foreign = matches!(view.route(slot), Route::Other(_) | Route::Unassigned);
            if !is_foreign || view.transit().arriving.contains(slot) || call.conditions.contains(Conditions::FOLLOWER) {
                return true;
            } else if call.conditions.contains(Conditions::WRITES_PAUSED) {
                return false;
            }
            let keys = super::commands::keys_in_slot(&mut call, slot, DROP_STEP);
            call.keyspace(|keyspace, _| {
                let mut deletion: Vec<&[u8]> = vec![b"DEL"];
                deletion.extend(keys.iter().map(Vec::as_slice).filter(|key| keyspace.delete(key)));
                deletion[1..].iter().for_each(|key| keyspace.modified(key));
                if deletion.len() > 1 {
                    keyspace.propagate(&deletion);
                }
            });
            call.finish();
            call.access.yield_locks();
            drop(call);
            if std::mem::take(&mut session.unsettled) {
                self.server.log_grew();
            }
            if keys.len() < DROP_STEP {
                return true;
            }
        }
    }

    fn change_role(&self, upstream: Option<Upstream>) {
        self.routes.begin_role_change(&self.server.conditions);
        self.assign(Duty::TakeRole(upstream));
    }
}

impl Host for Steward {
    fn replication(&self) -> Replication {
        // The pause is read first: the offset is final only after it.
        let (paused, following) = (*self.paused.lock(), *self.following.lock());
        let Standing { offset, upstream, .. } = self.server.replication.standing(self.server);
        let linked = upstream.as_ref().is_some_and(|upstream| upstream.link == Link::Up);
        let silence = upstream.and_then(|upstream| upstream.down_for().map(|down| down.max(upstream.silent_for())));
        Replication {
            offset: offset.0,
            synced_with: following.filter(|_| silence.is_some()),
            linked,
            loading: self.server.conditions.get().contains(Conditions::LOADING),
            silence: silence.unwrap_or_default().as_millis() as u64,
            paused,
            held: self.server.persistence.aof.held(self.server).map(|held| held.0),
        }
    }

    fn feeds(&self) -> Feeds {
        self.server.replication.feeds(self.server)
    }

    fn gate(&self, gate: Gate) {
        self.server.replication.set_gate(self.server, gate);
    }

    fn disown(&self) {
        self.server.replication.gate.disown_output(self.server);
    }

    fn promote(&self) {
        self.change_role(None);
    }

    fn follow(&self, upstream: Upstream) {
        self.change_role(Some(upstream));
    }

    fn route(&self, view: Arc<View>) {
        let old = self.routes.publish(view.clone());
        if view.takes_anything_from(&old) {
            self.assign(Duty::Review);
        }
    }

    fn drop_keys(&self, slots: Box<SlotSet>) {
        self.assign(Duty::DropKeys(slots));
    }

    fn move_keys(&self, task: Task) {
        match task {
            Task::Export { terms, host, port } => super::moves::export(self.server, terms, host, port),
            Task::Purge(id, slots) => self.assign(Duty::Purge(id, slots)),
        }
    }

    fn pause_writes(&self, pause: PauseId) {
        self.assign(Duty::Pause(pause));
    }

    fn resume_writes(&self) {
        self.assign(Duty::Resume);
    }

    fn deliver(&self, Publication { channel, payload, sharded }: Publication) {
        self.server.pubsub.deliver(self.server, sharded, &channel, &payload);
    }
}
