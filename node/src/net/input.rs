//! The bytes that a connection has read, and the requests in them.

use std::ops::Range;

use slotwise_commands::LEAST_SHARED_ARGUMENT;
use slotwise_protocol::resp::{Limits, RequestError, RequestParser, growth_step};
use smallvec::SmallVec;

use super::large_request::{Arriving, LargeArgument, LargeRequest};
use crate::memory::budget::{self, Promise};

/// The most requests that are parsed, prefetched and run together.
pub const MAX_BATCH: usize = 32;

/// An idle connection keeps no larger buffer.
const FIRST_CAPACITY: usize = 1024;
/// A buffer grows to this size for a busy connection, and beyond only for a large request.
const USUAL_CAPACITY: usize = 64 * 1024;
/// A large argument gets memory of its own once this much of it has come. A length that is only claimed takes none.
const LEAST_RECEIVED: usize = 16 * 1024;
/// An idle connection keeps room to point at this many arguments.
const IDLE_ARGS: usize = 32;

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
    /// The size of the buffer that was given back, which is what the next one gets.
    former_capacity: usize,
    /// Of the first request that is not done. Such a request is alone in its batch.
    large: Option<Box<LargeRequest>>,
}

impl Input {
    /// Starts with bytes that were read already.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// Asks the budget for what the next read will allocate. The error is how many bytes it lacks.
    #[inline]
    pub fn ask_for_room(&mut self) -> Result<(), usize> {
        if self.unread() < FIRST_CAPACITY { Ok(()) } else { self.ask_for_much_room() }
    }

    fn ask_for_much_room(&mut self) -> Result<(), usize> {
        if let Some(argument) = self.large_argument_to_begin() {
            let promise = Promise::ask(argument.len()).ok_or(argument.len())?;
            self.begin_large_argument(argument, promise);
        }
        let pointers = self.parser.args_so_far() * 2 * size_of::<Range<usize>>();
        let is_full = self.bytes.capacity() - self.bytes.len() < FIRST_CAPACITY / 2;
        let growth = pointers + if is_full { growth_step(self.bytes.len()) } else { 0 };
        let is_arriving = self.large.as_ref().is_some_and(|large| large.arriving.is_some());
        let is_small = self.bytes.len() - self.start + pointers < LEAST_RECEIVED && !budget::is_exhausted();
        if is_arriving || is_small || growth == 0 || budget::has_room(growth) { Ok(()) } else { Err(growth) }
    }

    /// The buffer to read into, with room to spare. Only add to it.
    #[inline]
    pub fn room(&mut self) -> &mut Vec<u8> {
        if self.unread() >= LEAST_RECEIVED && self.prepare_large_argument() {
            let arriving = self.large.as_mut().and_then(|large| large.arriving.as_mut());
            return arriving.expect("it was just prepared").room();
        }
        let capacity = self.bytes.capacity();
        let was_full = capacity > 0 && self.bytes.len() == capacity;
        // Moving only what is smaller than the part before it keeps a long backlog from being copied again and again.
        if self.done == self.requests.len() && self.start > 0 && self.bytes.len() - self.start <= self.start {
            self.bytes.drain(..self.start);
            (self.start, self.parsed) = (0, 0);
            if capacity > 2 * USUAL_CAPACITY {
                self.bytes.shrink_to(USUAL_CAPACITY.max(2 * self.bytes.len()));
            }
        }
        let usual = if was_full { capacity * 2 } else { self.former_capacity };
        let length = self.bytes.len();
        self.bytes.reserve_exact(usual.clamp(FIRST_CAPACITY, USUAL_CAPACITY).saturating_sub(length));
        if self.bytes.capacity() - length < FIRST_CAPACITY / 2 {
            self.bytes.reserve_exact(growth_step(length));
        }
        &mut self.bytes
    }

    /// Gives the buffer back, since nothing has come. A thousand pooled connections would otherwise hold 64 MB.
    #[inline]
    pub fn release_idle(&mut self) {
        if self.bytes.capacity() > FIRST_CAPACITY && self.bytes.is_empty() {
            self.former_capacity = std::mem::take(&mut self.bytes).capacity();
        }
        if self.bytes.capacity() > 4 * self.bytes.len().max(FIRST_CAPACITY) && !budget::has_room(0) {
            self.bytes.shrink_to(2 * self.bytes.len());
            self.former_capacity = 0;
        }
        if self.args.capacity() > IDLE_ARGS && self.done == self.requests.len() {
            self.args = Vec::new();
            self.parser.shrink_to(IDLE_ARGS);
        }
    }

    /// Says whether the next bytes belong to a large argument.
    fn prepare_large_argument(&mut self) -> bool {
        self.finish_large_argument();
        if let Some(argument) = self.large_argument_to_begin() {
            let promise = Promise::force(argument.len());
            self.begin_large_argument(argument, promise);
        }
        self.large.as_ref().is_some_and(|large| large.arriving.is_some())
    }

    /// The size of the argument that the next call of `room` gives memory of its own, asked or not.
    pub fn large_argument_due(&self) -> Option<usize> {
        self.large_argument_to_begin().map(|argument| argument.len())
    }

    /// The place in the buffer of an incomplete argument that is due for memory of its own.
    fn large_argument_to_begin(&self) -> Option<Range<usize>> {
        let argument = self.parser.awaited().filter(|argument| argument.len() >= LEAST_SHARED_ARGUMENT)?;
        let (start, end) = (self.parsed + argument.start, self.parsed + argument.end);
        let is_taken = self.large.as_ref().is_some_and(|large| large.arriving.is_some() || large.refused.is_some());
        let is_due = self.done == self.requests.len() && (start + LEAST_RECEIVED..end).contains(&self.bytes.len());
        (is_due && !is_taken).then_some(start..end)
    }

    fn begin_large_argument(&mut self, argument: Range<usize>, mut promise: Promise) {
        let bytes = self.bytes.split_off(argument.start);
        promise.redeem(bytes.capacity());
        let (index, at) = (self.parser.args_so_far(), argument.start - self.parsed);
        self.large.get_or_insert_default().arriving =
            Some(Arriving { index, at, bytes, length: argument.len(), promise });
    }

    fn finish_large_argument(&mut self) {
        let Some(large) = &mut self.large else { return };
        let Some(Arriving { index, at, mut bytes, length, .. }) = large.arriving.take_if(|it| it.is_whole()) else {
            return;
        };
        self.bytes.extend(bytes.drain(length..));
        bytes.shrink_to_fit();
        self.parser.take_out(length);
        large.bytes += length;
        large.arguments.push(LargeArgument { index, at, string: bytes.into() });
    }

    /// Gives up the request that is being read, which has lacked this many further bytes. Its end is found all the
    /// same, so that its client can be told. Says whether that is possible: not while other requests wait.
    pub fn refuse_request(&mut self, lacking: usize) -> bool {
        let is_possible = self.done == self.requests.len();
        if is_possible {
            let refused = Some(self.weight() + lacking);
            self.large = Some(Box::new(LargeRequest { refused, ..LargeRequest::default() }));
        }
        is_possible
    }

    /// If the one request that is parsed has been refused, how many bytes it needed. Its words mean nothing.
    #[inline]
    pub fn refused(&self) -> Option<usize> {
        self.large.as_ref()?.refused
    }

    fn drop_refused_bytes(&mut self) {
        let at = self.parsed;
        if let Some(argument) = self.parser.awaited() {
            let end = self.bytes.len().min(at + argument.end);
            self.parser.take_out(self.bytes.drain(at + argument.start..end).len());
        }
        let forgotten = self.parser.forget_args();
        self.bytes.drain(at + forgotten.start..at + forgotten.end);
        self.bytes.shrink_to(USUAL_CAPACITY);
    }

    /// The large arguments of the request that is parsed. They are missing from the bytes that `consume` shows as sent.
    #[inline]
    pub fn large_arguments(&self) -> &[LargeArgument] {
        self.large.as_ref().map_or(&[], |large| &large.arguments)
    }

    /// Whether the requests that are parsed are large enough to ask for memory before they run.
    #[inline]
    pub fn is_batch_large(&self) -> bool {
        self.large.is_some() || self.parsed - self.start >= LEAST_SHARED_ARGUMENT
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
        self.bytes.len() - self.start + self.large.as_ref().map_or(0, |large| large.received())
    }

    /// The same, and what it will take to point at each of their arguments: eight times the bytes of an empty one.
    #[inline]
    pub fn weight(&self) -> usize {
        self.unread() + self.parser.args_so_far() * 3 * size_of::<Range<usize>>()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.large.as_ref().map_or(0, |large| large.memory())
    }

    pub fn into_unread(mut self) -> Vec<u8> {
        let mut unread = self.bytes.split_off(self.start);
        let LargeRequest { arguments, arriving, .. } = *self.large.unwrap_or_default();
        unread.extend(arriving.into_iter().flat_map(|arriving| arriving.bytes));
        for LargeArgument { at, string, .. } in arguments.into_iter().rev() {
            unread.splice(at..at, string.as_ref().iter().copied());
        }
        unread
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
        let most = if self.large.is_some() { 1 } else { most.min(MAX_BATCH) };
        self.finish_large_argument();
        while self.requests.len() < most {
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
        if self.requests.is_empty() && self.refused().is_some() {
            self.drop_refused_bytes();
        }
        Ok(!self.requests.is_empty())
    }

    /// Hands the waiting requests to `run`, each as its words and as it was sent. An empty line has no words. `run`
    /// returns how many of them are done.
    #[inline]
    pub fn consume(&mut self, run: impl FnOnce(&mut dyn Iterator<Item = (&[&[u8]], &[u8])>) -> usize) {
        let mut words: SmallVec<[&[u8]; 4 * MAX_BATCH]> =
            self.args.iter().map(|arg| &self.bytes[arg.clone()]).collect();
        for argument in self.large.iter().flat_map(|large| &large.arguments) {
            words[argument.index] = argument.string.as_ref();
        }
        let mut start = self.start;
        let mut waiting = self.requests[self.done..].iter().map(|request| {
            let sent = &self.bytes[std::mem::replace(&mut start, request.end)..request.end];
            (&words[request.args.clone()], sent)
        });
        let count = run(&mut waiting);
        drop(words);
        if count > 0 {
            self.large = None;
            self.done += count;
            self.start = self.requests[self.done - 1].end;
        }
    }
}

#[cfg(test)]
mod tests {
    use slotwise_protocol::resp::encode_request;

    use super::*;

    /// The lengths of each request's words, or `None` for a refused one. `refuses` sees the input before each read.
    fn read(stream: &[u8], step: usize, refuses: impl Fn(&Input) -> bool) -> Vec<Option<Vec<usize>>> {
        let (mut input, mut found) = (Input::default(), Vec::new());
        for piece in stream.chunks(step) {
            if input.refused().is_none() && refuses(&input) {
                assert!(input.refuse_request(1));
            }
            input.room().extend_from_slice(piece);
            while input.parse(Limits::Bulk(usize::MAX), MAX_BATCH).unwrap() {
                let is_refused = input.refused().is_some();
                let lengths = |words: &[&[u8]]| {
                    assert!(words.iter().all(|word| word.iter().all(|&byte| byte == word.len() as u8)));
                    words.iter().map(|word| word.len()).collect()
                };
                input.consume(|waiting| {
                    waiting.map(|(words, _)| found.push((!is_refused).then(|| lengths(words)))).count()
                });
            }
            assert!(input.refused().is_none() || input.capacity() <= 4 * USUAL_CAPACITY);
        }
        found
    }

    fn stream(requests: &[Vec<usize>]) -> Vec<u8> {
        let mut stream = Vec::new();
        for lengths in requests {
            encode_request(&mut stream, &Vec::from_iter(lengths.iter().map(|&length| vec![length as u8; length])));
        }
        stream
    }

    #[test]
    fn large_arguments_are_whole_however_they_arrive() {
        let requests = [vec![3, 1], vec![3, 300_001, 0, 700_002], vec![1], vec![262_144], vec![2, 100_000]];
        for step in [1000, 16_384, 65_537, 299_999, usize::MAX] {
            assert_eq!(read(&stream(&requests), step, |_| false), requests.clone().map(Some), "{step}");
        }
    }

    #[test]
    fn a_refused_request_takes_no_memory_and_the_next_is_read() {
        for refused in [vec![3, 2_000_000, 5], vec![100; 20_000]] {
            let found = read(&stream(&[vec![1], refused, vec![4, 2]]), 5003, |input| input.unread() > 10_000);
            assert_eq!(found, [Some(vec![1]), None, Some(vec![4, 2])]);
        }
    }
}
