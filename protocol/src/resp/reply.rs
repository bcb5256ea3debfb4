//! Encoding of replies.

use bytes::Bytes;

use super::{Protocol, put_bulk, put_header, put_line};
use crate::number::with_double;

/// A buffer of encoded replies. RESP3's types fall back to what Redis sends in their place under RESP2.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
    ceiling: Option<usize>,
    has_overflowed: bool,
    takes_loan: bool,
    loan: Option<Loan>,
}

/// Bytes that belong at a place in the buffer, and that the sender may be able to send from where they are.
#[derive(Clone, Debug)]
pub struct Loan {
    pub at: usize,
    pub bytes: Bytes,
}

/// The place of an aggregate's header, to be filled once its length is known. Fill inner ones first.
#[derive(Debug)]
#[must_use]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Beyond this length bulk strings are left out, since a short request can ask for one large value again and again.
    pub fn set_ceiling(&mut self, ceiling: Option<usize>) {
        self.ceiling = ceiling;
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
        self.loan.take_if(|loan| loan.at > length);
    }

    /// Empties the buffer and frees its memory. What was left out of it no longer counts.
    pub fn discard(&mut self) {
        (self.bytes, self.loan, self.has_overflowed) = (Vec::new(), None, false);
    }

    /// Adds bytes that are RESP already.
    pub fn raw(&mut self, encoded: &[u8]) {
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
        match self.ceiling {
            Some(ceiling) if self.bytes.len() > ceiling => self.has_overflowed = true,
            _ => put_bulk(&mut self.bytes, bytes.as_ref()),
        }
    }

    /// Allows one [`Loan`] at a time. Whoever does must take it before reading the buffer.
    pub fn allow_loan(&mut self, allows: bool) {
        self.takes_loan = allows;
    }

    /// Adds a bulk string, as a loan if that is allowed.
    pub fn lend(&mut self, bytes: Bytes) {
        if !self.takes_loan || self.loan.is_some() {
            return self.bulk(bytes);
        }
        put_header(&mut self.bytes, b'$', bytes.len());
        self.loan = Some(Loan { at: self.bytes.len(), bytes });
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn take_loan(&mut self) -> Option<Loan> {
        self.loan.take()
    }

    /// Copies a loan into its place, but for some first bytes that are sent already.
    pub fn settle(&mut self, loan: Loan, sent: usize) {
        let rest = self.bytes.split_off(loan.at);
        self.bytes.reserve(loan.bytes.len() - sent + rest.len());
        self.raw(&loan.bytes[sent..]);
        self.raw(&rest);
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
    fn a_loan_settles_in_its_place_and_goes_with_its_reply() {
        let mut reply = Reply::default();
        reply.allow_loan(true);
        reply.lend("dropped".into());
        reply.truncate(0);
        ["first", "second"].into_iter().for_each(|text| reply.lend(text.into()));
        let loan = reply.take_loan().unwrap();
        reply.settle(loan, 0);
        assert_eq!(reply.as_bytes(), b"$5\r\nfirst\r\n$6\r\nsecond\r\n");
    }

    #[test]
    fn an_error_stays_on_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR no\r\n+OK");
        assert_eq!(reply.as_bytes(), b"-ERR no  +OK\r\n");
    }
}
