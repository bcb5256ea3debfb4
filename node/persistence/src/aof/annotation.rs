//! The lines of an AOF that start with `#`. Redis and Valkey pass over those that they do not know.

use crate::rdb::Position;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Annotation {
    /// The data stands here, and each later byte of a command adds one to the offset.
    Position(Position),
    /// Every command since the last position came from the replication stream.
    ///
    /// Redis may be started on our files, and what it appends belongs to no history of ours. It always begins with a
    /// `SELECT`, so a position counts after a `SELECT` only if this line follows.
    Counted,
    /// Who writes from here on. It follows each position, and counts only until the next.
    Writer(Writer),
    /// The node stopped here in good order.
    Stopped,
    /// The Unix time, for `redis-check-aof --truncate-to-timestamp`.
    Time(i64),
}

/// The process that adds to an AOF.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Writer {
    /// Differs for each run of the node.
    pub run: u64,
    /// It vouches for a write only once that is synced.
    pub syncs_every_write: bool,
}

impl Annotation {
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.trim_ascii_end().split(|&byte| byte == b':').collect::<Vec<_>>()[..] {
            [b"#REPL", id, offset, db, ..] => Position::parse(id, offset, db).map(Self::Position),
            [b"#COUNTED"] => Some(Self::Counted),
            [b"#RUN", run, policy, ..] => {
                let run = str::from_utf8(run).ok()?.parse().ok()?;
                Some(Self::Writer(Writer { run, syncs_every_write: policy == b"always" }))
            }
            [b"#STOPPED"] => Some(Self::Stopped),
            _ => None,
        }
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Position(Position { id, offset, db }) => out.extend(format!("#REPL:{id}:{offset}:{db}\r\n").bytes()),
            Self::Counted => out.extend_from_slice(b"#COUNTED\r\n"),
            Self::Writer(Writer { run, syncs_every_write }) => {
                out.extend(format!("#RUN:{run}:{}\r\n", if *syncs_every_write { "always" } else { "later" }).bytes());
            }
            Self::Stopped => out.extend_from_slice(b"#STOPPED\r\n"),
            Self::Time(seconds) => out.extend(format!("#TS:{seconds}\r\n").bytes()),
        }
    }
}
