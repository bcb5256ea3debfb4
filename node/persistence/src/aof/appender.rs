//! The end of the AOF: which bytes of the replication stream are queued, written and synced.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, LazyLock};

use memchr::memmem::Finder;
use slotwise_protocol::resp::encode_request;

use super::annotation::{Annotation, Writer};
use super::increment::Guarded;
use super::{Acknowledgement, Increment};
use crate::rdb::Position;

/// With more than this waiting for a disk that takes nothing, a rewrite is cheaper than keeping it.
const MAX_STUCK_BYTES: usize = 256 << 20;

/// Offsets are those of the replication stream.
#[derive(Debug)]
pub struct Appender {
    current: Increment,
    /// Former increments. Each is written and synced before a byte reaches the next, or a power cut could leave a gap.
    closing: VecDeque<Increment>,
    end: u64,
    written: u64,
    synced: u64,
    /// Why the files can no longer be trusted.
    broken: Option<String>,
    second: Option<i64>,
    writer: Writer,
}

/// A sync that can run while the appender takes more.
#[derive(Debug)]
pub struct SyncJob {
    file: Arc<Guarded>,
    length: u64,
    offset: u64,
}

impl SyncJob {
    pub fn run(&self) -> io::Result<()> {
        self.file.sync()
    }
}

impl Appender {
    /// Goes on in an increment. The AOF up to its end must hold the data of this position.
    pub fn new(current: Increment, position: &Position, writer: Writer) -> Self {
        let (end, closing) = (position.offset, VecDeque::new());
        let mut appender =
            Self { current, closing, end, written: end, synced: end, broken: None, second: None, writer };
        appender.mark(position);
        appender
    }

    /// How far the stream has been taken.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// How far it would survive the end of the process.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// How far it would survive a power cut.
    pub fn synced(&self) -> u64 {
        self.synced
    }

    /// The size of the current increment.
    pub fn length(&self) -> u64 {
        self.current.length
    }

    pub fn queued_bytes(&self) -> usize {
        self.closing.iter().chain([&self.current]).map(|increment| increment.queue.len()).sum()
    }

    /// Whether nothing more can be written, so that only a new AOF can help.
    pub fn is_broken(&self) -> bool {
        self.broken.is_some()
    }

    /// Takes the next commands of the stream. `fill` adds some bytes to the end of a buffer, and says whether more are
    /// to come. The last of them end a command. With the Unix time, the first commands of each second are preceded by
    /// it.
    ///
    /// Earlier pieces are written meanwhile, so that a large value is never queued whole while the disk works.
    pub fn take_pieces(&mut self, second: Option<i64>, mut fill: impl FnMut(&mut Vec<u8>) -> bool) {
        static SELECT: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(b"\nSELECT\r"));
        let before = self.current.queue.len();
        if let Some(second) = second.filter(|_| second != self.second) {
            Annotation::Time(second).put(&mut self.current.queue);
        }
        let (mut taken, mut may_select, mut is_writable) = (0, false, true);
        loop {
            let start = self.current.queue.len();
            let has_more = fill(&mut self.current.queue);
            taken += self.current.queue.len() - start;
            // A SELECT could lie across two pieces, and an annotation too many does no harm.
            may_select |= has_more || SELECT.find(&self.current.queue[start..]).is_some();
            if !has_more {
                break;
            }
            // The next call of `write` meets the same error, and deals with it.
            is_writable = is_writable && self.write_in_order(Acknowledgement::AfterSync).is_ok();
        }
        if taken == 0 {
            return self.current.queue.truncate(before);
        }
        (self.end, self.second) = (self.end + taken as u64, second);
        if may_select {
            Annotation::Counted.put(&mut self.current.queue);
        }
    }

    /// As `take_pieces`, for whole commands in one piece.
    pub fn take(&mut self, second: Option<i64>, mut fill: impl FnMut(&mut Vec<u8>)) {
        self.take_pieces(second, |queue| {
            fill(queue);
            false
        });
    }

    /// Records that the stream goes on from here under this position, as after a change of the replication id.
    pub fn mark(&mut self, position: &Position) {
        assert_eq!(position.offset, self.end, "a position is marked where the stream has got to");
        // Each file starts in database 0, and the stream selects one only when it changes.
        encode_request(&mut self.current.queue, &["SELECT", &position.db.to_string()]);
        Annotation::Position(position.clone()).put(&mut self.current.queue);
        self.set_writer(self.writer);
    }

    /// Records how the stream is written from here on.
    pub fn set_writer(&mut self, writer: Writer) {
        self.writer = writer;
        Annotation::Writer(writer).put(&mut self.current.queue);
    }

    /// Goes on in another increment from this position. It does no I/O, so the store may be locked meanwhile.
    pub fn switch(&mut self, next: Increment, position: &Position) {
        self.closing.push_back(std::mem::replace(&mut self.current, next));
        self.second = None;
        self.mark(position);
    }

    /// Records an orderly stop. It counts only if no command follows.
    pub fn note_stop(&mut self) {
        Annotation::Stopped.put(&mut self.current.queue);
    }

    /// Writes everything that is queued. After an error it may be called again, and helps unless `is_broken`.
    pub fn write(&mut self, acknowledgement: Acknowledgement) -> io::Result<()> {
        let result = self.write_in_order(acknowledgement);
        match &result {
            Ok(()) => self.written = self.end,
            Err(error) if self.is_broken() || self.queued_bytes() > MAX_STUCK_BYTES => self.give_up(error),
            Err(_) => {}
        }
        result
    }

    fn write_in_order(&mut self, acknowledgement: Acknowledgement) -> io::Result<()> {
        if let Some(cause) = &self.broken {
            return Err(io::Error::other(cause.clone()));
        }
        while let Some(former) = self.closing.front_mut() {
            former.write_queue(acknowledgement)?;
            let outcome = former.file.sync();
            former.note_sync(former.length, &outcome);
            outcome.inspect_err(|error| self.broken = Some(error.to_string()))?;
            self.closing.pop_front();
        }
        self.current.write_queue(acknowledgement)
    }

    /// The sync of what has been written, unless that is synced already.
    pub fn start_sync(&self) -> Option<SyncJob> {
        let Increment { file, length, synced_length, .. } = self.closing.front().unwrap_or(&self.current);
        let is_needed = !self.is_broken() && (length > synced_length || self.written > self.synced);
        is_needed.then(|| SyncJob { file: file.clone(), length: *length, offset: self.written })
    }

    /// Takes the outcome of a job that this appender started.
    pub fn finish_sync(&mut self, job: &SyncJob, outcome: &io::Result<()>) {
        let is_its = |increment: &&mut Increment| Arc::ptr_eq(&increment.file, &job.file);
        if let Some(increment) = self.closing.iter_mut().chain([&mut self.current]).find(is_its) {
            increment.note_sync(job.length, outcome);
        }
        match outcome {
            Ok(()) => self.synced = self.synced.max(job.offset),
            Err(error) => self.give_up(error),
        }
    }

    fn give_up(&mut self, cause: &io::Error) {
        self.broken.get_or_insert_with(|| cause.to_string());
        self.closing.iter_mut().chain([&mut self.current]).for_each(|increment| increment.queue = Vec::new());
    }
}
