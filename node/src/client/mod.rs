//! A connection as other threads see it.

mod registry;
mod session;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};
use slotwise_config::{BufferLimit, BufferLimits};
use slotwise_protocol::resp::{Protocol, Reply};
use slotwise_store::{DbIndex, Millis};
use tokio::sync::oneshot;
use tracing::warn;

pub use self::registry::Clients;
pub use self::session::{Continuation, Door, Origin, Session, Suspension, Takeover};
use crate::admin::client::Profile;
use crate::blocking::Ending;
use crate::memory::budget;
use crate::pubsub::Subscriptions;
use crate::server::Server;
use crate::table::Row;

/// With more unsent output than this, a connection is closed for a message that comes while memory is critical.
const MAX_OUTPUT_WHEN_CRITICAL: usize = 64 * 1024;
const MAX_OUTPUT_WHEN_EXHAUSTED: usize = 4 << 20;

/// Which of the `client-output-buffer-limit`s applies, and the `TYPE` of `CLIENT LIST`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Normal,
    Subscriber,
    Follower,
    Primary,
}

/// The two ends of a TCP connection.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

/// What the connection last said of itself. It does so after each batch of commands.
#[derive(Debug, Default)]
pub struct Status {
    pub class: Class,
    pub door: Door,
    pub protocol: Protocol,
    pub db: DbIndex,
    pub last_command: Option<&'static Row>,
    pub last_active: Millis,
    /// In a transaction: the commands queued, and their bytes.
    pub queued: Option<(usize, usize)>,
    pub watched_keys: usize,
    pub watched_bytes: usize,
    /// Its command waits for something.
    pub suspended: bool,
    pub waits_for_memory: bool,
    /// It closes once its output is sent.
    pub closing: bool,
    pub unread_input: usize,
    pub input_capacity: usize,
    pub unsent_output: usize,
    pub output_capacity: usize,
    pub bytes_read: u64,
    pub bytes_sent: u64,
    /// Those that have ended.
    pub commands_run: u64,
    pub monitoring: bool,
    pub reads_copies: bool,
    /// Since when its output has been over the soft limit.
    over_soft_limit: Option<Millis>,
    /// The count of bytes by which it was last seen to make progress, and when that was.
    progress: (u64, Millis),
    /// Output that other threads have left for it.
    mail: Reply,
}

#[derive(Debug)]
pub struct Client {
    pub id: u64,
    /// `None` on the Unix socket, and for a session with no connection.
    pub ends: Option<Ends>,
    pub descriptor: i32,
    pub created: Millis,
    /// A key that it watches has changed.
    pub watch_broken: AtomicBool,
    pub subscriptions: Mutex<Subscriptions>,
    /// How `CLIENT UNBLOCK` ends a wait that is not for keys.
    pub unblocker: Mutex<Option<oneshot::Sender<Ending>>>,
    status: Mutex<Status>,
    profile: Mutex<Profile>,
    has_mail: AtomicBool,
    took_mail: AtomicBool,
    killed: AtomicBool,
    seems_idle: AtomicBool,
    waker: AtomicWaker,
}

impl Client {
    fn new(id: u64, ends: Option<Ends>, descriptor: i32, now: Millis) -> Self {
        Self {
            id,
            ends,
            descriptor,
            created: now,
            watch_broken: AtomicBool::new(false),
            subscriptions: Mutex::default(),
            status: Mutex::new(Status { last_active: now, progress: (0, now), ..Status::default() }),
            profile: Mutex::default(),
            unblocker: Mutex::default(),
            has_mail: AtomicBool::new(false),
            took_mail: AtomicBool::new(false),
            killed: AtomicBool::new(false),
            seems_idle: AtomicBool::new(false),
            waker: AtomicWaker::new(),
        }
    }

    /// Whether it is on loopback or the Unix socket.
    pub fn is_local(&self) -> bool {
        self.ends.is_none_or(|ends| ends.peer.ip().to_canonical().is_loopback())
    }

    #[inline]
    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        self.profile.lock()
    }

    /// Leaves output for the connection, in its protocol. It is sent between two replies.
    pub fn send(&self, server: &Server, write: impl FnOnce(&mut Reply)) {
        if self.is_killed() {
            return;
        }
        let mut status = self.status();
        let protocol = status.protocol;
        status.mail.set_protocol(protocol);
        status.mail.allow_loans(true);
        write(&mut status.mail);
        // Whoever sends cannot wait here.
        let unsent = status.output_bytes();
        let is_too_much =
            unsent > MAX_OUTPUT_WHEN_EXHAUSTED || (unsent > MAX_OUTPUT_WHEN_CRITICAL && budget::is_critical());
        if is_too_much && budget::is_exhausted() {
            self.close_for_output(server, &mut status);
        }
        self.enforce_output_limit(server, &mut status);
        self.has_mail.store(true, Ordering::Release);
        self.waker.wake();
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Acquire)
    }

    /// Moves the mail to the connection's own output.
    #[inline]
    pub fn collect_mail(&self, into: &mut Reply) {
        if self.has_mail() {
            let mut status = self.status();
            self.has_mail.store(false, Ordering::Release);
            self.took_mail.store(true, Ordering::Relaxed);
            let mail = std::mem::take(&mut status.mail);
            status.unsent_output += mail.unsent();
            into.append(mail);
        }
    }

    /// Whether mail was collected since this was last asked.
    pub fn took_mail(&self) -> bool {
        self.took_mail.swap(false, Ordering::Relaxed)
    }

    /// Ends when the connection is killed. Only its own task may wait for this.
    pub async fn killed(&self) {
        std::future::poll_fn(|context| {
            self.listen(context.waker());
            if self.is_killed() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Closes the connection without sending what is left.
    pub fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.waker.wake();
    }

    #[inline]
    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    /// Has the connection look whether it is idle. From outside, one whose command is still running, or whose request
    /// waits behind another's, looks the same.
    fn suspect_of_idling(&self) {
        self.seems_idle.store(true, Ordering::Release);
        self.waker.wake();
    }

    #[inline]
    pub fn seems_idle(&self) -> bool {
        self.seems_idle.load(Ordering::Relaxed)
    }

    /// For the connection, when it has nothing to run or to read.
    #[inline]
    pub fn has_timed_out(&self, server: &Server) -> bool {
        self.seems_idle()
            && self.seems_idle.swap(false, Ordering::Acquire)
            && self.status().has_been_idle(server.live().config.timeout, crate::clock::now())
    }

    /// Has this task woken by mail and by `kill`. Look for those afterwards.
    #[inline]
    pub fn listen(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// Kills the connection if its output has been too large, or large for too long.
    pub fn enforce_output_limit(&self, server: &Server, status: &mut Status) {
        // With no limit, as ordinary clients have, a monitor that stops reading would fill the memory.
        let class = if status.monitoring { Class::Follower } else { status.class };
        let limit = class.limit(&server.live().config.client_output_buffer_limit);
        let exceeds = |bytes| bytes > 0 && status.output_bytes() >= bytes;
        let (over_hard, over_soft) = (exceeds(limit.hard), exceeds(limit.soft));
        let now = over_soft.then(crate::clock::now);
        status.over_soft_limit = now.and(status.over_soft_limit.or(now));
        let waited = now.zip(status.over_soft_limit).map(|(now, since)| now.abs_diff(since) / 1000);
        if over_hard || waited.is_some_and(|seconds| seconds > limit.soft_seconds) {
            self.close_for_output(server, status);
        }
    }

    pub fn close_for_output(&self, server: &Server, status: &mut Status) {
        if self.cut_off(server, status) {
            warn!("Client id={} is closed for overcoming of output buffer limits", self.id);
        }
    }

    /// As `close_for_output`, without the warning: strangers must not fill the log. Says whether it was still open.
    pub fn cut_off(&self, server: &Server, status: &mut Status) -> bool {
        let was_open = !self.is_killed();
        if was_open {
            server.stats.lane().output_limit_disconnections.add(1);
            status.mail = Reply::default();
            self.kill();
        }
        was_open
    }
}

impl Status {
    fn has_been_idle(&self, seconds: u64, now: Millis) -> bool {
        let may_idle = self.class != Class::Normal || self.suspended || self.monitoring;
        !may_idle && seconds > 0 && (now - self.last_active) / 1000 >= seconds as i64
    }

    pub fn output_bytes(&self) -> usize {
        self.unsent_output + self.mail.unsent()
    }

    /// The memory of its own buffers, its transaction and its watched keys.
    pub fn own_memory(&self) -> usize {
        let queued = self.queued.map_or(0, |(_, bytes)| bytes);
        let buffers = self.input_capacity + self.output_capacity + self.mail.capacity();
        size_of::<Client>() + buffers + queued + self.watched_bytes
    }

    /// The same, and what it keeps alive: the values that it has yet to be sent, or a follower's part of the write log.
    pub fn memory(&self) -> usize {
        self.own_memory() + self.output_bytes().saturating_sub(self.output_capacity + self.mail.capacity())
    }

    /// A connection with unsent output makes progress by reading that. Any other does so by sending.
    fn note_progress(&mut self, now: Millis) {
        let count = self.bytes_sent + if self.output_bytes() > 0 { 0 } else { self.bytes_read };
        if count != self.progress.0 {
            self.progress = (count, now);
        }
    }

    /// One that has nothing under way is only idle.
    pub fn has_stalled_for(&self, time: Duration, now: Millis) -> bool {
        let is_under_way = self.output_bytes() > 0 || self.unread_input > 0 || self.queued.is_some();
        is_under_way && now.abs_diff(self.progress.1) > time.as_millis() as u64
    }
}

impl Class {
    fn limit(self, limits: &BufferLimits) -> BufferLimit {
        match self {
            Self::Normal | Self::Primary => limits.normal,
            Self::Subscriber => limits.pubsub,
            Self::Follower => limits.replica,
        }
    }
}
