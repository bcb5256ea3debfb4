//! Frees large things on a thread of its own, so that no client waits for it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};

use crate::entry::Entry;

/// Values below this size are freed on the spot.
const LARGE: usize = 64 * 1024;
/// With this many things waiting, the caller frees its own.
const MAX_WAITING: usize = 4096;

static PENDING: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);

struct Garbage {
    thing: Option<Box<dyn Send>>,
    keys: usize,
}

impl Drop for Garbage {
    fn drop(&mut self) {
        self.thing = None;
        FREED.fetch_add(self.keys, Relaxed);
        PENDING.fetch_sub(self.keys, Relaxed);
    }
}

static QUEUE: LazyLock<SyncSender<Garbage>> = LazyLock::new(|| {
    let (sender, receiver) = sync_channel(MAX_WAITING);
    // Without the thread every send fails, and so frees on the spot.
    drop(std::thread::Builder::new().name("reaper".into()).spawn(|| receiver.into_iter().for_each(drop)));
    sender
});

/// Frees an entry: at once if it is small, otherwise in the background.
#[inline]
pub fn free(entry: Entry) {
    if entry.shared().is_some_and(|value| value.memory() >= LARGE && value.kind() != crate::Kind::String) {
        free_later(entry, 1);
    }
}

/// Frees anything in the background. It counts as this many keys.
pub fn free_later(thing: impl Send + 'static, keys: usize) {
    PENDING.fetch_add(keys, Relaxed);
    drop(QUEUE.try_send(Garbage { thing: Some(Box::new(thing)), keys }));
}

/// How many keys wait to be freed.
pub fn pending() -> usize {
    PENDING.load(Relaxed)
}

/// How many keys have been freed in the background.
pub fn freed() -> usize {
    FREED.load(Relaxed)
}
