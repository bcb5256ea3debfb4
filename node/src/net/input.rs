//! The bytes that a connection has read, and the requests in them.

use std::ops::Range;

use slotwise_protocol::resp::{Limits, RequestError, RequestParser};
use smallvec::SmallVec;

/// The most requests that are parsed, prefetched and run together.
pub const MAX_BATCH: usize = 32;

const FIRST_CAPACITY: usize = 1024;
/// A buffer grows to this size for a busy connection, and beyond only for a large request.
const USUAL_CAPACITY: usize = 64 * 1024;
const MAX_GROWTH: usize = 32;
/// Beyond this size it only doubles.
const MAX_LEAP: usize = 4 << 20;

#[derive(Clone, Debug)]
struct Parsed {
    /// Its share of `Input::args`.
    args: Range<usize>,
    /// Where it ends in the buffer.
    end: usize,
}

#[derive(Debug, Default)]
pub struct Input {
    bytes: Vec<u8>,
    parser: RequestParser,
    args: Vec<Range<usize>>,
    requests: Vec<Parsed>,
    /// How many of `requests` are done.
    done: usize,
    /// Where the first request that is not done starts.
    start: usize,
    /// Where the first request that is not parsed starts.
    parsed: usize,
}

impl Input {
    /// Starts with bytes that were read already.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// The buffer to read into, with room to spare. Only add to it.
    pub fn room(&mut self) -> &mut Vec<u8> {
        let capacity = self.bytes.capacity();
        let was_full = self.bytes.len() == capacity;
        // Moving only what is smaller than the part before it keeps a long backlog from being copied again and again.
        if self.done == self.requests.len() && self.start > 0 && self.unread() <= self.start {
            self.bytes.drain(..self.start);
            (self.start, self.parsed) = (0, 0);
            if capacity > USUAL_CAPACITY && self.bytes.is_empty() {
                *self = Self::new(Vec::with_capacity(USUAL_CAPACITY));
            }
        }
        let wanted = if was_full { (capacity * 2).clamp(FIRST_CAPACITY, USUAL_CAPACITY) } else { 0 };
        // A long argument gets its room in few steps, but no more than a multiple of what has really come.
        let awaited = (self.parsed + self.parser.awaited()).min(self.bytes.len() * MAX_GROWTH).min(MAX_LEAP);
        let wanted = wanted.max(if awaited > capacity { awaited + FIRST_CAPACITY } else { 0 });
        self.bytes.reserve(wanted.saturating_sub(self.bytes.len()).max(FIRST_CAPACITY / 2));
        &mut self.bytes
    }

    /// As `room`, but the buffer grows only by what an incomplete request needs.
    pub fn little_room(&mut self) -> &mut Vec<u8> {
        if self.done == self.requests.len() {
            self.bytes.drain(..self.start);
            (self.start, self.parsed) = (0, 0);
        }
        if self.bytes.len() == self.bytes.capacity() {
            self.bytes.reserve_exact(FIRST_CAPACITY);
        }
        &mut self.bytes
    }

    /// The bytes of the requests that are not done.
    #[inline]
    pub fn unread(&self) -> usize {
        self.bytes.len() - self.start
    }

    /// The same, and what it will take to point at each of their arguments: eight times the bytes of an empty one.
    #[inline]
    pub fn weight(&self) -> usize {
        self.unread() + self.parser.args_so_far() * 3 * size_of::<Range<usize>>()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn into_unread(mut self) -> Vec<u8> {
        self.bytes.split_off(self.start)
    }

    /// Parses up to `most` requests, unless some are still waiting, and says whether there are any. An error comes
    /// only once those before it are done.
    #[inline]
    pub fn parse(&mut self, limits: Limits, most: usize) -> Result<bool, RequestError> {
        if self.done < self.requests.len() {
            return Ok(true);
        }
        self.args.clear();
        self.requests.clear();
        self.done = 0;
        while self.requests.len() < most.min(MAX_BATCH) {
            let at = self.parsed;
            match self.parser.parse(&mut self.bytes[at..], limits) {
                Ok(Some(length)) => self.parsed += length,
                Err(error) if self.requests.is_empty() => return Err(error),
                Ok(None) | Err(_) => break,
            }
            let first = self.args.len();
            self.args.extend(self.parser.args().iter().map(|arg| at + arg.start..at + arg.end));
            self.requests.push(Parsed { args: first..self.args.len(), end: self.parsed });
        }
        Ok(!self.requests.is_empty())
    }

    /// Hands the waiting requests to `run`, each as its words and as it was sent. An empty line has no words. `run`
    /// returns how many of them are done.
    #[inline]
    pub fn consume(&mut self, run: impl FnOnce(&mut dyn Iterator<Item = (&[&[u8]], &[u8])>) -> usize) {
        let words: SmallVec<[&[u8]; 4 * MAX_BATCH]> = self.args.iter().map(|arg| &self.bytes[arg.clone()]).collect();
        let mut start = self.start;
        let mut waiting = self.requests[self.done..].iter().map(|request| {
            let sent = &self.bytes[std::mem::replace(&mut start, request.end)..request.end];
            (&words[request.args.clone()], sent)
        });
        let count = run(&mut waiting);
        if count > 0 {
            self.done += count;
            self.start = self.requests[self.done - 1].end;
        }
    }
}
