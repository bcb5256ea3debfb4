//! Decoding of replies.

use std::fmt;

use crate::number::parse_integer;

/// How deeply aggregates may nest.
const MAX_DEPTH: usize = 128;

/// One decoded reply.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Frame>),
    /// RESP3's null, and RESP2's null string.
    Null,
    /// RESP2's null array.
    NullArray,
    Boolean(bool),
    /// A double, as it was written.
    Double(String),
    BigNumber(String),
    /// Text, led by its format and a colon.
    Verbatim(Vec<u8>),
    Map(Vec<(Frame, Frame)>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FrameError {
    /// More bytes are needed.
    Incomplete,
    Malformed(&'static str),
}

impl fmt::Display for FrameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Incomplete => f.write_str("the reply is incomplete"),
            Self::Malformed(cause) => write!(f, "malformed reply: {cause}"),
        }
    }
}

impl std::error::Error for FrameError {}

impl Frame {
    /// Decodes the reply at the start of `input`, and returns it with its length.
    pub fn decode(input: &[u8]) -> Result<(Self, usize), FrameError> {
        let mut rest = input;
        let frame = decode(&mut rest, 0)?;
        Ok((frame, input.len() - rest.len()))
    }
}

fn decode(input: &mut &[u8], depth: usize) -> Result<Frame, FrameError> {
    if depth > MAX_DEPTH {
        return Err(FrameError::Malformed("nested too deeply"));
    }
    let end = memchr::memchr(b'\n', input).ok_or(FrameError::Incomplete)?;
    let [kind, line @ .., b'\r'] = &input[..end] else { return Err(FrameError::Malformed("bad line end")) };
    *input = &input[end + 1..];
    let text = || String::from_utf8_lossy(line).into_owned();
    let number = || parse_integer(line).ok_or(FrameError::Malformed("bad number"));
    let length = || usize::try_from(number()?).map_err(|_| FrameError::Malformed("negative length"));
    let mut item = || decode(input, depth + 1);
    Ok(match (kind, line) {
        (b'+', _) => Frame::Simple(text()),
        (b'-', _) => Frame::Error(text()),
        (b':', _) => Frame::Integer(number()?),
        (b',', _) => Frame::Double(text()),
        (b'(', _) => Frame::BigNumber(text()),
        (b'#', b"t" | b"f") => Frame::Boolean(line == b"t"),
        (b'_', b"") | (b'$', b"-1") => Frame::Null,
        (b'*', b"-1") => Frame::NullArray,
        (b'*', _) => Frame::Array((0..length()?).map(|_| item()).collect::<Result<_, _>>()?),
        (b'~', _) => Frame::Set((0..length()?).map(|_| item()).collect::<Result<_, _>>()?),
        (b'>', _) => Frame::Push((0..length()?).map(|_| item()).collect::<Result<_, _>>()?),
        (b'%', _) => Frame::Map((0..length()?).map(|_| Ok((item()?, item()?))).collect::<Result<_, _>>()?),
        (b'$', _) => Frame::Bulk(body(input, length()?)?),
        (b'=', _) => Frame::Verbatim(body(input, length()?)?),
        _ => return Err(FrameError::Malformed("unknown type")),
    })
}

fn body(input: &mut &[u8], length: usize) -> Result<Vec<u8>, FrameError> {
    let (body, rest) = input.split_at_checked(length + 2).ok_or(FrameError::Incomplete)?;
    *input = rest;
    Ok(body.strip_suffix(b"\r\n").ok_or(FrameError::Malformed("bad line end"))?.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte() {
        let input = b"%1\r\n+a\r\n*3\r\n:-1\r\n$2\r\n\r\n\r\n_\r\n";
        for length in 0..input.len() {
            assert_eq!(Frame::decode(&input[..length]), Err(FrameError::Incomplete));
        }
        let items = Frame::Array(vec![Frame::Integer(-1), Frame::Bulk(b"\r\n".to_vec()), Frame::Null]);
        assert_eq!(Frame::decode(input), Ok((Frame::Map(vec![(Frame::Simple("a".into()), items)]), input.len())));
    }

    #[test]
    fn nesting_is_bounded() {
        assert_eq!(Frame::decode(&b"*1\r\n".repeat(1000)), Err(FrameError::Malformed("nested too deeply")));
    }
}
