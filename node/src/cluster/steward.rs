//! Does for the bus whatever needs the store's locks, in order and on a thread of its own.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_bus::Host;
use slotwise_cluster::View;
use slotwise_cluster::message::Publication;
use slotwise_cluster::moves::{MoveId, Progress, Task};
use slotwise_protocol::resp::Reply;
use slotwise_protocol::{Slot, SlotSet};
use slotwise_replication::{CommitRule, Feeds, PauseId, Primary, Status};
use slotwise_store::Access;
use tokio::sync::oneshot;

use super::routes::Routes;
use super::routing::refuse_waiter;
use crate::call::{Call, Scope};
use crate::client::{Origin, Session};
use crate::conditions::Conditions;
use crate::pause::{Extent, Pause, Purpose};
use crate::server::Server;

/// How many keys are deleted under one hold of a lock.
const DROP_STEP: usize = 256;
/// The protocol ends its pauses itself.
const LONGEST_PAUSE: Duration = Duration::from_secs(365 * 24 * 3600);
/// How often dropping keys looks whether a pause is over.
const PAUSE_POLL: Duration = Duration::from_millis(10);

enum Duty {
    Lead {
        generation: u32,
    },
    Follow(Primary),
    /// Sends away the clients that wait or listen for what is no longer here.
    Review,
    DropKeys(Box<SlotSet>),
    /// As `DropKeys`, and the move is told when they are gone.
    Purge(MoveId, Arc<SlotSet>),
    Pause(PauseId),
    Resume,
    Signal(oneshot::Sender<()>),
}

/// The deletions that are under way.
#[derive(Default)]
struct Deletions {
    /// The slots that are yet to be emptied.
    remaining: SlotSet,
    /// Whether the followers have been warned of them all.
    is_announced: bool,
    /// Whom to tell once none remains: the cluster of these lost slots, and these moves.
    lost: SlotSet,
    moves: Vec<MoveId>,
}

impl Deletions {
    fn add(&mut self, slots: &SlotSet) {
        self.remaining = self.remaining.union(slots);
        self.is_announced = false;
    }
}

#[derive(Clone)]
pub struct Steward {
    server: &'static Server,
    routes: Arc<Routes>,
    duties: mpsc::Sender<Duty>,
    paused: Arc<Mutex<Option<PauseId>>>,
}

impl Steward {
    pub fn start(server: &'static Server, routes: Arc<Routes>) -> std::io::Result<Self> {
        let (duties, inbox) = mpsc::channel();
        let steward = Self { server, routes, duties, paused: Arc::default() };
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
        let mut deletions = Deletions::default();
        let mut signals = Vec::new();
        let mut timeout = LONGEST_PAUSE;
        let mut pace = slotwise_store::Pace::default();
        loop {
            match inbox.recv_timeout(timeout) {
                Ok(Duty::Lead { generation }) => self.take_role(|access| self.server.lead(access, generation)),
                Ok(Duty::Follow(primary)) => self.take_role(|access| self.server.follow(access, primary)),
                Ok(Duty::Review) => self.review(),
                Ok(Duty::DropKeys(slots)) => {
                    deletions.add(&slots);
                    deletions.lost = deletions.lost.union(&slots);
                }
                Ok(Duty::Purge(id, slots)) => {
                    deletions.add(&slots);
                    deletions.moves.push(id);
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
            let next = deletions.remaining.iter().next();
            timeout = match next {
                Some(slot) if self.drop_slot(&mut session, slot, &mut deletions) => {
                    deletions.remaining.remove(slot);
                    pace.keep();
                    timeout = Duration::ZERO;
                    continue;
                }
                Some(_) => PAUSE_POLL,
                None => LONGEST_PAUSE,
            };
            if deletions.remaining.is_empty() {
                self.report(std::mem::take(&mut deletions));
            }
            signals.drain(..).for_each(|done| _ = done.send(()));
        }
    }

    fn report(&self, done: Deletions) {
        let Some(cluster) = self.server.cluster.get() else { return };
        let end = self.server.log.end().0;
        if !done.lost.is_empty() {
            cluster.bus.keys_dropped(done.lost, end);
        }
        for id in done.moves {
            drop(cluster.bus.progress(id, Progress::Purged(end)));
        }
    }

    fn take_role(&self, change: impl FnOnce(&mut Access) -> bool) {
        change(&mut self.server.store.access());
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
    fn drop_slot(&self, session: &mut Session, slot: Slot, deletions: &mut Deletions) -> bool {
        loop {
            let mut unused = Reply::default();
            let mut call = Call::new(session, &mut unused);
            while !call.lock(Scope { slot: Some(slot), ..Scope::default() }) {}
            if !self.routes.view().may_drop_keys(slot) || call.conditions.contains(Conditions::FOLLOWER) {
                return true;
            } else if call.conditions.contains(Conditions::WRITES_PAUSED) {
                return false;
            }
            let keys = super::commands::keys_in_slot(&mut call, slot, DROP_STEP);
            if !keys.is_empty() && !std::mem::replace(&mut deletions.is_announced, true) {
                self.server.announce_deletions(&deletions.remaining);
            }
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

    fn change_role(&self, duty: Duty) {
        self.routes.begin_role_change(&self.server.conditions);
        self.assign(duty);
    }
}

impl Host for Steward {
    fn replication(&self) -> Status {
        // The pause is read first: the offset is final only after it.
        let paused = *self.paused.lock();
        self.server.replication.status(self.server, paused)
    }

    fn is_protected(&self) -> bool {
        self.server.admin.acl.is_protected(&self.server.live().config)
    }

    fn feeds(&self) -> Feeds {
        self.server.replication.feeds(self.server)
    }

    fn set_commit_rule(&self, rule: CommitRule) {
        self.server.replication.set_commit_rule(self.server, rule);
    }

    fn abandon_uncommitted(&self) {
        self.server.replication.abandon_uncommitted(self.server);
    }

    fn promote(&self, generation: u32) {
        self.change_role(Duty::Lead { generation });
    }

    fn follow(&self, primary: Primary) {
        self.change_role(Duty::Follow(primary));
    }

    fn route(&self, view: Arc<View>) {
        let old = self.routes.view();
        if old.primary().is_none() && view.primary().is_some() && !old.shard_slots().is_empty() {
            crate::sentinel::close_clients_of_demoted(self.server);
        }
        let old = self.routes.publish(view.clone());
        if view.takes_anything_from(&old) {
            self.assign(Duty::Review);
        }
    }

    fn trust_view_until(&self, deadline: Instant) {
        self.routes.trust_until(deadline);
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
