//! One client's choice of tracking, and the messages that it gets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotwise_protocol::resp::Reply;

use super::Change;
use crate::client::Client;
use crate::server::Server;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It hears of the keys that it has read.
    Default,
    /// Only of those read after `CLIENT CACHING YES`.
    OptIn,
    /// Not of those read after `CLIENT CACHING NO`.
    OptOut,
    /// It hears of every key with one of its prefixes.
    Broadcast,
}

impl Mode {
    pub(super) fn remembers(self, excepted: bool) -> bool {
        match self {
            Self::Default => true,
            Self::OptIn => excepted,
            Self::OptOut => !excepted,
            Self::Broadcast => false,
        }
    }
}

#[derive(Debug)]
pub struct Tracker {
    pub(super) client: Arc<Client>,
    pub mode: Mode,
    /// The client that gets its messages.
    pub redirect: Option<u64>,
    /// It does not hear of its own writes.
    pub(super) no_loop: bool,
    pub(super) prefixes: Vec<Vec<u8>>,
    pub(super) redirect_broken: AtomicBool,
}

impl Tracker {
    pub fn is_redirect_broken(&self) -> bool {
        self.redirect_broken.load(Relaxed)
    }

    pub(super) fn wants(&self, change: &Change, writer: u64) -> bool {
        !(self.no_loop && change.is_own && self.client.id == writer)
    }

    /// `None` stands for all keys.
    pub(super) fn invalidate(&self, server: &Server, keys: Option<&[&[u8]]>) {
        let Some(id) = self.redirect else {
            return self.client.send(server, |mail| write_invalidation(mail, false, keys));
        };
        if let Some(target) = server.clients.get(id).filter(|target| !target.status().closing) {
            let subscriptions = target.subscriptions.lock();
            return target.send(server, |mail| write_invalidation(mail, !subscriptions.is_empty(), keys));
        }
        self.redirect_broken.store(true, Relaxed);
        self.client.send(server, |mail| {
            if mail.is_resp3() {
                mail.push(2);
                mail.bulk("tracking-redir-broken");
                mail.integer(id as i64);
            }
        });
    }
}

/// In RESP2 only a subscriber can take a message.
fn write_invalidation(mail: &mut Reply, is_subscriber: bool, keys: Option<&[&[u8]]>) {
    let head: &[&str] = match (mail.is_resp3(), is_subscriber) {
        (true, _) => &["invalidate"],
        (false, true) => &["message", "__redis__:invalidate"],
        (false, false) => return,
    };
    mail.push(head.len() + 1);
    head.iter().for_each(|word| mail.bulk(word));
    match keys {
        Some(keys) => mail.bulks(keys),
        None => mail.null(),
    }
}
