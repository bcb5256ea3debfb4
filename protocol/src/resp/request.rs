//! Parsing and encoding of requests.

use std::fmt;
use std::ops::Range;

use super::{put_bulk, put_header};
use crate::number::parse_integer;
use crate::words;

/// The longest inline command, and the longest line that may hold a length.
const MAX_LINE: usize = 64 * 1024;
/// The longest request of a client that has not logged in.
const MAX_UNAUTHENTICATED: usize = 8 * 1024;

/// Appends a command as clients send it.
#[inline]
pub fn encode_request(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    put_header(out, b'*', args.len());
    args.iter().for_each(|arg| put_bulk(out, arg.as_ref()));
}

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limits {
    /// Ten arguments, and 8 kB in all: enough to log in.
    Unauthenticated,
    /// Up to 2³¹ − 1 arguments, each of at most this many bytes.
    Bulk(usize),
}

/// A request that cannot be parsed. Nothing after it on the connection can be trusted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RequestError {
    InlineTooLong,
    UnbalancedQuotes,
    CountTooLong,
    LengthTooLong,
    InvalidCount,
    InvalidLength,
    UnauthenticatedCount,
    UnauthenticatedLength,
    ExpectedBulk(u8),
    MissingLineEnd,
}

impl fmt::Display for RequestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Protocol error: ")?;
        f.write_str(match self {
            Self::InlineTooLong => "too big inline request",
            Self::UnbalancedQuotes => "unbalanced quotes in request",
            Self::CountTooLong => "too big mbulk count string",
            Self::LengthTooLong => "too big bulk count string",
            Self::InvalidCount => "invalid multibulk length",
            Self::InvalidLength => "invalid bulk length",
            Self::UnauthenticatedCount => "unauthenticated multibulk length",
            Self::UnauthenticatedLength => "unauthenticated bulk length",
            Self::MissingLineEnd => "invalid CRLF in request",
            Self::ExpectedBulk(got) => return write!(f, "expected '$', got '{}'", char::from(*got)),
        })
    }
}

impl std::error::Error for RequestError {}

/// Finds requests in a stream of bytes without copying them. It remembers how far it got in an incomplete
/// request, so a large one that arrives in pieces is read once.
#[derive(Debug, Default)]
pub struct RequestParser {
    /// How many bytes of the current request are parsed.
    parsed: usize,
    missing_args: usize,
    /// The place of the argument that is on its way.
    awaited: Option<Range<usize>>,
    /// How many bytes of that argument the caller has taken out of the input.
    taken_out: usize,
    args: Vec<Range<usize>>,
}

impl RequestParser {
    /// Parses the request at the start of `input`, and returns its length once it is whole. Until then, call
    /// again with the same bytes and more. An empty line is a request with no arguments.
    ///
    /// An inline command is unquoted in place, so parse it only once.
    #[inline]
    pub fn parse(&mut self, input: &mut [u8], limits: Limits) -> Result<Option<usize>, RequestError> {
        let is_cut = limits == Limits::Unauthenticated && input.len() >= MAX_UNAUTHENTICATED;
        match self.parse_within(if is_cut { &mut input[..MAX_UNAUTHENTICATED] } else { input }, limits) {
            Ok(None) if is_cut => Err(RequestError::UnauthenticatedLength),
            outcome => outcome,
        }
    }

    #[inline]
    fn parse_within(&mut self, input: &mut [u8], limits: Limits) -> Result<Option<usize>, RequestError> {
        self.awaited = None;
        if self.parsed == 0 {
            self.args.clear();
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, end)) = number_line(input, 1, RequestError::CountTooLong)? else { return Ok(None) };
            let count = count.filter(|&count| count <= i32::MAX.into()).ok_or(RequestError::InvalidCount)?;
            if count > 10 && limits == Limits::Unauthenticated {
                return Err(RequestError::UnauthenticatedCount);
            }
            self.missing_args = count.max(0) as usize;
            self.parsed = end;
        }
        while self.missing_args > 0 {
            let Some(mut arg) = bulk(input, self.parsed, limits)? else { return Ok(None) };
            arg.end -= self.taken_out;
            match input.get(arg.end..arg.end + 2) {
                Some(b"\r\n") => {}
                Some(_) => return Err(RequestError::MissingLineEnd),
                None => {
                    self.awaited = Some(arg);
                    return Ok(None);
                }
            }
            self.parsed = arg.end + 2;
            self.taken_out = 0;
            self.args.push(arg);
            self.missing_args -= 1;
        }
        Ok(Some(std::mem::take(&mut self.parsed)))
    }

    /// Where the arguments of the request just parsed lie in its input.
    #[inline]
    pub fn args(&self) -> &[Range<usize>] {
        &self.args
    }

    /// How many arguments of an incomplete request have come.
    pub fn args_so_far(&self) -> usize {
        if self.parsed == 0 { 0 } else { self.args.len() }
    }

    /// Where an incomplete request has said that its next argument lies. It is the sender's word only.
    pub fn awaited(&self) -> Option<Range<usize>> {
        self.awaited.clone()
    }

    /// The caller has removed this many bytes of the awaited argument from the input, and the argument is the rest.
    pub fn take_out(&mut self, bytes: usize) {
        self.taken_out += bytes;
        self.awaited = None;
    }

    /// Forgets the arguments of an incomplete request so far, and returns what the caller must remove from the input.
    pub fn forget_args(&mut self) -> Range<usize> {
        // The first byte stays, as the sign that a request has begun.
        let kept = self.parsed.min(1);
        self.args = Vec::new();
        self.awaited = None;
        kept..std::mem::replace(&mut self.parsed, kept)
    }

    /// Gives back what a request with many arguments has taken, unless one is under way.
    pub fn shrink_to(&mut self, args: usize) {
        if self.parsed == 0 && self.args.capacity() > args {
            self.args = Vec::new();
        }
    }

    #[cold]
    fn parse_inline(&mut self, input: &mut [u8]) -> Result<Option<usize>, RequestError> {
        let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE + 1)]) else {
            return if input.len() > MAX_LINE { Err(RequestError::InlineTooLong) } else { Ok(None) };
        };
        let mut at = 0;
        for word in words::split(&input[..end]).ok_or(RequestError::UnbalancedQuotes)? {
            input[at..at + word.len()].copy_from_slice(&word);
            self.args.push(at..at + word.len());
            at += word.len();
        }
        Ok(Some(end + 1))
    }
}

/// The place of the bulk string whose header starts at `at`, once that header is whole.
#[inline]
fn bulk(input: &[u8], at: usize, limits: Limits) -> Result<Option<Range<usize>>, RequestError> {
    match input.get(at) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(RequestError::ExpectedBulk(other)),
    }
    let Some((length, start)) = number_line(input, at + 1, RequestError::LengthTooLong)? else { return Ok(None) };
    let length = length.and_then(|length| usize::try_from(length).ok()).ok_or(RequestError::InvalidLength)?;
    match limits {
        Limits::Bulk(most) if length > most => Err(RequestError::InvalidLength),
        Limits::Unauthenticated if length > MAX_UNAUTHENTICATED => Err(RequestError::UnauthenticatedLength),
        _ => Ok(Some(start..start + length)),
    }
}

/// Once the line at `at` is whole: the number on it, if it is one, and where the next line starts.
#[inline(always)]
fn number_line(input: &[u8], at: usize, too_long: RequestError) -> Result<Option<(Option<i64>, usize)>, RequestError> {
    match input[at..] {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => return Ok(Some((Some(i64::from(a - b'0')), at + 3))),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((Some(i64::from((a - b'0') * 10 + (b - b'0'))), at + 4)));
        }
        _ => {}
    }
    long_number_line(input, at, too_long)
}

#[inline(never)]
fn long_number_line(
    input: &[u8],
    at: usize,
    too_long: RequestError,
) -> Result<Option<(Option<i64>, usize)>, RequestError> {
    let rest = &input[at..];
    match memchr::memchr(b'\r', rest) {
        None if rest.len() > MAX_LINE => Err(too_long),
        None => Ok(None),
        Some(end) => match rest.get(end + 1) {
            None => Ok(None),
            Some(b'\n') => Ok(Some((parse_integer(&rest[..end]), at + end + 2))),
            Some(_) => Err(RequestError::MissingLineEnd),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits::Bulk(1000);

    fn parse(input: &[u8], limits: Limits) -> Result<Option<Vec<String>>, RequestError> {
        let (mut parser, mut input) = (RequestParser::default(), input.to_vec());
        let length = parser.parse(&mut input, limits)?;
        let words = parser.args().iter().map(|arg| String::from_utf8_lossy(&input[arg.clone()]).into_owned());
        Ok(length.map(|_| words.collect()))
    }

    #[test]
    fn a_request_may_arrive_byte_by_byte() {
        let args = ["SET", "", &"v".repeat(300)];
        let mut input = Vec::new();
        encode_request(&mut input, &args);
        let (mut parser, whole) = (RequestParser::default(), input.len());
        for length in 0..whole {
            assert_eq!(parser.parse(&mut input[..length], LIMITS), Ok(None));
        }
        assert_eq!(parser.parse(&mut input, LIMITS), Ok(Some(whole)));
        let found: Vec<_> = parser.args().iter().map(|arg| &input[arg.clone()]).collect();
        assert_eq!(found, args.map(str::as_bytes));
    }

    #[test]
    fn inline_commands_are_unquoted() {
        assert_eq!(parse(b"set  \"a b\" 'c'\r\nget", LIMITS).unwrap().unwrap(), ["set", "a b", "c"]);
        assert_eq!(parse(b"\r\n", LIMITS), Ok(Some(vec![])));
        assert_eq!(parse(b"*-1\r\n", LIMITS), Ok(Some(vec![])));
    }

    #[test]
    fn bad_requests_name_their_fault() {
        let long = |prefix: &str| [prefix.as_bytes(), &[b'1'; MAX_LINE + 1]].concat();
        for (input, error) in [
            (b"*3000000000\r\n".to_vec(), RequestError::InvalidCount),
            (b"*1\r\n$-1\r\n".to_vec(), RequestError::InvalidLength),
            (b"*1\r\n$1001\r\n".to_vec(), RequestError::InvalidLength),
            (b"*1\r\nfoo\r\n".to_vec(), RequestError::ExpectedBulk(b'f')),
            (b"*1\r\n$1\r\nabc".to_vec(), RequestError::MissingLineEnd),
            (b"get \"a\n".to_vec(), RequestError::UnbalancedQuotes),
            (long(""), RequestError::InlineTooLong),
            (long("*"), RequestError::CountTooLong),
            (long("*1\r\n$"), RequestError::LengthTooLong),
        ] {
            assert_eq!(parse(&input, LIMITS), Err(error));
        }
        assert_eq!(parse(b"*11\r\n", Limits::Unauthenticated), Err(RequestError::UnauthenticatedCount));
        let several = format!("*3\r\n{}", format!("$3000\r\n{:3000}\r\n", "").repeat(3));
        for input in [b"*1\r\n$8193\r\n", several.as_bytes(), &[b'a'; 8192], &long("*")] {
            assert_eq!(parse(input, Limits::Unauthenticated), Err(RequestError::UnauthenticatedLength));
        }
        let pipeline = b"AUTH secret\r\n".repeat(1000);
        assert_eq!(parse(&pipeline, Limits::Unauthenticated).unwrap().unwrap(), ["AUTH", "secret"]);
    }
}
