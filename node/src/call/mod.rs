//! Running a session's commands: admit, lock, execute, log.

mod admission;
mod effects;
mod large_edits;
mod memory;
mod prefetch;
mod scope;
mod time;

use std::sync::Arc;

use slotwise_cluster::View;
use slotwise_commands::spec::Flags;
use slotwise_commands::{Args, Error, Expiry, Keyspace, Result, Wait};
use slotwise_protocol::resp::Reply;
use slotwise_store::{Access, DbIndex, Key, Millis};

use self::admission::Admission;
use self::effects::Effects;
pub use self::scope::Scope;
use crate::admin::client::Replies;
use crate::client::{Continuation, Door, Origin, Session, Suspension};
use crate::conditions::Conditions;
use crate::replication::Reach;
use crate::server::{Live, Server};
use crate::stats::Lane;
use crate::table::{Handler, Row};
use crate::{blocking, clock};

/// A request with what is known of it before it runs.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub args: &'a Args<'a>,
    pub row: Option<&'static Row>,
    /// Its key, if its command has exactly one.
    pub key: Option<Key<'a>>,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(server: &Server, args: &'a Args<'a>) -> Self {
        Self::of(server.table.resolve(args), args)
    }

    #[inline]
    pub fn of(row: Option<&'static Row>, args: &'a Args<'a>) -> Self {
        Self { args, row, key: row.and_then(|row| args.get(row.lone_key?)).map(|key| Key::new(key)) }
    }
}

/// A stretch of one session's commands on one thread. It holds store locks until it is dropped, so it never lives
/// across an `await`.
pub struct Call<'c> {
    pub server: &'static Server,
    pub session: &'c mut Session,
    pub reply: &'c mut Reply,
    /// A command with keys starts with their parts locked. One without starts with none, unless it is nested, and may
    /// call `span`; only where it is not nested may it focus or release.
    pub access: Access<'static>,
    pub live: Arc<Live>,
    /// As they were when the command got its locks.
    pub conditions: Conditions,
    /// It stands still during a command, a transaction or a script.
    pub now: Millis,
    /// Whether a transaction or a script is running.
    pub nested: bool,
    pub in_script: bool,
    /// In a cluster, the view by which the running script, or its transaction, was admitted.
    pub script_view: Option<Arc<View>>,
    /// Whether memory is over `maxmemory` with nothing left to evict.
    pub out_of_memory: bool,
    /// Whether its requests may be large enough to ask for memory.
    pub is_batch_large: bool,
    pub lane: &'static Lane,
    /// Keys that have changed and that clients wait for.
    pub(crate) ready: Vec<(DbIndex, Box<[u8]>)>,
    /// The keys that the effects so far are on. It is kept only under `write-ack replica`.
    pub(crate) reach: Reach,
    /// When the last command ended. One reading of the clock serves as its end and the next one's start.
    pub(crate) lap: u64,
    /// When `now` was read.
    now_read: u64,
    /// The nanoseconds that its commands have waited for locks or for eviction. The briefest waits are left out.
    waited: u64,
}

impl<'c> Call<'c> {
    #[inline]
    pub fn new(session: &'c mut Session, reply: &'c mut Reply) -> Self {
        let (server, lap) = (session.server, clock::stopwatch());
        Self {
            server,
            session,
            reply,
            access: server.store.access(),
            live: server.live(),
            conditions: server.conditions.get(),
            now: clock::now(),
            nested: false,
            in_script: false,
            script_view: None,
            out_of_memory: false,
            is_batch_large: false,
            lane: server.stats.lane(),
            ready: Vec::new(),
            reach: Reach::NoSlot,
            lap,
            now_read: lap,
            waited: 0,
        }
    }

    /// Takes a request all the way, unless it suspends the session. The locks of its keys are still held afterwards.
    #[inline]
    pub fn execute(&mut self, request: Request) {
        match self.session.replies {
            Replies::On => self.admit_and_run(request),
            _ => self.run_silently(request),
        }
        if self.session.asking {
            self.use_up_asking();
        }
    }

    #[inline]
    pub(crate) fn admit_and_run(&mut self, request: Request) {
        let row = match self.admit(request) {
            Ok(Admission::Run(row)) => row,
            Ok(Admission::Deferred) => return,
            Err(error) => return self.reject(request.row, error),
        };
        let protocol = self.reply.protocol();
        _ = self.invoke(row, request.args, request.key);
        self.finish();
        if let Handler::Server(_) = row.handler {
            if self.reply.protocol() != protocol {
                self.describe_session();
            }
            self.live = self.server.live();
            self.follow_rule_changes();
            if self.session.replies == Replies::On {
                self.session.client.collect_mail(self.reply);
            }
        }
    }

    /// Runs a command that has been admitted and has its locks, and counts it. Its error is in the reply too.
    #[inline]
    pub fn invoke(&mut self, row: &'static Row, args: &Args, key: Option<Key>) -> Result {
        let (start, reply_start) = (self.lap, self.reply.len());
        let guarded = self.guard(row, args);
        let mut outcome = match row.handler {
            _ if guarded.is_err() => guarded,
            Handler::Data(handler) => {
                let may_block = self.may_suspend();
                let (outcome, wait) = self.keyspace_knowing(key, |keyspace, reply| {
                    keyspace.may_block = may_block;
                    (keyspace.run(&row.spec, handler, args, reply), keyspace.wait.take())
                });
                if let Some(wait) = wait {
                    self.block(row, args, *wait, reply_start);
                }
                outcome
            }
            Handler::Server(handler) => handler(self, args),
        };
        if self.server.replication.gate.is_on() {
            if row.spec.flags.contains(Flags::SCRIPTED) {
                // Its commands have spoken for their keys. Its own code may be from a write too.
                self.note_reach(Reach::NoSlot);
            } else if row.shows_data {
                self.note_reach(Reach::of(row, args, key));
            }
        }
        self.reply.ask_before_growing(None);
        let for_reply = self.reply.take_lacking();
        if for_reply > 0 || (outcome.is_err() && self.session.lacking_memory > 0) {
            let Some(refusal) = self.wait_or_refuse(row, reply_start, for_reply, outcome.is_err()) else {
                return Ok(());
            };
            outcome = Err(refusal);
        }
        self.session.memory_wait.end();
        if let Err(error) = &outcome {
            self.reply.truncate(reply_start);
            self.fail(row, error);
        }
        if self.session.tracking.tracker.is_some() {
            self.track(row, args);
        }
        self.lap = clock::stopwatch();
        self.count(row, args, self.lap.saturating_sub(start));
        outcome
    }

    /// The command has used these keys, and still holds their locks.
    #[inline]
    pub(crate) fn note_reach(&mut self, reach: Reach) {
        self.reach.add(reach);
        self.session.seen = self.session.seen.max(Some(self.server.replication.gate.last_writes.seen_by(reach)));
    }

    /// Shows other threads the session as it is now, without waiting for the end of the batch.
    pub fn describe_session(&self) {
        self.session.describe(&mut self.session.client.status(), self.reply.protocol());
    }

    #[inline]
    fn count(&mut self, row: &Row, args: &Args, nanoseconds: u64) {
        let counters = &self.lane.commands[row.id];
        counters.calls.add(1);
        counters.nanoseconds.add(nanoseconds);
        self.session.commands_run += 1;
        if self.live.config.latency_tracking {
            counters.durations.record(nanoseconds);
        }
        self.observe(row, args, nanoseconds);
    }

    #[cold]
    fn block(&mut self, row: &'static Row, args: &Args, wait: Wait, reply_start: usize) {
        let on_timeout = self.reply.buffer().split_off(reply_start);
        blocking::block(self, row, args, wait, on_timeout);
        // A change of the user's rules that overlapped the command found no waiter to end.
        self.follow_rule_changes();
    }

    /// Ends a command: logs its effects, and serves the clients that waited for them.
    #[inline]
    pub fn finish(&mut self) {
        self.commit();
        let own_changes = self.session.tracking.change_count();
        if !self.ready.is_empty() {
            // A waiter's command starts now, and not when the slow script did that filled its key.
            self.keep_time();
            blocking::serve(self);
            self.start_lap();
        }
        if self.session.tracking.is_concerned() {
            self.invalidate(own_changes);
        }
        self.keep_time();
    }

    /// Moves the effects so far to the log, as one record. Their keys must still be locked.
    #[inline]
    pub fn commit(&mut self) {
        let reach = std::mem::take(&mut self.reach);
        if !self.session.record.is_empty() {
            self.session.written = self.server.log.append(&mut self.session.record);
            self.session.unsettled = true;
            let gate = &self.server.replication.gate;
            if gate.is_on() {
                gate.last_writes.note(reach, self.session.written);
            }
        }
        if !self.session.outbox.is_empty() {
            self.session.outbox.send(self.server);
        }
    }

    /// Works on the session's database. The parts that it reaches must be locked, or the access must span.
    #[inline]
    pub fn keyspace<R>(&mut self, work: impl FnOnce(&mut Keyspace, &mut Reply) -> R) -> R {
        self.keyspace_knowing(None, work)
    }

    #[inline]
    fn keyspace_knowing<R>(&mut self, hint: Option<Key>, work: impl FnOnce(&mut Keyspace, &mut Reply) -> R) -> R {
        let expiry = match self.session.origin {
            Origin::Replay => Expiry::Ignore,
            _ if self.conditions.intersects(Conditions::FOLLOWER | Conditions::WRITES_PAUSED) => Expiry::Hide,
            Origin::Client => Expiry::Drop,
        };
        let (db, touches, logs) = (self.session.db, self.session.touches, self.logs());
        let confined = self.session.login.confined;
        let events = self.live.config.notify_keyspace_events;
        let mut effects = Effects { session: self.session, ready: &mut self.ready, logs, events };
        let mut keyspace = Keyspace::new(&mut self.access, &mut effects, &self.live.settings, db, self.now, expiry);
        (keyspace.touches, keyspace.hint) = (touches, hint);
        (keyspace.may_read_any_key, keyspace.nested) = (!confined, self.nested);
        let result = work(&mut keyspace, self.reply);
        let (lane, tally) = (self.lane, keyspace.tally);
        lane.hits.add(tally.hits);
        lane.misses.add(tally.misses);
        lane.changes.add(tally.changes);
        if tally.expired_keys > 0 || tally.expired_fields > 0 {
            lane.expired_keys.add(tally.expired_keys);
            lane.expired_fields.add(tally.expired_fields);
        }
        result
    }

    /// A follower's log is its primary's stream, so nothing of its own goes in.
    #[inline]
    fn logs(&self) -> bool {
        self.server.log.is_active()
            && self.session.origin == Origin::Client
            && !self.conditions.contains(Conditions::FOLLOWER)
    }

    /// Adds an effect that is no change to a key, such as `PUBLISH`.
    pub fn propagate(&mut self, args: &Args) {
        // Whoever holds every part counts on the log standing still, to take its position or to change roles.
        if self.logs() && !self.access.holds_any() {
            self.access.focus_part(self.session.client.id as usize % self.server.store.part_count());
            self.conditions = self.server.conditions.get();
        }
        if self.logs() {
            self.session.record_effect(self.session.db, args);
        }
    }

    /// Runs the commands of a transaction or a script.
    pub fn nest<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let outer = std::mem::replace(&mut self.nested, true);
        let result = work(self);
        self.nested = outer;
        result
    }

    /// Whether the command may answer later. If not, it must answer now or refuse.
    #[inline]
    pub fn may_suspend(&self) -> bool {
        !self.nested && self.session.origin == Origin::Client
    }

    /// Answers later: with no lock held, `work` runs, and then `finish` with its result.
    pub fn later<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = T> + Send + 'static,
        finish: impl FnOnce(&mut Call, T) -> Result + Send + 'static,
    ) {
        debug_assert!(self.may_suspend());
        self.session.suspension = Some(Suspension::Working(Box::pin(async move {
            let result = work.await;
            Box::new(move |call: &mut Call| finish(call, result)) as Continuation
        })));
    }

    /// Runs the rest of a command that was suspended.
    pub fn resume(&mut self, continuation: Continuation) {
        let start = self.reply.len();
        let outcome = continuation(self);
        if let Some(row) = self.session.last_command {
            // What a gateway passes on has been through the gate of the node that ran it.
            if row.shows_data && self.session.door != Door::Gateway {
                self.note_reach(Reach::AnySlot);
            }
            if let Err(error) = outcome {
                self.reply.truncate(start);
                self.fail(row, &error);
            }
        }
        self.withhold_reply(start);
        self.log_if_slow();
        self.finish();
    }

    #[cold]
    fn fail(&mut self, row: &Row, error: &Error) {
        self.lane.commands[row.id].failed.add(1);
        self.error(error);
    }

    /// Adds an error to the reply, and counts it.
    pub fn error(&mut self, error: &Error) {
        self.server.stats.count_error(error.text());
        self.reply.error(error.text());
    }
}
