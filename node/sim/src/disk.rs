//! A machine's AOF: what has been written and synced, and what is left of it when the process or the power goes.
//!
//! nodes.conf is not on this disk. It is always synced, and always fits.

use slotwise_cluster::{AofEnd, Millis};
use slotwise_replication::{Durability, Offset, OnDisk, ReplicationId};

use crate::data::Log;

/// `appendfsync everysec`.
const SYNC_PERIOD: Millis = 1000;

/// How a file ends.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct End {
    pub offset: Offset,
    pub id: Option<ReplicationId>,
    pub marks: Option<AofEnd>,
}

#[derive(Clone, Default)]
pub struct Disk {
    /// `appendonly no`: the data ends with the process.
    pub is_absent: bool,
    /// Nothing more can be written.
    pub is_full: bool,
    /// A write has failed at some time.
    pub(crate) has_ever_failed: bool,
    is_failing: bool,
    /// The files are these prefixes of the machine's log, or of the old data while a base is being written.
    written: End,
    synced: End,
    synced_at: Millis,
    rebuilding: Option<Rebuilding>,
}

/// The files hold other data than memory does, until a new base is complete.
#[derive(Clone)]
struct Rebuilding {
    old_data: Log,
    done_at: Millis,
}

impl Disk {
    pub(crate) fn durability(&self, syncs_every_write: bool) -> Durability {
        let on_disk = OnDisk { written: self.written.offset, synced: self.synced.offset };
        Durability {
            is_on: !self.is_absent,
            syncs_every_write: syncs_every_write && !self.is_absent,
            is_failing: self.is_failing,
            on_disk: (!self.is_absent && self.rebuilding.is_none()).then_some(on_disk),
            has_stale_snapshot: false,
        }
    }

    /// Whether a restart would find the data of a log that ends here.
    pub(crate) fn holds(&self, end: Offset) -> bool {
        self.is_absent || (self.rebuilding.is_none() && self.written.offset == end)
    }

    /// A start syncs the files as it finds them. Its own marks are then as unsafe as any write, which is the worst
    /// case.
    pub(crate) fn open(&mut self, now: Millis) -> End {
        self.synced = self.written;
        self.synced_at = now;
        self.written
    }

    /// Brings the files up to a log that ends like this.
    pub(crate) fn write(&mut self, end: End) {
        if self.is_absent || self.rebuilding.is_some() {
            return;
        }
        self.is_failing = self.is_full && end.offset > self.written.offset;
        self.has_ever_failed |= self.is_failing;
        if !self.is_full {
            self.written = end;
        }
    }

    /// Does what the AOF's threads would have done by now.
    pub(crate) fn tend(&mut self, end: End, now: Millis) {
        if self.rebuilding.as_ref().is_some_and(|it| now >= it.done_at) {
            self.is_failing = self.is_full;
            if !self.is_full {
                self.rebuilding = None;
                self.synced = end;
            }
        }
        self.write(end);
        if end.marks.is_some_and(|marks| marks.syncs_every_write) || now - self.synced_at >= SYNC_PERIOD {
            self.sync(now);
        }
    }

    pub(crate) fn sync(&mut self, now: Millis) {
        if self.rebuilding.is_none() {
            self.synced = self.written;
            self.synced_at = now;
        }
    }

    /// The data in memory is about to differ from this log, which the files hold. A new base takes until `done_at`.
    pub(crate) fn rebuild(&mut self, data: &Log, done_at: Millis) {
        match &mut self.rebuilding {
            _ if self.is_absent => {}
            Some(rebuilding) => rebuilding.done_at = done_at,
            None => self.rebuilding = Some(Rebuilding { old_data: data.clone(), done_at }),
        }
    }

    /// A sync has failed, and the kernel has dropped the pages. Writes are refused until a new base is written.
    pub(crate) fn fail(&mut self, data: &Log, done_at: Millis) {
        self.rebuild(data, done_at);
        self.written = self.synced;
        self.is_failing = !self.is_absent;
        self.has_ever_failed = true;
    }

    /// An orderly stop waits for the base, and marks and syncs the end.
    pub(crate) fn close(&mut self, end: End) {
        if !self.is_full && !self.is_absent {
            self.rebuilding = None;
            self.written = End { marks: end.marks.map(|marks| AofEnd { has_stopped: true, ..marks }), ..end };
            self.synced = self.written;
        }
    }

    /// The process has ended. Turns its data into what the next one will load.
    pub(crate) fn release(&mut self, data: &mut Log) {
        if let Some(rebuilding) = self.rebuilding.take() {
            *data = rebuilding.old_data;
        }
        self.is_failing = false;
        data.0.truncate(self.written.offset.0 as usize);
    }

    /// All that was not synced is gone. No process runs.
    pub(crate) fn lose_power(&mut self, data: &mut Log) {
        self.written = self.synced;
        data.0.truncate(self.written.offset.0 as usize);
    }

    /// The files are cut off at this offset, whatever was synced. No process runs.
    pub(crate) fn truncate(&mut self, data: &mut Log, kept: Offset) {
        if kept < self.written.offset {
            data.0.truncate(kept.0 as usize);
            let marks = self.written.marks.filter(|_| kept.0 > 0).map(|marks| AofEnd { has_stopped: false, ..marks });
            self.written = End { offset: kept, id: data.0.last().map(|entry| entry.history), marks };
            self.synced = self.written;
        }
    }
}
