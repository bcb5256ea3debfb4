//! The one order of writes: a stream of RESP commands whose positions are the replication offsets.
//!
//! The AOF and each follower read it through a [`Reader`]. It keeps what its slowest reader has yet to read, and at
//! least the backlog.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::record::{Record, encode_select};

const CHUNK: usize = 16 * 1024;

/// How many bytes the stream has had up to some point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub u64);

impl fmt::Display for Offset {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Debug, Default)]
pub struct Log {
    state: Mutex<State>,
    end: AtomicU64,
    last_write: AtomicU64,
    active: AtomicBool,
}

#[derive(Debug, Default)]
struct State {
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
    backlog: u64,
    /// The database that the stream has selected.
    db: usize,
    /// Whether every reader knows that.
    is_selected: bool,
    /// Each reader's number and position.
    readers: Vec<(u64, u64)>,
    next_reader: u64,
}

impl State {
    fn extend(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK) {
                Some(chunk) => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK - chunk.len()));
                    chunk.extend_from_slice(fitting);
                    bytes = rest;
                }
                None => {
                    self.trim(self.end - bytes.len() as u64);
                    self.chunks.push_back(Vec::with_capacity(CHUNK));
                }
            }
        }
    }

    /// Drops the chunks that nobody needs, of those before `stored`.
    fn trim(&mut self, stored: u64) {
        let oldest = self.end.saturating_sub(self.backlog).min(stored);
        let needed = self.readers.iter().map(|(_, position)| *position).fold(oldest, u64::min);
        while self.start + CHUNK as u64 <= needed {
            self.chunks.pop_front();
            self.start += CHUNK as u64;
        }
    }
}

impl Log {
    /// Whether writes are recorded. Until someone needs them they are not, and cost nothing.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.active.load(Ordering::Relaxed)
    }

    /// The caller holds every part of the store, so that no command is half recorded.
    pub fn set_active(&self, active: bool) {
        self.active.store(active, Ordering::Relaxed);
    }

    #[inline]
    pub fn end(&self) -> Offset {
        Offset(self.end.load(Ordering::Acquire))
    }

    /// Where the last command ends that may have changed data. Only pings and the like have followed it.
    pub fn last_write(&self) -> Offset {
        Offset(self.last_write.load(Ordering::Acquire))
    }

    /// The oldest offset that a reader can start from.
    pub fn start(&self) -> Offset {
        Offset(self.state.lock().start)
    }

    pub fn has_readers(&self) -> bool {
        !self.state.lock().readers.is_empty()
    }

    /// How many bytes to keep though every reader has them.
    pub fn set_backlog(&self, bytes: u64) {
        let mut state = self.state.lock();
        state.backlog = bytes;
        let end = state.end;
        state.trim(end);
    }

    /// The bytes that are kept only for slow readers.
    pub fn excess(&self) -> u64 {
        let state = self.state.lock();
        (state.end - state.start).saturating_sub(state.backlog)
    }

    /// Moves the record into the log, and returns where it ends. The caller still holds the locks of its keys.
    pub fn append(&self, record: &mut Record) -> Offset {
        let mut state = self.state.lock();
        if !state.is_selected || state.db != record.dbs.0 {
            let mut select = Vec::new();
            encode_select(&mut select, record.dbs.0);
            state.extend(&select);
        }
        (state.db, state.is_selected) = (record.dbs.1, true);
        if record.commands > 1 {
            state.extend(b"*1\r\n$5\r\nMULTI\r\n");
            record.bytes.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
        }
        state.extend(&record.bytes);
        record.clear();
        self.publish(&state)
    }

    /// Adds whole commands of a primary's stream, which leave this database selected.
    pub fn append_followed(&self, commands: &[u8], db: usize) -> Offset {
        let mut state = self.state.lock();
        (state.db, state.is_selected) = (db, false);
        state.extend(commands);
        self.publish(&state)
    }

    /// Adds whole commands that no follower would miss, such as `PING`.
    pub fn append_signal(&self, commands: &[u8]) -> Offset {
        let mut state = self.state.lock();
        state.extend(commands);
        self.end.store(state.end, Ordering::Release);
        Offset(state.end)
    }

    /// Adds whole commands that need no database.
    pub fn append_encoded(&self, commands: &[u8]) -> Offset {
        let mut state = self.state.lock();
        state.extend(commands);
        self.publish(&state)
    }

    /// The database that the stream has selected at its end.
    pub fn selected(&self) -> usize {
        self.state.lock().db
    }

    /// Has the next record start with `SELECT`, for a new reader.
    pub fn forget_selection(&self) {
        self.state.lock().is_selected = false;
    }

    /// Empties the log and goes on from another offset, as after a full sync. Every reader is cut off.
    pub fn restart_at(&self, Offset(offset): Offset) {
        let mut state = self.state.lock();
        let (backlog, next_reader) = (state.backlog, state.next_reader);
        *state = State { start: offset, end: offset, backlog, next_reader, ..State::default() };
        self.publish(&state);
    }

    /// A reader from this offset on, if the log still has it.
    pub fn reader(self: &Arc<Self>, from: Offset) -> Option<Reader> {
        let mut state = self.state.lock();
        let number = state.next_reader;
        (state.start..=state.end).contains(&from.0).then(|| {
            state.next_reader += 1;
            state.readers.push((number, from.0));
            Reader { log: self.clone(), number, position: from }
        })
    }

    fn publish(&self, state: &State) -> Offset {
        self.last_write.store(state.end, Ordering::Release);
        self.end.store(state.end, Ordering::Release);
        Offset(state.end)
    }
}

/// A position in the log. Its owner must bound how far it falls behind, since the log keeps all that follows.
#[derive(Debug)]
pub struct Reader {
    log: Arc<Log>,
    number: u64,
    position: Offset,
}

impl Reader {
    pub fn position(&self) -> Offset {
        self.position
    }

    /// Adds to `out` what there is up to `until`, and moves on. Returns `None` if the log has restarted.
    pub fn read(&mut self, until: Offset, out: &mut Vec<u8>) -> Option<()> {
        let mut state = self.log.state.lock();
        let index = state.readers.iter().position(|(number, _)| *number == self.number)?;
        let (mut at, end) = (self.position.0, state.end);
        while at < until.0.min(end) {
            let within = (at - state.start) as usize;
            let rest = &state.chunks[within / CHUNK][within % CHUNK..];
            let wanted = &rest[..(until.0 - at).min(rest.len() as u64) as usize];
            out.extend_from_slice(wanted);
            at += wanted.len() as u64;
        }
        (self.position, state.readers[index].1) = (Offset(at), at);
        state.trim(end);
        Some(())
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.log.state.lock();
        state.readers.retain(|(number, _)| *number != self.number);
        let end = state.end;
        state.trim(end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rest(reader: &mut Reader) -> Vec<u8> {
        let mut bytes = Vec::new();
        reader.read(Offset(u64::MAX), &mut bytes).unwrap();
        bytes
    }

    #[test]
    fn several_effects_become_a_transaction_and_databases_are_selected_once() {
        let (log, mut record) = (Arc::new(Log::default()), Record::default());
        let mut reader = log.reader(Offset(0)).unwrap();
        for effects in [&[(0, b"a")][..], &[(0, b"b"), (1, b"c")], &[(1, b"d")]] {
            effects.iter().for_each(|(db, name)| record.add(*db, &[*name]));
            log.append(&mut record);
        }
        let text = String::from_utf8(rest(&mut reader)).unwrap();
        let words: Vec<_> = text.lines().filter(|line| !line.starts_with(['*', '$'])).collect();
        assert_eq!(words.join(" "), "SELECT 0 a MULTI b SELECT 1 c EXEC d");
        assert_eq!(log.end(), Offset(text.len() as u64));
    }

    #[test]
    fn it_keeps_what_the_slowest_reader_needs_and_then_only_the_backlog() {
        let log = Arc::new(Log::default());
        log.set_backlog(20_000);
        let mut slow = log.reader(Offset(0)).unwrap();
        let bytes: Vec<u8> = (0..200_000).map(|n| (n % 251) as u8).collect();
        bytes.chunks(7_777).for_each(|piece| _ = log.append_encoded(piece));
        assert_eq!(log.excess(), 180_000);
        assert_eq!(rest(&mut slow), bytes);
        assert!(log.reader(Offset(100_000)).is_none());
        assert_eq!(rest(&mut log.reader(Offset(180_000)).unwrap()), bytes[180_000..]);
    }

    #[test]
    fn a_restart_cuts_readers_off() {
        let log = Arc::new(Log::default());
        let mut reader = log.reader(Offset(0)).unwrap();
        log.restart_at(Offset(500));
        log.append_encoded(&[0; 3 * CHUNK]);
        assert_eq!(reader.read(Offset(600), &mut Vec::new()), None);
        assert_eq!(log.end(), Offset(500 + 3 * CHUNK as u64));
    }
}
