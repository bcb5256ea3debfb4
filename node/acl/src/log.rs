//! The record of refusals that ACL LOG shows.

use std::collections::VecDeque;

/// The same incident within this time, among this many newest entries, counts up one entry.
const GROUPING_MS: u64 = 60_000;
const GROUPING_ENTRIES: usize = 10;
/// A client that has not logged in chooses these texts, so their length is not left to it.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Multi,
    Lua,
}

impl Context {
    pub fn name(self) -> &'static str {
        match self {
            Self::TopLevel => "toplevel",
            Self::Multi => "multi",
            Self::Lua => "lua",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Incident {
    pub reason: Reason,
    pub context: Context,
    /// The command, key or channel.
    pub object: Vec<u8>,
    pub username: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct LogEntry {
    pub id: u64,
    pub incident: Incident,
    pub count: u64,
    pub client_info: String,
    pub created_ms: u64,
    pub updated_ms: u64,
}

#[derive(Debug, Default)]
pub struct Log {
    entries: VecDeque<LogEntry>,
    next_id: u64,
    totals: [u64; 4],
}

impl Log {
    pub fn record(&mut self, mut incident: Incident, client_info: String, now_ms: u64, max_len: usize) {
        self.totals[incident.reason as usize] += 1;
        for text in [&mut incident.object, &mut incident.username] {
            text.truncate(MAX_TEXT_BYTES);
            text.shrink_to_fit();
        }
        let repeats = |entry: &LogEntry| entry.incident == incident && entry.updated_ms.abs_diff(now_ms) <= GROUPING_MS;
        let earlier = self.entries.iter().take(GROUPING_ENTRIES).position(repeats);
        let entry = match earlier.and_then(|at| self.entries.remove(at)) {
            Some(entry) => LogEntry { count: entry.count + 1, client_info, updated_ms: now_ms, ..entry },
            None => {
                self.next_id += 1;
                LogEntry {
                    id: self.next_id - 1,
                    incident,
                    count: 1,
                    client_info,
                    created_ms: now_ms,
                    updated_ms: now_ms,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }

    /// Newest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &LogEntry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// How many incidents there were, whether or not they are still listed.
    pub fn total(&self, reason: Reason) -> u64 {
        self.totals[reason as usize]
    }
}
