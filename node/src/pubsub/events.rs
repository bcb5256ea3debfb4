//! Keyspace notifications.

use slotwise_commands::Class;
use slotwise_config::KeyspaceEvents;
use slotwise_store::DbIndex;

use super::Message;
use crate::client::Session;

/// Publishes an event, if `notify-keyspace-events` asks for its class.
pub fn notify(session: &mut Session, wanted: KeyspaceEvents, db: DbIndex, class: Class, event: &str, key: &[u8]) {
    let server = session.server;
    if !wanted.contains(flag(class)) || server.pubsub.is_idle() {
        return;
    }
    for (kind, prefix, subject, payload) in [
        (KeyspaceEvents::KEYSPACE, "__keyspace@", key, event.as_bytes()),
        (KeyspaceEvents::KEYEVENT, "__keyevent@", event.as_bytes(), key),
    ] {
        if wanted.contains(kind) {
            let channel = [prefix.as_bytes(), itoa::Buffer::new().format(db).as_bytes(), b"__:", subject].concat();
            session.outbox.add(server, Message { sharded: false, relayed: false, channel, payload: payload.to_vec() });
        }
    }
}

fn flag(class: Class) -> KeyspaceEvents {
    match class {
        Class::Generic => KeyspaceEvents::GENERIC,
        Class::String => KeyspaceEvents::STRING,
        Class::List => KeyspaceEvents::LIST,
        Class::Set => KeyspaceEvents::SET,
        Class::Hash => KeyspaceEvents::HASH,
        Class::SortedSet => KeyspaceEvents::ZSET,
        Class::Stream => KeyspaceEvents::STREAM,
        Class::Expired => KeyspaceEvents::EXPIRED,
        Class::Evicted => KeyspaceEvents::EVICTED,
        Class::Miss => KeyspaceEvents::KEY_MISS,
        Class::New => KeyspaceEvents::NEW,
    }
}
