//! Noticing that a client has gone while its command is paused.
//!
//! A client that gives up during a write pause closes its connection, and often sends the command again on a new one.
//! If the first copy ran when the pause ends, a `BLPOP` would take a job that nobody receives, and a `SET` could
//! overwrite a later one. So the command is dropped, with all that is pipelined behind it, as in Redis.
//!
//! The end of the connection comes after that pipeline. Redis reads it all, which can take a gigabyte for each client.
//! Here it stays in the socket, and the kernel is asked whether the end has arrived. It cannot arrive while the socket
//! is full, so during a long pause a few connections at a time read as much as a client's kernel can have buffered.

use std::os::fd::RawFd;
use std::task::Context;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, Interval, MissedTickBehavior};

/// How often the kernel is asked. A pause that outlasts the first period counts as long.
const CHECK_PERIOD: Duration = Duration::from_millis(100);
/// Every paused connection reads until it has this much input that has not run.
const SHORT_READ_AHEAD: usize = 16 << 10;
/// The largest send buffer that Linux gives a socket by default.
const LONG_READ_AHEAD: usize = 4 << 20;

/// The right to read up to `LONG_READ_AHEAD`.
static LONG_READERS: Semaphore = Semaphore::const_new(4);

/// Whether the peer has closed or reset the connection, even behind input that is not read yet. A peer that has closed
/// only its sending side looks the same. A negative descriptor, of a client with no socket, never has.
#[allow(unsafe_code)]
pub fn has_hung_up(descriptor: RawFd) -> bool {
    let mut request = libc::pollfd { fd: descriptor, events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: the pointer is to one `pollfd` that outlives the call, and the kernel checks the descriptor.
    let ready = unsafe { libc::poll(&raw mut request, 1, 0) };
    ready > 0 && request.revents & (libc::POLLRDHUP | libc::POLLHUP | libc::POLLERR) != 0
}

/// What a connection keeps while its command is paused.
pub struct HangupWatch {
    checks: Interval,
    is_long: bool,
    permit: Option<SemaphorePermit<'static>>,
}

impl HangupWatch {
    pub fn start() -> Box<Self> {
        let mut checks = tokio::time::interval_at(Instant::now() + CHECK_PERIOD, CHECK_PERIOD);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Box::new(Self { checks, is_long: false, permit: None })
    }

    /// Says whether the client has hung up, and has the task woken for the next check.
    pub fn check(&mut self, context: &mut Context, descriptor: RawFd) -> bool {
        while self.checks.poll_tick(context).is_ready() {
            self.is_long = true;
        }
        has_hung_up(descriptor)
    }

    /// Whether to read on, with `unread` bytes of input waiting. It stays well below `client-query-buffer-limit`, at
    /// which the connection would be closed.
    pub fn may_read(&mut self, unread: usize, query_buffer_limit: usize) -> bool {
        if unread < SHORT_READ_AHEAD {
            return true;
        }
        if self.is_long && self.permit.is_none() {
            self.permit = LONG_READERS.try_acquire().ok();
        }
        self.permit.is_some() && unread < LONG_READ_AHEAD.min(query_buffer_limit / 4)
    }
}
