//! Pub/sub and keyspace notifications.
//!
//! A command's messages wait in its session until its effects are in the log. So no subscriber hears of a transaction
//! or a script that is half done.

mod commands;
mod events;
mod registry;

use slotwise_cluster::message::Publication;
use slotwise_commands::Error;
use slotwise_protocol::Slot;

pub use self::commands::commands;
pub use self::events::notify;
pub use self::registry::{Kind, PubSub, Subscriptions};
use crate::call::Call;
use crate::client::{Class, Door, Session};
use crate::server::Server;
use crate::table::Row;

/// A transaction or a script that publishes more than this has its messages sent as it goes.
const MAX_UNSENT_BYTES: usize = 16 << 20;

#[derive(Debug)]
struct Message {
    sharded: bool,
    /// It goes to the cluster's other nodes too.
    relayed: bool,
    channel: Vec<u8>,
    payload: Vec<u8>,
}

impl Message {
    fn size(&self) -> usize {
        size_of::<Self>() + self.channel.len() + self.payload.len()
    }
}

#[derive(Debug, Default)]
pub struct Outbox {
    /// The messages of the command under way.
    messages: Vec<Message>,
    /// Those of ended commands that other nodes have yet to get.
    for_bus: Vec<Publication>,
    /// The size of both.
    bytes: usize,
}

impl Outbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    fn add(&mut self, server: &'static Server, message: Message) {
        self.bytes += message.size();
        self.messages.push(message);
        if self.bytes > MAX_UNSENT_BYTES {
            self.send(server);
            self.relay(server);
        }
    }

    pub fn send(&mut self, server: &'static Server) {
        for message in std::mem::take(&mut self.messages) {
            let (size, Message { sharded, relayed, channel, payload }) = (message.size(), message);
            server.pubsub.deliver(server, sharded, &channel, &payload);
            if relayed {
                self.for_bus.push(Publication { channel: channel.into(), payload: payload.into(), sharded });
            } else {
                self.bytes -= size;
            }
        }
    }

    /// Hands messages to the bus between two commands. A whole batch goes at once, so that its thread wakes once.
    #[inline]
    pub fn relay(&mut self, server: &Server) {
        if let Some(cluster) = server.cluster.get().filter(|_| !self.for_bus.is_empty()) {
            cluster.bus.publish(std::mem::take(&mut self.for_bus));
            self.bytes = 0;
        }
    }

    /// Forgets, between two commands, what other nodes have yet to get.
    pub fn discard(&mut self) {
        *self = Self::default();
    }
}

impl Session {
    /// The channels that it can listen to.
    fn pubsub(&self) -> &'static PubSub {
        if self.door == Door::Sentinel { &self.server.announcements } else { &self.server.pubsub }
    }

    /// Ends its subscriptions without a word.
    pub fn unsubscribe_all(&mut self) {
        if self.class == Class::Subscriber {
            self.pubsub().remove_client(&self.client);
            self.class = Class::Normal;
        }
    }

    /// Another thread may have ended its last subscription, so the class is brought up to date here.
    #[inline]
    pub fn is_subscriber(&mut self) -> bool {
        if self.class == Class::Subscriber && self.client.subscriptions.lock().is_empty() {
            self.class = Class::Normal;
        }
        self.class == Class::Subscriber
    }
}

impl Call<'_> {
    /// RESP2 cannot tell a message from a reply, so a subscriber that speaks it may do little else.
    #[inline]
    pub fn only_listens(&mut self) -> bool {
        self.session.is_subscriber() && !self.reply.is_resp3()
    }
}

/// The error for any other command from such a subscriber.
#[cold]
pub fn refusal(row: &Row) -> Error {
    let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
    format!("ERR Can't execute '{}': only {allowed} are allowed in this context", row.spec.name).into()
}

impl Server {
    /// Ends the subscriptions to shard channels in slots that this node's shard has lost, and tells the subscribers.
    pub fn drop_shard_channels(&self, is_lost: impl Fn(Slot) -> bool) {
        self.pubsub.close_shard_channels(self, |channel| is_lost(Slot::of_key(channel)));
    }
}
