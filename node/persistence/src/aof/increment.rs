//! One file of commands, with the bytes that have yet to reach it.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::File;

/// The most memory that an empty queue keeps.
const MAX_IDLE_QUEUE: usize = 1 << 20;

/// When clients hear that their writes succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acknowledgement {
    AfterWrite,
    AfterSync,
}

#[derive(Debug)]
pub struct Increment {
    pub(super) file: Arc<Guarded>,
    pub(super) length: u64,
    pub(super) synced_length: u64,
    /// How far clients may have been answered without a sync.
    promised_length: u64,
    pub(super) queue: Vec<u8>,
}

/// A file that stays failed after a failed sync. The kernel tells only one caller, once, that it has dropped pages.
#[derive(Debug)]
pub(super) struct Guarded {
    file: Box<dyn File>,
    failed: Mutex<bool>,
}

impl Guarded {
    pub fn sync(&self) -> io::Result<()> {
        let mut failed = self.failed.lock();
        let result = if *failed { Err(io::Error::other("an earlier sync failed")) } else { self.file.sync() };
        *failed = result.is_err();
        result
    }
}

impl Increment {
    pub(super) fn new(file: Box<dyn File>, length: u64) -> Self {
        let file = Arc::new(Guarded { file, failed: Mutex::new(false) });
        Self { file, length, synced_length: length, promised_length: length, queue: Vec::new() }
    }

    /// After a failure, the next call goes on from the very byte where this one stopped.
    pub(super) fn write_queue(&mut self, acknowledgement: Acknowledgement) -> io::Result<()> {
        while !self.queue.is_empty() {
            match self.file.file.write(&self.queue) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    self.queue.drain(..written);
                    self.length += written as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.queue.shrink_to(MAX_IDLE_QUEUE);
        if acknowledgement == Acknowledgement::AfterWrite {
            self.promised_length = self.length;
        }
        Ok(())
    }

    /// After a failed sync, the unsynced bytes may read back well now and be garbage after a reboot, in the middle of a
    /// file that a restarted node has added to. They are cut off, unless a client may have been told of them.
    pub(super) fn note_sync(&mut self, length: u64, outcome: &io::Result<()>) {
        match outcome {
            Ok(()) => self.synced_length = self.synced_length.max(length),
            Err(_) if self.promised_length > self.synced_length => {}
            Err(_) => drop(self.file.file.truncate(self.synced_length)),
        }
    }
}
