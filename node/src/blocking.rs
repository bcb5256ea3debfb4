//! Clients that wait for keys.
//!
//! Whoever changes an awaited key runs the waiters' commands for them, oldest first, before it lets go of the key. So
//! nobody overtakes a waiter, whichever thread its connection is on.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use slotwise_commands::{Args, Error, Result, Wait};
use slotwise_protocol::resp::{Protocol, Reply};
use slotwise_replication::Offset;
use slotwise_store::{DbIndex, Entry};
use tokio::sync::oneshot;

use crate::call::{Call, Scope};
use crate::client::{Continuation, Suspension};
use crate::key_index::KeyIndex;
use crate::table::{Handler, Row};
use crate::transaction::Stored;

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
    pub client: u64,
    pub request: Stored,
    pub scope: Scope,
    pub reads_copies: bool,
    pub over_tls: bool,
    db: DbIndex,
    protocol: Protocol,
    wait: Wait,
    /// Whoever takes it ends the wait. It stays locked while the command is tried, so a timeout cannot lose a reply.
    ending: Mutex<Option<oneshot::Sender<Ending>>>,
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
        self.by_client.lock().remove(&waiter.client);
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
    let request = wait.retry.take().map_or_else(|| Stored::new(row, args), |words| Stored { row, words });
    let patience = wait.deadline.map(|deadline| Duration::from_millis(deadline.saturating_sub(call.now).max(0) as u64));
    let (client, db, protocol) = (call.session.client.id, call.session.db, call.reply.protocol());
    let (scope, ending) = (Scope::of(row, args), Mutex::new(Some(sender)));
    let (reads_copies, over_tls) = (call.session.reads_copies, call.session.over_tls);
    let waiter = Arc::new(Waiter { client, request, scope, reads_copies, over_tls, db, protocol, wait, ending });
    let waiters = &call.server.waiters;
    waiter.wait.keys.iter().for_each(|key| waiters.by_key.add(db, key, waiter.clone()));
    waiters.by_client.lock().insert(client, waiter.clone());
    let presence = Presence(waiters, waiter);
    call.session.suspension = Some(Suspension::Blocked(Box::pin(async move {
        let in_time = tokio::time::timeout(patience.unwrap_or(Duration::MAX), &mut receiver).await;
        drop(presence);
        let ending = in_time.map_or_else(|_| receiver.try_recv().ok(), std::result::Result::ok);
        Box::new(move |call: &mut Call| answer(call, ending.unwrap_or(Ending::TimedOut), &on_timeout)) as Continuation
    })));
}

fn answer(call: &mut Call, ending: Ending, on_timeout: &[u8]) -> Result {
    match ending {
        Ending::Served(reply, written) => {
            call.reply.raw(reply.as_bytes());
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
pub fn serve(call: &mut Call) {
    let waiters = &call.server.waiters;
    while !call.ready.is_empty() {
        for (db, key) in std::mem::take(&mut call.ready) {
            let queue = waiters.by_key.with(db, &key, |queue| queue.cloned().collect::<Vec<_>>());
            for waiter in queue.unwrap_or_default() {
                if waiter.scope.lone_slot().is_none_or(|slot| !call.access.reaches(slot)) {
                    call.access.span();
                }
                waiters.try_end(&waiter, || attempt(call, &waiter, &key));
            }
        }
    }
}

/// Runs the waiter's command again if the key now matters to it. Returns `None` if it has to wait on.
fn attempt(call: &mut Call, waiter: &Waiter, key: &[u8]) -> Option<Ending> {
    let Handler::Data(handler) = waiter.request.row.handler else { return None };
    let mut reply = Reply::new(waiter.protocol);
    let outcome = call.keyspace(|keyspace, _| {
        (keyspace.db, keyspace.may_block) = (waiter.db, true);
        let matters = waiter.wait.needs_key || keyspace.glance(key).map(Entry::kind) == Some(waiter.wait.kind);
        let outcome =
            matters.then(|| keyspace.run(&waiter.request.row.spec, handler, &waiter.request.args(), &mut reply));
        outcome.filter(|_| keyspace.wait.is_none())
    });
    let writes = !call.session.record.is_empty();
    call.commit();
    Some(match outcome? {
        Ok(()) => Ending::Served(reply, writes.then_some(call.session.written)),
        Err(error) => Ending::Failed(error),
    })
}
