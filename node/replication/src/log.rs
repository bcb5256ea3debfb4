//! The one order of writes: a stream of RESP commands whose positions are the replication offsets.
//!
//! The AOF and each follower read it through a [`Reader`]. It keeps what its slowest reader has yet to read, and at
//! least the backlog.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::Encoded;
use crate::chunks::Chunks;
use crate::record::{Record, encode_select};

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
    chunks: Chunks,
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
    /// Drops the chunks that nobody needs.
    #[inline]
    fn trim(&mut self) {
        let oldest = self.chunks.end().saturating_sub(self.backlog);
        if self.chunks.can_drop_before(oldest) {
            self.chunks.drop_before(self.readers.iter().map(|(_, position)| *position).fold(oldest, u64::min));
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
        Offset(self.state.lock().chunks.start())
    }

    pub fn has_readers(&self) -> bool {
        !self.state.lock().readers.is_empty()
    }

    /// How many bytes to keep though every reader has them.
    pub fn set_backlog(&self, bytes: u64) {
        let mut state = self.state.lock();
        state.backlog = bytes;
        state.trim();
    }

    pub fn backlog(&self) -> u64 {
        self.state.lock().backlog
    }

    /// The bytes that it holds copies of. The large values that it shares with the store are left out.
    pub fn own_bytes(&self) -> u64 {
        self.state.lock().chunks.own_bytes()
    }

    /// The bytes that are kept though every reader has them.
    pub fn idle_bytes(&self) -> u64 {
        let state = self.state.lock();
        let needed = state.readers.iter().map(|(_, position)| *position).fold(state.chunks.end(), u64::min);
        needed - state.chunks.start()
    }

    /// Moves the record into the log, and returns where it ends. The caller still holds the locks of its keys.
    pub fn append(&self, record: &mut Record) -> Offset {
        let mut state = self.state.lock();
        if !state.is_selected || state.db != record.dbs.0 {
            let mut select = Vec::new();
            encode_select(&mut select, record.dbs.0);
            state.chunks.extend(&select);
        }
        (state.db, state.is_selected) = (record.dbs.1, true);
        if record.commands > 1 {
            state.chunks.extend(b"*1\r\n$5\r\nMULTI\r\n");
            record.encoded.extend(b"*1\r\n$4\r\nEXEC\r\n");
        }
        state.chunks.take(&mut record.encoded);
        record.commands = 0;
        self.publish(&mut state)
    }

    /// Moves whole commands of a primary's stream into the log. They leave this database selected.
    pub fn append_followed(&self, commands: &mut Encoded, db: usize) -> Offset {
        let mut state = self.state.lock();
        (state.db, state.is_selected) = (db, false);
        state.chunks.take(commands);
        self.publish(&mut state)
    }

    /// Adds whole commands that no follower would miss, such as `PING`.
    pub fn append_signal(&self, commands: &[u8]) -> Offset {
        let mut state = self.state.lock();
        state.chunks.extend(commands);
        state.trim();
        self.end.store(state.chunks.end(), Ordering::Release);
        Offset(state.chunks.end())
    }

    /// Adds whole commands that need no database.
    pub fn append_encoded(&self, commands: &[u8]) -> Offset {
        let mut state = self.state.lock();
        state.chunks.extend(commands);
        self.publish(&mut state)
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
        *state = State { chunks: Chunks::starting_at(offset), backlog, next_reader, ..State::default() };
        self.publish(&mut state);
    }

    /// A reader from this offset on, if the log still has it.
    pub fn reader(self: &Arc<Self>, from: Offset) -> Option<Reader> {
        let mut state = self.state.lock();
        let number = state.next_reader;
        (state.chunks.start()..=state.chunks.end()).contains(&from.0).then(|| {
            state.next_reader += 1;
            state.readers.push((number, from.0));
            Reader { log: self.clone(), number, position: from }
        })
    }

    fn publish(&self, state: &mut State) -> Offset {
        state.trim();
        let end = state.chunks.end();
        self.last_write.store(end, Ordering::Release);
        self.end.store(end, Ordering::Release);
        Offset(end)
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

    pub fn log_end(&self) -> Offset {
        self.log.end()
    }

    /// Adds to `out` what there is up to `until`, and moves on. Returns `None` if the log has restarted.
    pub fn read(&mut self, until: Offset, out: &mut Vec<u8>) -> Option<()> {
        let mut state = self.log.state.lock();
        let index = state.readers.iter().position(|(number, _)| *number == self.number)?;
        let at = state.chunks.copy(self.position.0..until.0, out);
        (self.position, state.readers[index].1) = (Offset(at), at);
        state.trim();
        Some(())
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.log.state.lock();
        state.readers.retain(|(number, _)| *number != self.number);
        state.trim();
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
        assert_eq!((log.start(), log.idle_bytes()), (Offset(0), 0));
        assert_eq!(rest(&mut slow), bytes);
        assert!(log.reader(Offset(100_000)).is_none());
        assert_eq!(rest(&mut log.reader(Offset(180_000)).unwrap()), bytes[180_000..]);
    }

    #[test]
    fn a_restart_cuts_readers_off() {
        let log = Arc::new(Log::default());
        let mut reader = log.reader(Offset(0)).unwrap();
        log.restart_at(Offset(500));
        log.append_encoded(&[0; 50_000]);
        assert_eq!(reader.read(Offset(600), &mut Vec::new()), None);
        assert_eq!(log.end(), Offset(500 + 50_000));
    }
}
