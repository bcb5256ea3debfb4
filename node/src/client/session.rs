//! The state of a connection that only its own commands touch.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use slotwise_commands::{Args, Result};
use slotwise_protocol::resp::Protocol;
use slotwise_replication::{Offset, Record};
use slotwise_store::{DbIndex, SharedString};

use super::{Class, Client, Status};
use crate::admin::acl::Login;
use crate::admin::client::Replies;
use crate::admin::slowlog;
use crate::call::Call;
use crate::gateway;
use crate::memory::budget::Wait;
use crate::net::{LargeArgument, Stream};
use crate::pubsub::Outbox;
use crate::replication::HandshakeState;
use crate::server::Server;
use crate::table::Row;
use crate::tracking::SessionTracking;
use crate::transaction::{Transaction, Watched};

/// Where a session's commands come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// A primary's stream or the AOF. Nothing is refused, expired or logged: that was decided when it was written.
    Replay,
}

/// How a connection came in, which decides what its commands mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Door {
    #[default]
    Main,
    Gateway,
    Sentinel,
    /// It is a gateway's link.
    Relay,
}

/// The rest of a command, which adds its reply.
pub type Continuation = Box<dyn FnOnce(&mut Call) -> Result + Send>;

/// Takes the connection over, with the input that is not parsed yet.
pub type Takeover = Box<dyn FnOnce(Session, Stream, Vec<u8>) -> BoxFuture<'static, ()> + Send>;

/// Why no further command of the session may run yet.
pub enum Suspension {
    /// The command has not begun. It is tried again when the future ends.
    Postponed(BoxFuture<'static, ()>),
    /// As `Postponed`, but the command is dropped if the client hangs up. It waits for a pause or a slot move to end.
    Paused(BoxFuture<'static, ()>),
    /// The command waits for others, and is dropped if the client hangs up.
    Blocked(BoxFuture<'static, Continuation>),
    /// The command is at work, and ends even if the client has stopped sending.
    Working(BoxFuture<'static, Continuation>),
    /// The connection becomes something else once its output is sent.
    Leaving(Takeover),
}

impl Suspension {
    /// Whether the command has yet to begin, and so stays in the connection's input.
    pub fn is_before_command(&self) -> bool {
        matches!(self, Self::Postponed(_) | Self::Paused(_))
    }
}

pub struct Session {
    pub server: &'static Server,
    pub client: Arc<Client>,
    pub origin: Origin,
    pub door: Door,
    pub gateway: Option<Box<gateway::State>>,
    pub class: Class,
    pub db: DbIndex,
    /// Until it is, requests are small and are parsed one at a time.
    pub authenticated: bool,
    pub login: Login,
    pub replies: Replies,
    pub bytes_read: u64,
    pub commands_run: u64,
    /// What the slow log gets when the command that has blocked ends.
    pub(crate) slow_entry: Option<Box<slowlog::Entry>>,
    /// Whether its commands count as uses of their keys.
    pub touches: bool,
    /// `ASKING` was its last command.
    pub asking: bool,
    /// `READONLY`: it may read from a follower.
    pub reads_copies: bool,
    /// It came to the TLS port, and so is sent to those of other nodes.
    pub over_tls: bool,
    pub transaction: Option<Transaction>,
    pub watched: Vec<Watched>,
    pub tracking: SessionTracking,
    pub(crate) outbox: Outbox,
    pub suspension: Option<Suspension>,
    pub handshake: Option<Box<HandshakeState>>,
    /// The connection closes once its output is sent.
    pub closing: bool,
    pub last_command: Option<&'static Row>,
    /// Where its last write ends in the log.
    pub written: Offset,
    /// Whether its output must pass the gate, for having written since it last did.
    pub unsettled: bool,
    /// Under `write-ack replica`, how much of the log its unsent replies may tell of.
    pub seen: Option<Offset>,
    pub(crate) record: Record,
    /// The large arguments of the request or the transaction that is running.
    pub(crate) shared_arguments: Vec<SharedString>,
    /// What the running command has asked for in vain.
    pub(crate) lacking_memory: usize,
    pub(crate) memory_wait: Wait,
    /// How many writes it may make to slots whose move it outruns, before it waits again.
    pub(crate) braked_writes_left: u8,
    /// Its [`Intake`](crate::intake::Intake) decides whether its writes fit, in place of `maxmemory`.
    pub(crate) is_restoring: bool,
    /// The memory that its watched keys take.
    pub(crate) watched_bytes: usize,
}

impl Session {
    pub fn new(server: &'static Server, client: Arc<Client>, origin: Origin) -> Self {
        Self {
            server,
            client,
            origin,
            door: Door::Main,
            gateway: None,
            class: Class::Normal,
            db: 0,
            authenticated: true,
            login: Login::default(),
            replies: Replies::On,
            bytes_read: 0,
            commands_run: 0,
            slow_entry: None,
            touches: true,
            asking: false,
            reads_copies: false,
            over_tls: false,
            transaction: None,
            watched: Vec::new(),
            tracking: SessionTracking::default(),
            outbox: Outbox::default(),
            suspension: None,
            handshake: None,
            closing: false,
            last_command: None,
            written: Offset::default(),
            unsettled: false,
            seen: None,
            record: Record::default(),
            shared_arguments: Vec::new(),
            lacking_memory: 0,
            memory_wait: Wait::default(),
            braked_writes_left: 0,
            watched_bytes: 0,
            is_restoring: false,
        }
    }

    /// A session with no connection.
    pub fn internal(server: &'static Server, origin: Origin) -> Self {
        Self::new(server, server.clients.unlisted(), origin)
    }

    #[inline]
    pub(crate) fn share_arguments(&mut self, arguments: &[LargeArgument]) {
        self.shared_arguments.extend(arguments.iter().map(|argument| argument.string.clone()));
    }

    /// The argument as a string that can be kept with no copy, if it has come as one.
    #[inline]
    pub(crate) fn shared_argument(&self, argument: &[u8]) -> Option<SharedString> {
        self.shared_arguments.iter().find(|shared| shared.is(argument)).cloned()
    }

    /// Adds a command to the effects that go to the log next.
    #[inline]
    pub(crate) fn record_effect(&mut self, db: DbIndex, args: &Args) {
        if self.shared_arguments.is_empty() {
            return self.record.add(db, args);
        }
        let find = |argument: &[u8]| self.shared_arguments.iter().find(|shared| shared.is(argument)).cloned();
        self.record.add_sharing(db, args, |argument| find(argument).map(Bytes::from_owner));
    }

    /// Brings up to date what other threads see of it.
    #[inline]
    pub fn describe(&self, status: &mut Status, protocol: Protocol) {
        (status.class, status.protocol, status.db) = (self.class, protocol, self.db);
        (status.last_command, status.reads_copies) = (self.last_command, self.reads_copies);
        status.queued = self.transaction.as_ref().map(|transaction| (transaction.queue.len(), transaction.bytes));
        (status.watched_keys, status.watched_bytes) = (self.watched.len(), self.watched_bytes);
        (status.closing, status.door) = (self.closing, self.door);
        status.waits_for_memory = self.memory_wait.has_begun();
        status.suspended = self.suspension.is_some();
        let is_under_way = matches!(self.suspension, Some(Suspension::Blocked(_) | Suspension::Working(_)));
        (status.bytes_read, status.commands_run) =
            (self.bytes_read, self.commands_run.saturating_sub(is_under_way.into()));
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.unwatch();
        self.unsubscribe_all();
        self.stop_tracking();
        self.stop_monitoring();
        self.server.clients.remove(&self.client);
    }
}
