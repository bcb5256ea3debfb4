//! The named fields of a reply that is a map.

use slotwise_protocol::resp::Reply;

pub fn text_field(reply: &mut Reply, name: &str, value: &str) {
    reply.bulk(name);
    reply.bulk(value);
}

pub fn number_field(reply: &mut Reply, name: &str, value: u64) {
    reply.bulk(name);
    reply.integer(value.try_into().unwrap_or(i64::MAX));
}
