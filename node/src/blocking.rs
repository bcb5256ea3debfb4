//! Clients that wait for keys.
//!
//! Whoever changes an awaited key runs the waiters' commands for them, oldest first, before it lets go of the key. So
//! nobody overtakes a waiter, whichever thread its connection is on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Result, Wait};
use slotwise_protocol::resp::{Protocol, Reply};
use slotwise_replication::Offset;
use slotwise_store::{DbIndex, Entry};
use tokio::sync::oneshot;

use crate::call::{Call, Scope};
use crate::client::{Client, Continuation, Origin, Session, Suspension};
use crate::conditions::Conditions;
use crate::key_index::KeyIndex;
use crate::memory::budget;
use crate::server::Server;
use crate::table::{Handler, Row};
use crate::transaction::Stored;
use crate::{cluster, net};

/// A reply of this size is built even while memory is exhausted.
const SMALL_REPLY: usize = 4096;

/// How often the waiters of a key are tried again while a slot move keeps them from being served.
const RETRY_PERIOD: Duration = Duration::from_millis(10);

/// How a wait ends.
#[derive(Debug)]
pub enum Ending {
    /// The reply, and where the command's effects end in the log.
    Served(Reply, Option<Offset>),
    Failed(Error),
    TimedOut,
}

#[derive(Debug)]
pub struct Waiter {
    client: Arc<Client>,
    pub request: Stored,
    pub scope: Scope,
    pub reads_copies: bool,
    pub over_tls: bool,
    db: DbIndex,
    protocol: Protocol,
    wait: Wait,
    times_out_at: Option<Instant>,
    /// Whoever takes it ends the wait. It stays locked while the command is tried, so a timeout cannot lose a reply.
    ending: Mutex<Option<oneshot::Sender<Ending>>>,
}

impl Waiter {
    fn writes(&self) -> bool {
        self.request.row.spec.flags.contains(Flags::WRITE)
    }

    /// Whether its client is killed or has hung up. The connection's own task ends the wait then, but that task may
    /// not have run yet: its thread may be the one that runs the script which is about to serve it.
    ///
    /// The caller holds `ending`, which keeps the socket open.
    fn is_abandoned(&self) -> bool {
        if self.writes() && net::has_hung_up(self.client.descriptor) {
            self.client.kill();
        }
        self.client.is_killed()
    }
}

#[derive(Debug, Default)]
pub struct Waiters {
    by_key: KeyIndex<Arc<Waiter>>,
    by_client: Mutex<HashMap<u64, Arc<Waiter>>>,
}

impl Waiters {
    #[inline]
    pub fn awaits(&self, db: DbIndex, key: &[u8]) -> bool {
        self.by_key.with(db, key, |waiters| waiters.next().is_some()) == Some(true)
    }

    pub fn keys(&self) -> Vec<(DbIndex, Box<[u8]>)> {
        self.by_key.keys()
    }

    pub fn key_count(&self) -> usize {
        self.by_key.key_count()
    }

    /// How many keys have a waiter who must hear if they go.
    pub fn needed_key_count(&self) -> usize {
        let waiters = self.by_client.lock();
        let needy = waiters.values().filter(|waiter| waiter.wait.needs_key);
        needy.flat_map(|waiter| waiter.wait.keys.iter().map(|key| (waiter.db, key))).collect::<HashSet<_>>().len()
    }

    pub fn count(&self) -> usize {
        self.by_client.lock().len()
    }

    pub fn of_client(&self, id: u64) -> Option<Arc<Waiter>> {
        self.by_client.lock().get(&id).cloned()
    }

    /// Ends each wait for which `refusal` has an error, as when its slot has moved.
    pub fn interrupt(&self, refusal: impl Fn(&Waiter) -> Option<Error>) {
        let all: Vec<_> = self.by_client.lock().values().cloned().collect();
        for waiter in all {
            refusal(&waiter).map(|error| self.end(&waiter, Ending::Failed(error)));
        }
    }

    /// Says whether the wait had not ended already.
    pub fn end(&self, waiter: &Waiter, ending: Ending) -> bool {
        self.try_end(waiter, || Some(ending))
    }

    fn try_end(&self, waiter: &Waiter, attempt: impl FnOnce() -> Option<Ending>) -> bool {
        let mut open = waiter.ending.lock();
        let Some((ending, sender)) = open.as_ref().and_then(|_| attempt()).and_then(|end| Some((end, open.take()?)))
        else {
            return false;
        };
        self.by_client.lock().remove(&waiter.client.id);
        waiter.wait.keys.iter().for_each(|key| self.by_key.remove(key, |other| std::ptr::eq(&**other, waiter)));
        _ = sender.send(ending);
        true
    }
}

/// Ends the wait when the connection goes.
struct Presence(&'static Waiters, Arc<Waiter>);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.end(&self.1, Ending::TimedOut);
    }
}

/// Suspends the session. The keys are still locked from the command's first try, so no change can slip in between.
pub fn block(call: &mut Call, row: &'static Row, args: &Args, mut wait: Wait, on_timeout: Vec<u8>) {
    let (sender, mut receiver) = oneshot::channel();
    let request = wait.retry.take().map_or_else(|| Stored::new(row, args), |words| Stored::new(row, &words));
    let patience = wait.deadline.map(|deadline| Duration::from_millis(deadline.saturating_sub(call.now).max(0) as u64));
    // The time runs from now, though the connection may first wait for the replies before this one to be committed.
    let times_out_at = patience.and_then(|patience| Instant::now().checked_add(patience));
    let waiter = Arc::new(Waiter {
        client: call.session.client.clone(),
        request,
        scope: Scope::of(row, args),
        reads_copies: call.session.reads_copies,
        over_tls: call.session.over_tls,
        db: call.session.db,
        protocol: call.reply.protocol(),
        wait,
        times_out_at,
        ending: Mutex::new(Some(sender)),
    });
    let waiters = &call.server.waiters;
    waiter.wait.keys.iter().for_each(|key| waiters.by_key.add(waiter.db, key, waiter.clone()));
    waiters.by_client.lock().insert(waiter.client.id, waiter.clone());
    let presence = Presence(waiters, waiter);
    call.session.suspension = Some(Suspension::Blocked(Box::pin(async move {
        let in_time = match times_out_at {
            Some(time) => tokio::time::timeout_at(time.into(), &mut receiver).await,
            None => Ok((&mut receiver).await),
        };
        drop(presence);
        let ending = in_time.map_or_else(|_| receiver.try_recv().ok(), std::result::Result::ok);
        Box::new(move |call: &mut Call| answer(call, ending.unwrap_or(Ending::TimedOut), &on_timeout)) as Continuation
    })));
}

fn answer(call: &mut Call, ending: Ending, on_timeout: &[u8]) -> Result {
    match ending {
        Ending::Served(reply, written) => {
            call.reply.append(reply);
            if let Some(written) = written {
                (call.session.written, call.session.unsettled) = (written, true);
            }
        }
        Ending::Failed(error) => return Err(error),
        Ending::TimedOut => call.reply.raw(on_timeout),
    }
    Ok(())
}

/// Serves those who wait for the keys that have changed. Serving one may make more keys ready.
///
/// A waiter for keys of several slots needs the spanning lock, and the call may have to let go of its part to get
/// that. A pause or a slot move can begin in that gap, and see that no command is running. A pop after that would be
/// missing from the follower or the target that takes over. So from then on each waiter is admitted afresh.
pub fn serve(call: &mut Call) {
    let waiters = &call.server.waiters;
    let mut has_new_locks = false;
    while !call.ready.is_empty() {
        for (db, key) in std::mem::take(&mut call.ready) {
            let queue = waiters.by_key.with(db, &key, |queue| queue.cloned().collect::<Vec<_>>());
            for waiter in queue.unwrap_or_default() {
                if waiter.scope.lone_slot().is_none_or(|slot| !call.access.reaches(slot)) {
                    call.access.span();
                    call.conditions = call.server.conditions.get();
                    has_new_locks = true;
                }
                call.access.reach_all(waiter.scope.parts);
                call.catch_up();
                let admission = if has_new_locks { admit(call, &waiter) } else { Ok(true) };
                match admission {
                    Ok(true) => _ = waiters.try_end(&waiter, || attempt(call, &waiter, &key)),
                    Ok(false) => {
                        serve_later(call.server, db, key.clone());
                        break;
                    }
                    Err(refusal) => _ = waiters.end(&waiter, Ending::Failed(refusal)),
                }
            }
        }
    }
}

/// Says whether the waiter's command may run now.
fn admit(call: &Call, waiter: &Waiter) -> Result<bool> {
    let is_paused = waiter.writes() && call.conditions.contains(Conditions::WRITES_PAUSED);
    Ok(cluster::route_waiter(call.server, waiter, &call.live.config)? && !is_paused)
}

/// Serves the key's waiters once writes are no longer paused.
fn serve_later(server: &'static Server, db: DbIndex, key: Box<[u8]>) {
    server.control.spawn(async move {
        tokio::time::sleep(RETRY_PERIOD).await;
        server.conditions.cleared(Conditions::WRITES_PAUSED).await;
        tokio::task::spawn_blocking(move || {
            let mut session = Session::internal(server, Origin::Client);
            let mut unused = Reply::default();
            let mut call = Call::new(&mut session, &mut unused);
            call.ready.push((db, key));
            call.finish();
            drop(call);
            server.log_grew();
        });
    });
}

/// Runs the waiter's command again if the key now matters to it. Returns `None` if it has to wait on.
fn attempt(call: &mut Call, waiter: &Waiter, key: &[u8]) -> Option<Ending> {
    let Handler::Data(handler) = waiter.request.row.handler else { return None };
    let mut reply = Reply::new(waiter.protocol);
    reply.ask_before_growing(Some(if waiter.writes() { budget::may_force } else { budget::has_room }));
    let mut is_late = false;
    let outcome = call.keyspace(|keyspace, _| {
        (keyspace.db, keyspace.may_block) = (waiter.db, true);
        let matters = waiter.wait.needs_key || keyspace.glance(key).map(Entry::kind) == Some(waiter.wait.kind);
        if !matters || waiter.is_abandoned() {
            return None;
        }
        // Its timer cannot fire while its thread runs a script, or waits for a lock.
        is_late = waiter.times_out_at.is_some_and(|time| time <= Instant::now());
        if is_late {
            return None;
        }
        let outcome = keyspace.run(&waiter.request.row.spec, handler, &waiter.request.args(), &mut reply);
        keyspace.wait.is_none().then_some(outcome)
    });
    let writes = !call.session.record.is_empty();
    call.commit();
    if is_late {
        return Some(Ending::TimedOut);
    }
    // One write can serve thousands of readers of a stream, each of whose replies is too small to have asked.
    let is_unaffordable = !waiter.writes() && reply.len() > SMALL_REPLY && budget::is_exhausted();
    Some(match outcome? {
        Ok(()) if reply.is_lacking() || is_unaffordable => {
            let needed = reply.len() + reply.take_lacking();
            Ending::Failed(budget::refusal(call.server, "the reply", needed).into())
        }
        Ok(()) => Ending::Served(reply, writes.then_some(call.session.written)),
        Err(error) => Ending::Failed(error),
    })
}
