//! Streams and their consumer groups.

mod claim;
mod deliver;
mod edit;
mod group;
mod id;
mod info;
mod pending;
mod read;

use slotwise_protocol::resp::Reply;
use slotwise_store::types::stream::StreamEntry;

use crate::args::shown;
use crate::{Class, Command, Error, Keyspace, spec};

const TIMED_OUTPUT: &[&str] = &["nondeterministic_output"];

pub fn commands() -> Vec<Command> {
    let families =
        [edit::commands, read::commands, group::commands, pending::commands, claim::commands, info::commands];
    spec::group("stream", families.into_iter().flat_map(|commands| commands()))
}

fn add_entry(reply: &mut Reply, entry: StreamEntry) {
    reply.array(2);
    id::add(reply, entry.id);
    reply.array(2 * entry.fields().count());
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Adds an array whose length is known only after its items have been added.
fn add_array<T>(reply: &mut Reply, items: impl Iterator<Item = T>, mut add: impl FnMut(&mut Reply, T)) {
    let array = reply.defer();
    let length = items.map(|item| add(reply, item)).count();
    reply.finish_array(array, length);
}

/// A count of which zero, or less, means all.
fn limit(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Error {
    format!("NOGROUP No such key '{}' or consumer group '{}'{context}", shown(key), shown(group)).into()
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    format!("NOGROUP No such consumer group '{}' for key name '{}'", shown(group), shown(key)).into()
}

/// Reports a change that leaves the entries alone. As in Redis, it does not disturb `WATCH` or a client's cache.
fn report_quietly(keyspace: &mut Keyspace, key: &[u8], event: &str) {
    keyspace.count_changes(1);
    keyspace.notify(key, Class::Stream, event);
}
