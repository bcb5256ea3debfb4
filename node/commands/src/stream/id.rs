//! The ids of entries as text.

use slotwise_protocol::resp::Reply;
use slotwise_store::types::stream::StreamId;
use smallvec::SmallVec;

use crate::{Error, Result};

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_SPELLING: usize = 127;

/// Two numbers of 20 digits and a dash fit.
pub type Text = SmallVec<[u8; 64]>;

#[inline]
pub fn text(id: StreamId) -> Text {
    let mut text = Text::from_slice(itoa::Buffer::new().format(id.ms).as_bytes());
    text.push(b'-');
    text.extend_from_slice(itoa::Buffer::new().format(id.seq).as_bytes());
    text
}

#[inline]
pub fn add(reply: &mut Reply, id: StreamId) {
    reply.bulk(text(id));
}

pub fn number(digits: &[u8]) -> Result<u64> {
    str::from_utf8(digits.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID)
}

fn with_default(word: &[u8], seq: u64) -> Result<StreamId> {
    match word.iter().position(|&byte| byte == b'-') {
        _ if word.len() > MAX_SPELLING => Err(INVALID),
        Some(dash) => Ok(StreamId { ms: number(&word[..dash])?, seq: number(&word[dash + 1..])? }),
        None => Ok(StreamId { ms: number(word)?, seq }),
    }
}

/// `ms-seq`, or `ms` alone for the first id of that millisecond.
pub fn exact(word: &[u8]) -> Result<StreamId> {
    with_default(word, 0)
}

pub fn all_exact(words: &[&[u8]]) -> Result<SmallVec<[StreamId; 4]>> {
    words.iter().map(|word| exact(word)).collect()
}

/// As `exact`, and `-` and `+` are the lowest and the highest id.
pub fn or_extreme(word: &[u8], seq: u64) -> Result<StreamId> {
    match word {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(word, seq),
    }
}

/// The first id of a range. After `(` the given id is left out.
pub fn start(word: &[u8]) -> Result<StreamId> {
    match word.strip_prefix(b"(") {
        Some(excluded) => exact(excluded)?.next().ok_or("ERR invalid start ID for the interval".into()),
        None => or_extreme(word, 0),
    }
}

/// The last id of a range.
pub fn end(word: &[u8]) -> Result<StreamId> {
    match word.strip_prefix(b"(") {
        Some(excluded) => {
            with_default(excluded, u64::MAX)?.previous().ok_or("ERR invalid end ID for the interval".into())
        }
        None => or_extreme(word, u64::MAX),
    }
}
