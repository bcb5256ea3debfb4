//! The life of a client's connection: read, run a batch, pass the gate, write.

use std::future::poll_fn;
use std::io;
use std::mem::take;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use slotwise_commands::spec::Flags;
use slotwise_protocol::resp::{Limits, Reply};
use smallvec::SmallVec;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::Sleep;
use tracing::{debug, warn};

use super::hangup::HangupWatch;
use super::input::MAX_BATCH;
use super::login_timer::LoginTimer;
use super::{Input, Stream, Written, poll_send};
use crate::call::{Call, Request};
use crate::client::{Class, Continuation, Door, Session, Suspension};
use crate::memory::budget::{self, Wait};
use crate::replication::WHOLE_LOG;
use crate::{clock, gateway, sentinel};

/// Output is sent once there is this much, though more requests wait.
const OUTPUT_STEP: usize = 64 * 1024;
/// An idle connection keeps no larger buffer.
const IDLE_CAPACITY: usize = 1024;
/// After this many batches in a row, the thread's other connections get a turn.
const BATCHES_A_TURN: usize = 16;
/// The most output that a stranger may leave unread, beyond what its socket holds.
const MAX_STRANGERS_OUTPUT: usize = 1024;

struct Connection {
    session: Session,
    stream: Stream,
    input: Input,
    output: Reply,
    /// The size of the output buffer that was given back, which is what the next one gets.
    former_output: usize,
    /// Memory is tight, so its requests wait until it has read its replies.
    is_held_back: bool,
    /// It is there while there is no memory to read into.
    input_wait: Option<(Wait, Pin<Box<Sleep>>)>,
    /// The client has finished sending.
    hung_up: bool,
    /// It is there while a command is paused.
    hangup_watch: Option<Box<HangupWatch>>,
    /// It has never logged in.
    is_stranger: bool,
    login_timer: Option<LoginTimer>,
}

enum Event {
    /// There is something to run or to send.
    Work,
    Resumed(Continuation),
    /// All is sent and nothing more will run here.
    Done,
}

pub async fn serve(session: Session, stream: Stream) {
    let id = session.client.id;
    let mut connection = Connection {
        is_stranger: !session.authenticated,
        login_timer: (!session.authenticated).then(LoginTimer::start),
        session,
        stream,
        input: Input::default(),
        output: Reply::default(),
        former_output: 0,
        is_held_back: false,
        input_wait: None,
        hung_up: false,
        hangup_watch: None,
    };
    match (connection.run().await, connection.session.suspension.take()) {
        (Ok(()), Some(Suspension::Leaving(takeover))) => {
            takeover(connection.session, connection.stream, connection.input.into_unread()).await;
        }
        (Ok(()), _) => {}
        (Err(error), _) => debug!("Client id={id} is gone: {error}"),
    }
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        let gate = &self.session.server.replication.gate;
        let (mut continuation, mut rollbacks) = (None, gate.rollbacks());
        loop {
            let earlier_output = self.output.len();
            // A command that has waited may have been served long before its reply is collected.
            if continuation.is_none() && self.session.suspension.is_none() {
                rollbacks = gate.rollbacks();
            }
            let has_more = self.work(continuation.take());
            let wrote = take(&mut self.session.unsettled);
            let seen = take(&mut self.session.seen).max(wrote.then_some(self.session.written));
            let server = self.session.server;
            let seen = gate.is_on().then(|| if self.session.client.took_mail() { Some(WHOLE_LOG) } else { seen });
            let outcome = if let Some(seen) = seen.flatten() {
                // Messages may tell of the writes, so other nodes get them no sooner than this client its replies,
                // and not at all if those are taken back or the connection is closed.
                let outcome = Box::pin(server.committed(&self.session.client, seen, rollbacks)).await?;
                match outcome {
                    Ok(()) => self.session.outbox.relay(server),
                    Err(_) => self.session.outbox.discard(),
                }
                outcome
            } else {
                self.session.outbox.relay(server);
                if wrote { server.settled(self.session.written).await } else { Ok(()) }
            };
            if let Err(error) = outcome {
                crate::persistence::retract(&mut self.output, earlier_output, &error);
            }
            match poll_fn(|context| self.poll_event(context, has_more)).await? {
                Event::Work if has_more => tokio::task::yield_now().await,
                Event::Work => {}
                Event::Resumed(rest) => continuation = Some(rest),
                Event::Done => return Ok(()),
            }
        }
    }

    /// Runs requests for one turn, and says whether it stopped only because the turn was over.
    fn work(&mut self, continuation: Option<Continuation>) -> bool {
        let step = if self.is_stranger { MAX_STRANGERS_OUTPUT } else { OUTPUT_STEP };
        let is_active = self.input.unread() > 0 || continuation.is_some();
        let full = self.output.unsent() + step;
        if is_active && self.output.is_empty() {
            self.output.buffer().reserve(take(&mut self.former_output));
        }
        self.is_held_back = self.must_read_first();
        if self.is_stranger && self.output.unsent() > MAX_STRANGERS_OUTPUT {
            debug!("Closing client id={} that has not logged in and reads no replies", self.session.client.id);
            self.session.client.cut_off(self.session.server, &mut self.session.client.status());
        }
        let mut call = Call::new(&mut self.session, &mut self.output);
        let hard_limit = call.live.config.client_output_buffer_limit.normal.hard;
        let is_limited = hard_limit > 0 && call.session.class == Class::Normal;
        call.reply.set_ceiling(is_limited.then_some(hard_limit));
        call.reply.allow_loans(!is_limited);
        continuation.into_iter().for_each(|rest| call.resume(rest));
        call.session.client.collect_mail(call.reply);
        let mut batches = 0;
        let has_more = loop {
            if self.is_held_back {
                break false;
            } else if batches == BATCHES_A_TURN || call.reply.unsent() >= full {
                break true;
            } else if !may_go_on(&call) || !run_batch(&mut call, &mut self.input, full) {
                break false;
            }
            batches += 1;
        };
        call.access.release();
        call.session.client.collect_mail(call.reply);

        let (session, mut status) = (&*call.session, call.session.client.status());
        session.describe(&mut status, call.reply.protocol());
        (status.unread_input, status.input_capacity) = (self.input.unread(), self.input.capacity());
        status.unsent_output = call.reply.unsent();
        if is_active {
            status.last_active = call.now;
        }
        if call.reply.has_overflowed() {
            session.client.close_for_output(call.server, &mut status);
        } else if status.unsent_output >= OUTPUT_STEP {
            session.client.enforce_output_limit(call.server, &mut status);
        }
        self.is_stranger &= !session.authenticated;
        if self.input.weight() > call.live.config.client_query_buffer_limit {
            warn!("Closing client id={} that reached max query buffer length", session.client.id);
            call.lane.query_limit_disconnections.add(1);
            session.client.kill();
        }
        has_more
    }

    /// Redis runs every request, however many replies lie unread. So does this, for as long as memory allows.
    #[inline]
    fn must_read_first(&self) -> bool {
        self.output.unsent() >= OUTPUT_STEP && budget::is_tight(self.session.server)
    }

    /// Sends what it can, and waits for whatever comes first. It reads on while output is stuck, since some clients
    /// send a whole pipeline before they read.
    fn poll_event(&mut self, context: &mut Context, has_more: bool) -> Poll<io::Result<Event>> {
        self.session.client.listen(context.waker());
        if self.session.client.is_killed() {
            return Poll::Ready(Err(io::Error::other("closed by the server")));
        }
        let is_flushed = self.poll_flush(context)?.is_ready();
        if has_more || (self.is_held_back && self.output.unsent() < OUTPUT_STEP) {
            return Poll::Ready(Ok(Event::Work));
        }
        // This comes before the pause's end is looked for, since both may have happened since the last look.
        if matches!(self.session.suspension, Some(Suspension::Paused(_))) {
            let watch = self.hangup_watch.get_or_insert_with(HangupWatch::start);
            if self.hung_up || watch.check(context, self.session.client.descriptor) {
                return Poll::Ready(Ok(Event::Done));
            }
        }
        // The reply to a blocked command goes before the mail that serving it has caused.
        let has_mail = self.session.client.has_mail();
        // A gateway's round that has yet to fetch some replies waits like a request that has yet to run.
        let is_round_held = self.session.gateway.as_ref().is_some_and(|it| it.has_deferred()) && self.must_read_first();
        let resumed = match &mut self.session.suspension {
            Some(_) if is_round_held => Poll::Pending,
            Some(Suspension::Postponed(until) | Suspension::Paused(until)) => {
                until.as_mut().poll(context).map(|()| Event::Work)
            }
            Some(Suspension::Blocked(rest) | Suspension::Working(rest)) => {
                rest.as_mut().poll(context).map(Event::Resumed)
            }
            Some(Suspension::Leaving(_)) | None => Poll::Pending,
        };
        if resumed.is_ready() {
            self.session.suspension = None;
            self.hangup_watch = None;
            return resumed.map(Ok);
        } else if has_mail {
            return Poll::Ready(Ok(Event::Work));
        }
        let is_ending = match self.session.suspension {
            None => self.session.closing || self.hung_up,
            Some(Suspension::Leaving(_)) => true,
            Some(Suspension::Blocked(_)) if self.hung_up => return Poll::Ready(Ok(Event::Done)),
            Some(_) => false,
        };
        let event = match (is_ending, is_flushed) {
            (true, true) => Poll::Ready(Ok(Event::Done)),
            (false, _) if self.wants_input() => self.poll_read(context).map_ok(|()| Event::Work),
            _ => Poll::Pending,
        };
        if self.login_timer.is_some() && self.is_late_to_log_in(context) {
            return Poll::Ready(Err(io::Error::other("it has not logged in in time")));
        }
        if event.is_pending() && self.session.client.has_timed_out(self.session.server) {
            return Poll::Ready(Err(io::Error::other("idle for longer than the setting timeout")));
        }
        event
    }

    /// An `AUTH` that a pause holds up is not late, and the password may have been removed meanwhile.
    fn is_late_to_log_in(&mut self, context: &mut Context) -> bool {
        if !self.is_stranger || self.session.is_logged_in() {
            self.login_timer = None;
        }
        let is_waiting = self.session.suspension.is_some();
        !is_waiting && self.login_timer.as_mut().is_some_and(|timer| timer.has_expired(context))
    }

    /// Requests that cannot run yet stay in the socket, which slows the sender. Only a client with a blocking command
    /// is read to the end, since that is the sure way to learn that it has gone.
    fn wants_input(&mut self) -> bool {
        let unread = self.input.unread();
        match &self.session.suspension {
            _ if self.hung_up => false,
            Some(Suspension::Postponed(_) | Suspension::Working(_)) => unread == 0,
            Some(Suspension::Paused(_)) if self.is_stranger => false,
            Some(Suspension::Paused(_)) => {
                let blocks = self.session.last_command.is_some_and(|row| row.spec.flags.contains(Flags::BLOCKING));
                let limit = self.session.server.live().config.client_query_buffer_limit;
                blocks || self.hangup_watch.as_mut().is_some_and(|watch| watch.may_read(unread, limit))
            }
            Some(Suspension::Blocked(_) | Suspension::Leaving(_)) | None => true,
        }
    }

    fn poll_read(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        std::task::ready!(self.poll_memory_for_input(context))?;
        let room = if self.is_stranger { self.input.little_room() } else { self.input.room() };
        let Poll::Ready(count) = pin!(self.stream.read_buf(room)).poll(context)? else {
            self.release_idle_buffers();
            return Poll::Pending;
        };
        let lane = self.session.server.stats.lane();
        lane.reads.add(1);
        lane.input_bytes.add(count as u64);
        self.session.bytes_read += count as u64;
        self.hung_up = count == 0;
        Poll::Ready(Ok(()))
    }

    /// While there is no memory for more input, that stays in the socket.
    #[inline]
    fn poll_memory_for_input(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while let Err(lacking) = self.input.ask_for_room() {
            let (wait, retry) =
                self.input_wait.get_or_insert_with(|| (Wait::default(), Box::pin(tokio::time::sleep(budget::RETRY))));
            let server = self.session.server;
            let may_fit = (self.input.weight() + lacking) as u64 <= budget::most_for_one(server);
            if may_fit && wait.goes_on(server, lacking) {
                self.session.client.status().waits_for_memory = true;
                std::task::ready!(retry.as_mut().poll(context));
                retry.set(tokio::time::sleep(budget::RETRY));
            } else if !self.is_held_back && self.session.suspension.is_none() && self.input.refuse_request(lacking) {
                break;
            } else {
                warn!("Closing client id={}: its waiting requests do not fit the memory limit", self.session.client.id);
                server.stats.lane().evicted_clients.add(1);
                return Poll::Ready(Err(io::ErrorKind::OutOfMemory.into()));
            }
        }
        self.input_wait = None;
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn release_idle_buffers(&mut self) {
        let before = self.input.capacity() + self.output.capacity();
        self.input.release_idle();
        self.session.record.release_above(IDLE_CAPACITY);
        if self.output.capacity() > IDLE_CAPACITY && self.output.unsent() == 0 {
            self.output.discard();
        }
        if before > 2 * IDLE_CAPACITY {
            let mut status = self.session.client.status();
            (status.input_capacity, status.output_capacity) = (self.input.capacity(), self.output.capacity());
        }
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        // TLS may still hold the end of what was written.
        if self.output.unsent() == 0 {
            return Pin::new(&mut self.stream).poll_flush(context);
        }
        self.former_output = self.output.len().min(2 * OUTPUT_STEP);
        let Written { writes, bytes } = poll_send(&mut self.stream, &mut self.output, context)?;
        let lane = self.session.server.stats.lane();
        lane.writes.add(writes);
        lane.output_bytes.add(bytes);
        let (unsent, mut status) = (self.output.unsent(), self.session.client.status());
        (status.unsent_output, status.output_capacity) = (unsent, self.output.capacity());
        status.bytes_sent += bytes;
        // A client is not idle that is slowly reading a long reply, or has had to wait long for this one.
        if bytes > 0 && (unsent > 0 || self.session.client.seems_idle()) {
            status.last_active = clock::now();
        }
        if unsent == 0 { Pin::new(&mut self.stream).poll_flush(context) } else { Poll::Pending }
    }
}

#[inline]
fn may_go_on(call: &Call) -> bool {
    call.session.suspension.is_none() && !call.session.closing && !call.session.client.is_killed()
}

/// Runs the next requests, until output reaches `full`. Says whether there were any.
#[inline]
fn run_batch(call: &mut Call, input: &mut Input, full: usize) -> bool {
    let parsed = match call.session.authenticated {
        true => input.parse(Limits::Bulk(call.live.config.proto_max_bulk_len), MAX_BATCH),
        false => input.parse(Limits::Unauthenticated, 1),
    };
    if let Err(error) = &parsed {
        debug!("Client id={}: {error}", call.session.client.id);
        call.error(&format!("ERR {error}").into());
        call.session.closing = true;
    }
    if parsed != Ok(true) {
        return false;
    }
    if let Some(needed) = input.refused() {
        input.consume(|_| 1);
        call.refuse_request(needed);
        return true;
    }
    let door = call.session.door;
    if door == Door::Gateway && gateway::forward(call, input) {
        return true;
    }
    call.is_batch_large = input.is_batch_large();
    call.session.share_arguments(input.large_arguments());
    let most = if door == Door::Gateway { 1 } else { MAX_BATCH };
    input.consume(|waiting| {
        let requests: SmallVec<[Request; MAX_BATCH]> =
            waiting.take(most).map(|(args, _)| Request::new(call.server, args)).collect();
        call.prefetch(&requests);
        for (index, request) in requests.iter().enumerate() {
            if request.row.is_none() && is_http(request.args) {
                warn!("Possible SECURITY ATTACK detected: a client sent an HTTP request. The connection is closed.");
                call.session.client.kill();
            } else if !request.args.is_empty() {
                match door {
                    Door::Main | Door::Relay => call.execute(*request),
                    Door::Gateway => gateway::execute(call, *request),
                    Door::Sentinel => sentinel::execute(call, *request),
                }
            }
            if !may_go_on(call) || call.reply.unsent() >= full {
                let runs_again = call.session.suspension.as_ref().is_some_and(Suspension::is_before_command);
                return index + usize::from(!runs_again);
            }
        }
        requests.len()
    });
    call.session.shared_arguments.clear();
    true
}

/// A web page can make a browser post to us, and the body would then be read as inline commands.
fn is_http(args: &[&[u8]]) -> bool {
    args.first().is_some_and(|word| word.eq_ignore_ascii_case(b"post") || word.eq_ignore_ascii_case(b"host:"))
}
