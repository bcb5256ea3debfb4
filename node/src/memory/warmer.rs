//! Using a huge page and freeing it, so that the next one that the kernel hands out is ready.
//!
//! A hypervisor can take 8 ms to back a fresh one. In a collapse that holds up the core, and every page fault of the
//! process. Here it is spent on a thread that gives way to any other.

use std::io;
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use super::pages::HUGE_PAGE;

/// On a core that is never idle, huge pages are not to wait for it.
const PATIENCE: Duration = Duration::from_millis(30);

pub struct Warmer {
    /// The address of a huge page's worth of memory that nothing else uses.
    scratch: usize,
    orders: Sender<()>,
    done: Receiver<()>,
    is_busy: bool,
}

impl Warmer {
    pub fn start() -> io::Result<Self> {
        let (rights, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: it asks for a new mapping, with room to align.
        let mapping = unsafe { libc::mmap(null_mut(), 2 * HUGE_PAGE, rights, kind, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let scratch = mapping.expose_provenance().next_multiple_of(HUGE_PAGE);
        let ((orders, inbox), (report, done)) = (channel(), channel());
        std::thread::Builder::new().name("pages-warmer".into()).spawn(move || {
            // SAFETY: the parameter outlives the call, which changes only how this thread is scheduled.
            unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) };
            for () in inbox {
                // SAFETY: the mapping is never removed, and nothing reads it.
                unsafe { with_exposed_provenance_mut::<u8>(scratch).write_volatile(1) };
                _ = report.send(());
            }
        })?;
        let warmer = Self { scratch, orders, done, is_busy: false };
        warmer.advise(libc::MADV_HUGEPAGE);
        Ok(warmer)
    }

    pub fn warm(&mut self) {
        if !std::mem::replace(&mut self.is_busy, true) {
            _ = self.orders.send(());
        }
        self.finish(PATIENCE);
    }

    /// Frees the page, if it has been used by then.
    pub fn finish(&mut self, patience: Duration) {
        if self.is_busy && self.done.recv_timeout(patience).is_ok() {
            self.is_busy = false;
            self.advise(libc::MADV_DONTNEED);
        }
    }

    fn advise(&self, advice: libc::c_int) {
        // SAFETY: the range is the scratch memory, whose content does not matter.
        unsafe { libc::madvise(with_exposed_provenance_mut(self.scratch), HUGE_PAGE, advice) };
    }
}
