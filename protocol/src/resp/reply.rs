//! Encoding of replies.

use std::collections::VecDeque;

use super::loans::Loan;
use super::{Protocol, put_bulk, put_header, put_line};
use crate::number::with_double;

/// A buffer grows to this size without asking.
const UNASKED: usize = 256 * 1024;
const MAX_DOUBLED: usize = 4 << 20;

/// Says whether there is memory for this many more bytes.
pub type MayGrow = fn(usize) -> bool;

/// By how much a full buffer of this size grows. A large one does not double, since its unused room counts as memory.
pub fn growth_step(capacity: usize) -> usize {
    capacity.min(MAX_DOUBLED).max(capacity / 16)
}

/// A buffer of encoded replies. RESP3's types fall back to what Redis sends in their place under RESP2.
#[derive(Debug)]
pub struct Reply {
    pub(super) bytes: Vec<u8>,
    pub(super) protocol: Protocol,
    ceiling: Option<usize>,
    has_overflowed: bool,
    /// Below this length, a bulk string is added with no further check.
    unchecked: usize,
    may_grow: Option<MayGrow>,
    /// The bytes of the bulk strings that were left out for lack of memory.
    lacking: usize,
    pub(super) takes_loans: bool,
    pub(super) loans: VecDeque<Loan>,
    /// The weight of all loans.
    pub(super) lent: usize,
    /// How much of `bytes` is sent.
    pub(super) sent: usize,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

/// The place of an aggregate's header, to be filled once its length is known. Fill inner ones first.
#[derive(Debug)]
#[must_use]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            bytes: Vec::new(),
            protocol,
            ceiling: None,
            has_overflowed: false,
            unchecked: UNASKED,
            may_grow: None,
            lacking: 0,
            takes_loans: false,
            loans: VecDeque::new(),
            lent: 0,
            sent: 0,
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// With more than this unsent, bulk strings are left out: a short request can ask for one value again and again.
    #[inline]
    pub fn set_ceiling(&mut self, ceiling: Option<usize>) {
        self.ceiling = ceiling;
        self.unchecked = ceiling.unwrap_or(UNASKED).min(UNASKED);
    }

    /// Whom the buffer asks before it grows large. After a refusal, bulk strings are left out until `take_lacking`.
    #[inline]
    pub fn ask_before_growing(&mut self, may_grow: Option<MayGrow>) {
        self.may_grow = may_grow;
    }

    #[inline]
    pub fn is_lacking(&self) -> bool {
        self.lacking > 0
    }

    /// How many bytes were left out for lack of memory. If any were, the reply must be taken back.
    #[inline]
    pub fn take_lacking(&mut self) -> usize {
        std::mem::take(&mut self.lacking)
    }

    /// Whether any has been left out. The buffer must then not be sent.
    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The buffer itself, for whoever sends it.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Takes back all that was added since the buffer had this length.
    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
        while let Some(loan) = self.loans.pop_back_if(|loan| loan.at > length) {
            self.lent -= loan.weight();
        }
    }

    /// Empties the buffer and frees its memory. What was left out of it no longer counts.
    pub fn discard(&mut self) {
        (self.bytes, self.loans) = (Vec::new(), VecDeque::new());
        (self.sent, self.lent, self.lacking, self.has_overflowed) = (0, 0, 0, false);
    }

    /// The memory that it holds itself.
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.loans.capacity() * size_of::<Loan>()
    }

    /// Adds bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        if self.bytes.len() >= UNASKED {
            self.bytes.reserve_exact(self.step_for(encoded.len()));
        }
        self.bytes.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'+', text.as_ref());
    }

    /// Adds an error. The text starts with its code, such as `ERR` or `MOVED`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'-', text.as_ref());
    }

    /// Line breaks become spaces, so that a user's text cannot pose as a second reply.
    fn one_line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(value) => put_header(&mut self.bytes, b':', value),
            Err(_) => put_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    pub fn integer_or_null(&mut self, value: Option<i64>) {
        match value {
            Some(value) => self.integer(value),
            None => self.null(),
        }
    }

    /// Adds an integer that counts something.
    #[inline]
    pub fn count(&mut self, value: usize) {
        put_header(&mut self.bytes, b':', value);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        if self.bytes.len() + bytes.len() < self.unchecked || self.make_room(bytes.len()) {
            put_bulk(&mut self.bytes, bytes);
        }
    }

    /// Says whether a bulk string of this length may be added.
    fn make_room(&mut self, length: usize) -> bool {
        const FRAMING: usize = 64;
        if self.ceiling.is_some_and(|ceiling| self.unsent() > ceiling) {
            self.has_overflowed = true;
            return false;
        }
        let step = self.step_for(length + FRAMING);
        let is_refused = || step > 0 && self.may_grow.is_some_and(|may_grow| !may_grow(step));
        if self.lacking > 0 || is_refused() {
            self.lacking = self.lacking.saturating_add(length + 8);
            return false;
        }
        self.bytes.reserve_exact(step);
        true
    }

    /// How much room to reserve, if these bytes do not fit.
    fn step_for(&self, bytes: usize) -> usize {
        if self.bytes.capacity() - self.bytes.len() >= bytes { 0 } else { growth_step(self.bytes.len()).max(bytes) }
    }

    /// Adds a number as a bulk string.
    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// Adds an array of bulk strings.
    pub fn bulks<T: AsRef<[u8]>>(&mut self, items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value.into()),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    pub fn double(&mut self, value: f64) {
        with_double(value, |digits| self.double_text(digits));
    }

    /// Adds a double that the caller has formatted.
    pub fn double_text(&mut self, digits: &str) {
        self.number_as_text(b',', digits.as_bytes());
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.number_as_text(b'(', digits);
    }

    fn number_as_text(&mut self, kind: u8, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.one_line(kind, digits),
        }
    }

    /// Adds text that a terminal should show as it is. `format` is usually `txt`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        put_header(&mut self.bytes, b'=', text.len() + 4);
        self.raw(format);
        put_line(&mut self.bytes, b':', text);
    }

    /// Adds the answer to a command's `HELP` subcommand.
    pub fn help(&mut self, command: &str, lines: &[&str]) {
        self.array(lines.len() + 3);
        self.simple(format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
        lines.iter().chain(&["HELP", "    Print this help."]).for_each(|line| self.simple(line));
    }

    #[inline]
    pub fn array(&mut self, length: usize) {
        put_header(&mut self.bytes, b'*', length);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => put_header(&mut self.bytes, b'%', pairs),
        }
    }

    pub fn set(&mut self, length: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        put_header(&mut self.bytes, kind, length);
    }

    pub fn push(&mut self, length: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        put_header(&mut self.bytes, kind, length);
    }

    /// Starts an aggregate whose length is not known yet.
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.bytes.len())
    }

    pub fn finish_array(&mut self, place: Deferred, length: usize) {
        self.finish(place, |reply| reply.array(length));
    }

    pub fn finish_map(&mut self, place: Deferred, pairs: usize) {
        self.finish(place, |reply| reply.map(pairs));
    }

    pub fn finish_set(&mut self, place: Deferred, length: usize) {
        self.finish(place, |reply| reply.set(length));
    }

    fn finish(&mut self, Deferred(start): Deferred, header: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        header(self);
        let header_length = self.bytes.len() - end;
        self.bytes[start..].rotate_right(header_length);
        for loan in self.loans.iter_mut().rev().take_while(|loan| loan.at > start) {
            loan.at += header_length;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(protocol: Protocol) -> String {
        let mut reply = Reply::new(protocol);
        let outer = reply.defer();
        reply.bulk("k");
        reply.double(1.5);
        reply.null();
        reply.boolean(true);
        reply.finish_map(outer, 2);
        reply.verbatim(b"txt", "hi");
        String::from_utf8(reply.into_bytes()).unwrap().replace("\r\n", " ")
    }

    #[test]
    fn each_protocol_gets_its_own_types() {
        assert_eq!(encoded(Protocol::Resp2), "*4 $1 k $3 1.5 $-1 :1 $2 hi ");
        assert_eq!(encoded(Protocol::Resp3), "%2 $1 k ,1.5 _ #t =6 txt:hi ");
    }

    #[test]
    fn what_there_is_no_memory_for_is_left_out_and_counted() {
        let mut reply = Reply::default();
        reply.ask_before_growing(Some(|bytes| bytes < 1 << 20));
        reply.bulk(vec![0; 500_000]);
        assert_eq!(reply.take_lacking(), 0);
        let length = reply.len();
        reply.bulk(vec![0; 2_000_000]);
        assert_eq!((reply.len(), reply.take_lacking()), (length, 2_000_008));
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR no\r\n+OK");
        assert_eq!(reply.as_bytes(), b"-ERR no  +OK\r\n");
    }
}
