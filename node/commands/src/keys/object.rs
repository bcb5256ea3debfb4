//! `OBJECT`: how a value is held and used.

use slotwise_protocol::resp::Reply;
use slotwise_store::{Entry, Usage};

use crate::spec::{Flags, KeyUse};
use crate::{Args, Command, Handler, Keyspace, Result, command};

const POLICY_NOTE: &str =
    "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

pub fn commands() -> Vec<Command> {
    let row = |name, handler: Handler, summary| {
        let row = command(name, 3, handler).flags(Flags::READONLY).key(2, KeyUse::RO);
        row.tips(&["nondeterministic_output"]).docs("key", summary)
    };
    vec![
        Command::container("object", "Inspects how values are held."),
        row("object|encoding", encoding, "Returns the name of a value's encoding."),
        row("object|freq", frequency, "Returns a key's logarithmic count of uses."),
        row("object|idletime", idle_time, "Returns the seconds since a key was used."),
        row("object|refcount", references, "Returns 1 for a key that exists."),
    ]
}

fn encoding(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(keyspace.peek(args[2]).map(Entry::encoding));
    Ok(())
}

fn frequency(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (usage, now) = (keyspace.settings.usage, keyspace.now);
    measure(keyspace, args[2], reply, |entry| match usage {
        Usage::Frequency { .. } => Ok(usage.frequency(entry, now).into()),
        Usage::Recency => {
            Err(format!("ERR An LFU maxmemory policy is not selected, access frequency not tracked. {POLICY_NOTE}"))?
        }
    })
}

fn idle_time(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    let (usage, now) = (keyspace.settings.usage, keyspace.now);
    measure(keyspace, args[2], reply, |entry| match usage {
        Usage::Recency => Ok(Usage::idle_seconds(entry, now).into()),
        Usage::Frequency { .. } => {
            Err(format!("ERR An LFU maxmemory policy is selected, idle time not tracked. {POLICY_NOTE}"))?
        }
    })
}

fn references(keyspace: &mut Keyspace, args: &Args, reply: &mut Reply) -> Result {
    measure(keyspace, args[2], reply, |_| Ok(1))
}

fn measure(keyspace: &mut Keyspace, key: &[u8], reply: &mut Reply, read: impl Fn(&Entry) -> Result<i64>) -> Result {
    match keyspace.peek(key) {
        Some(entry) => reply.integer(read(entry)?),
        None => reply.null(),
    }
    Ok(())
}
