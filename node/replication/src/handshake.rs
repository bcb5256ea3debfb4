//! The lines with which a primary answers `PSYNC`, without their line ends.

use std::fmt;

use slotwise_protocol::number::parse_integer;

use crate::{Offset, ReplicationId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The stream goes on, under this id if one is given.
    Continue(Option<ReplicationId>),
    /// The data of this position follows.
    Full(ReplicationId, Offset),
}

impl Answer {
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.trim_ascii_end().split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+CONTINUE"] => Some(Self::Continue(None)),
            [b"+CONTINUE", id] => Some(Self::Continue(Some(ReplicationId::parse(id)?))),
            [b"+FULLRESYNC", id, offset] => {
                Some(Self::Full(ReplicationId::parse(id)?, Offset(parse_integer(offset)?.try_into().ok()?)))
            }
            _ => None,
        }
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Continue(None) => out.write_str("+CONTINUE"),
            Self::Continue(Some(id)) => write!(out, "+CONTINUE {id}"),
            Self::Full(id, offset) => write!(out, "+FULLRESYNC {id} {offset}"),
        }
    }
}

/// How the end of the RDB data of a full sync is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Sized(u64),
    /// These bytes follow it. The stream then starts only once the follower has acknowledged.
    Marked([u8; ReplicationId::LENGTH]),
}

impl Framing {
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(Self::Marked),
            None => parse_integer(line.strip_prefix(b"$")?)?.try_into().ok().map(Self::Sized),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_read_back_and_damaged_ones_are_refused() {
        let id = ReplicationId::from_random([0xa7; 20]);
        for answer in [Answer::Continue(None), Answer::Continue(Some(id)), Answer::Full(id, Offset(7))] {
            assert_eq!(Answer::parse(answer.to_string().as_bytes()), Some(answer));
        }
        for line in [&format!("+FULLRESYNC {id} -1"), &format!("+FULLRESYNC {id}"), "+CONTINUE abc", "-LOADING", ""] {
            assert_eq!(Answer::parse(line.as_bytes()), None, "{line}");
        }
        assert_eq!(Framing::parse(b"$12"), Some(Framing::Sized(12)));
        assert_eq!(Framing::parse(format!("$EOF:{}", "x".repeat(40)).as_bytes()), Some(Framing::Marked([b'x'; 40])));
        assert_eq!([&b"$-1"[..], b"$EOF:short", b"12"].map(Framing::parse), [None; 3]);
    }
}
