//! `SLOWLOG`.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use slotwise_commands::spec::{Flags, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::number::parse_integer;

use super::client::addresses;
use super::redact::redacted;
use super::{EVERYWHERE, STEERING};
use crate::call::Call;
use crate::table::{Command, Row, command};

/// How much of a request an entry keeps.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

pub fn commands() -> Vec<Command> {
    let flags = STEERING - Flags::NOSCRIPT;
    group(
        "server",
        [
            Command::container("slowlog", "Reads the log of slow commands."),
            command("slowlog|get", -2, get)
                .flags(flags)
                .tips(&["request_policy:all_nodes", "nondeterministic_output"])
                .docs("[count]", "Returns the newest entries: 10, or this many, or all for -1."),
            command("slowlog|len", 2, len)
                .flags(flags)
                .tips(&["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"])
                .docs("", "Counts the entries."),
            command("slowlog|reset", 2, reset).flags(flags).tips(EVERYWHERE).docs("", "Removes all entries."),
        ],
    )
}

#[derive(Debug)]
pub struct Entry {
    unix_seconds: i64,
    duration: Duration,
    words: Vec<Vec<u8>>,
    peer: String,
    client_name: Box<str>,
}

impl Entry {
    pub fn new(call: &Call, row: &Row, args: &Args, duration: Duration) -> Self {
        let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
            Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => word.to_vec(),
        };
        let kept = if args.len() > MAX_WORDS { MAX_WORDS - 1 } else { args.len() };
        let mut words: Vec<_> = redacted(row, &args[..kept]).into_iter().map(shorten).collect();
        words.extend((kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept).into_bytes()));
        let (client, unix_seconds) = (&call.session.client, call.now / 1000);
        Self {
            unix_seconds,
            duration,
            words,
            peer: addresses(call, client).0,
            client_name: client.profile().name.clone(),
        }
    }
}

#[derive(Debug, Default)]
struct Entries {
    /// Newest first. Their ids fall by one from `added - 1`.
    kept: VecDeque<Entry>,
    added: i64,
}

#[derive(Debug, Default)]
pub struct SlowLog(Mutex<Entries>);

impl SlowLog {
    pub fn add(&self, entry: Entry, most: usize) {
        let mut entries = self.0.lock();
        entries.added += 1;
        entries.kept.push_front(entry);
        entries.kept.truncate(most);
    }
}

fn get(call: &mut Call, args: &Args) -> Result {
    let count = match args[2..].iter().map(|word| parse_integer(word)).collect::<Vec<_>>()[..] {
        [] => 10,
        [Some(count @ -1..)] => usize::try_from(count).unwrap_or(usize::MAX),
        [_] => return Err("ERR count should be greater than or equal to -1".into()),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (entries, reply) = (call.server.admin.slowlog.0.lock(), &mut *call.reply);
    reply.array(count.min(entries.kept.len()));
    for (entry, id) in entries.kept.iter().take(count).zip((0..entries.added).rev()) {
        reply.array(6);
        [id, entry.unix_seconds, entry.duration.as_micros() as i64]
            .into_iter()
            .for_each(|number| reply.integer(number));
        reply.bulks(&entry.words);
        reply.bulk(&entry.peer);
        reply.bulk(&*entry.client_name);
    }
    Ok(())
}

fn len(call: &mut Call, _: &Args) -> Result {
    call.reply.count(call.server.admin.slowlog.0.lock().kept.len());
    Ok(())
}

fn reset(call: &mut Call, _: &Args) -> Result {
    call.server.admin.slowlog.0.lock().kept.clear();
    call.reply.ok();
    Ok(())
}
