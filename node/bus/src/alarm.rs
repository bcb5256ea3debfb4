//! The timer of the protocol's ticks. The runtime's own wakes the thread twice for each, which is a third of what an idle
//! node costs.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;

pub struct Alarm {
    timer: AsyncFd<OwnedFd>,
    set_for: Option<Instant>,
}

impl Alarm {
    #[allow(unsafe_code)]
    pub fn new() -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        // SAFETY: an owned descriptor stays open, and the same, for as long as its owner lives.
        let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?;
        Ok(Self { timer, set_for: None })
    }

    /// It may be cancelled, and called again with the same time at no cost.
    pub async fn wait_until(&mut self, time: Instant) {
        while let Some(left) = time.checked_duration_since(Instant::now()).filter(|left| *left > Duration::ZERO) {
            if self.set_for.replace(time) != Some(time) {
                let it_value = Timespec::try_from(left).expect("a tick is near");
                let once = Itimerspec { it_interval: Timespec::default(), it_value };
                timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once).expect("the time is valid");
            }
            // Each expiry is an event of its own, so there is nothing to read.
            self.timer.readable().await.expect("the runtime outlives its driver").clear_ready();
            self.set_for = None;
        }
    }
}
