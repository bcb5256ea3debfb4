//! `MULTI`, `EXEC` and `WATCH`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_commands::spec::{Flags, KeyUse, Keys, group};
use slotwise_commands::{Args, Error, Result};
use slotwise_protocol::Slot;
use slotwise_store::{DbIndex, SharedString};

use crate::call::{Call, Scope};
use crate::client::{Client, Origin, Session};
use crate::key_index::KeyIndex;
use crate::replication::Reach;
use crate::table::{Command, Handler, Row, command};

/// About what a watched key takes in the session and in the index, beside its name in each.
const WATCH_OVERHEAD: usize = 160;

pub fn commands() -> Vec<Command> {
    let control = Flags::NOSCRIPT | Flags::ALWAYS | Flags::FAST | Flags::ALLOW_BUSY;
    group(
        "transactions",
        [
            command("multi", 1, multi).flags(control | Flags::UNQUEUED).docs("", "Starts a transaction."),
            command("exec", 1, exec)
                .flags(Flags::NOSCRIPT | Flags::ALWAYS | Flags::SKIP_SLOWLOG | Flags::UNQUEUED)
                .docs("", "Runs the queued commands as one."),
            command("discard", 1, discard).flags(control | Flags::UNQUEUED).docs("", "Abandons a transaction."),
            command("watch", -2, watch)
                .flags(control | Flags::UNQUEUED)
                .keys(Keys::from(1, KeyUse::RO))
                .docs("key [key ...]", "Has the next transaction run only if these keys stay as they are."),
            command("unwatch", 1, unwatch).flags(control).docs("", "Stops watching keys."),
        ],
    )
}

/// A request that is kept for later.
#[derive(Clone, Debug)]
pub struct Stored {
    pub row: &'static Row,
    pub words: Vec<Word>,
}

#[derive(Clone, Debug)]
pub enum Word {
    Copied(Vec<u8>),
    Shared(SharedString),
}

impl Word {
    /// A large argument of the session's running request is not copied.
    pub fn keep(session: &Session, argument: &[u8]) -> Self {
        session.shared_argument(argument).map_or_else(|| Self::Copied(argument.to_vec()), Self::Shared)
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Copied(bytes) => bytes,
            Self::Shared(string) => string.as_ref(),
        }
    }

    pub fn shared(&self) -> Option<SharedString> {
        if let Self::Shared(string) = self { Some(string.clone()) } else { None }
    }
}

impl Stored {
    pub fn new(row: &'static Row, args: &[impl AsRef<[u8]>]) -> Self {
        Self { row, words: args.iter().map(|arg| Word::Copied(arg.as_ref().to_vec())).collect() }
    }

    pub fn args(&self) -> Vec<&[u8]> {
        self.words.iter().map(Word::bytes).collect()
    }
}

#[derive(Debug)]
pub struct Transaction {
    pub queue: Vec<Stored>,
    /// The memory that the queue takes, which `client-query-buffer-limit` bounds.
    pub bytes: usize,
    /// The memory that running it will take beside that.
    pub demand: usize,
    /// What `EXEC` is admitted by: each demand of a queued command, and the liberties that all of them have.
    pub flags: Flags,
    /// The keys of the queued commands.
    pub named: Scope,
    /// A command was refused, so it will not run.
    pub doomed: bool,
}

impl Transaction {
    /// What `EXEC` must lock.
    pub fn scope(&self, watched: &[Watched]) -> Scope {
        let mut scope = self.named;
        for key in watched {
            scope.spans |= Some(key.slot) != self.named.slot;
            scope.parts.add(key.slot);
        }
        scope
    }
}

#[derive(Debug)]
pub struct Watched {
    db: DbIndex,
    key: Box<[u8]>,
    slot: Slot,
    /// A key can expire with nobody noticing, so `EXEC` looks.
    existed: bool,
}

#[derive(Debug, Default)]
pub struct Watches(KeyIndex<Arc<Client>>);

impl Watches {
    #[inline]
    pub fn touch(&self, db: DbIndex, key: &[u8]) {
        self.0.with(db, key, |clients| clients.for_each(|client| client.watch_broken.store(true, Relaxed)));
    }

    pub fn keys(&self) -> Vec<(DbIndex, Box<[u8]>)> {
        self.0.keys()
    }

    pub fn key_count(&self) -> usize {
        self.0.key_count()
    }
}

impl Session {
    pub fn unwatch(&mut self) {
        for watched in std::mem::take(&mut self.watched) {
            self.server.watches.0.remove(&watched.key, |client| Arc::ptr_eq(client, &self.client));
        }
        self.watched_bytes = 0;
        self.client.watch_broken.store(false, Relaxed);
        if let Some(gateway) = &mut self.gateway {
            gateway.unwatch();
        }
    }

    /// Says whether there was a transaction.
    pub fn discard_transaction(&mut self) -> bool {
        self.unwatch();
        self.transaction.take().is_some()
    }
}

#[inline]
pub fn is_exec(row: &Row) -> bool {
    row.spec.name == "exec"
}

pub fn queue(call: &mut Call, row: &'static Row, args: &Args, scope: Scope, flags: Flags) -> Result {
    let words = args.iter().map(|arg| Word::keep(call.session, arg)).collect();
    let demand = call.demand_of(row, args);
    let Some(transaction) = call.session.transaction.as_mut().filter(|transaction| !transaction.doomed) else {
        call.reply.simple("QUEUED");
        return Ok(());
    };
    transaction.bytes += args.iter().map(|arg| arg.len() + size_of::<Word>()).sum::<usize>() + size_of::<Stored>();
    transaction.demand += demand;
    if transaction.bytes > call.live.config.client_query_buffer_limit && call.session.origin == Origin::Client {
        return Err("ERR the transaction is larger than client-query-buffer-limit".into());
    }
    let demands = flags & (Flags::GROWS | Flags::MAY_REPLICATE | Flags::READONLY);
    transaction.flags = (transaction.flags | demands) - (Flags::ALWAYS - flags);
    // The server's own commands may span as they run, which must not let go of a part in mid-transaction.
    transaction.named.join(Scope { spans: scope.spans || matches!(row.handler, Handler::Server(_)), ..scope });
    transaction.queue.push(Stored { row, words });
    call.reply.simple("QUEUED");
    Ok(())
}

/// Notes that a request was refused, and returns the error to send.
pub fn rejected(session: &mut Session, row: Option<&Row>, error: Error) -> Error {
    if row.is_some_and(is_exec) {
        session.discard_transaction();
        let is_redirection =
            ["MOVED", "ASK", "TRYAGAIN", "CROSSSLOT", "CLUSTERDOWN"].map(|code| error.text().starts_with(code));
        let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
        if !is_redirection.contains(&true) {
            return format!("EXECABORT Transaction discarded because of: {cause}").into();
        }
    } else if let Some(transaction) = &mut session.transaction {
        (transaction.doomed, transaction.queue) = (true, Vec::new());
    }
    error
}

fn multi(call: &mut Call, _: &Args) -> Result {
    if call.session.transaction.is_some() {
        return Err(rejected(call.session, None, "ERR MULTI calls can not be nested".into()));
    }
    let (queue, named) = (Vec::new(), Scope::default());
    call.session.transaction =
        Some(Transaction { queue, bytes: 0, demand: 0, flags: Flags::ALWAYS, named, doomed: false });
    call.reply.ok();
    Ok(())
}

fn discard(call: &mut Call, _: &Args) -> Result {
    call.session.transaction.as_ref().ok_or("ERR DISCARD without MULTI")?;
    call.session.discard_transaction();
    call.reply.ok();
    Ok(())
}

fn exec(call: &mut Call, _: &Args) -> Result {
    let transaction = call.session.transaction.take().ok_or("ERR EXEC without MULTI")?;
    let is_broken = is_watch_broken(call) || has_lost_watched_slot(call, &transaction);
    call.session.unwatch();
    if transaction.doomed {
        return Err("EXECABORT Transaction discarded because of previous errors.".into());
    } else if is_broken {
        // The abort tells of a write, which may not be committed.
        call.note_reach(Reach::AnySlot);
        call.reply.null_array();
        return Ok(());
    }
    call.reply.array(transaction.queue.len());
    call.nest(|call| {
        for queued in &transaction.queue {
            let (row, args) = (queued.row, queued.args());
            call.session.shared_arguments.extend(queued.words.iter().filter_map(Word::shared));
            if call.readmit_user(row, &args) {
                _ = call.invoke(row, &args, None);
            }
            call.session.shared_arguments.clear();
        }
    });
    Ok(())
}

/// The flag is read last, once the watched keys' parts are locked: until then another thread could still set it.
fn is_watch_broken(call: &mut Call) -> bool {
    let watched = std::mem::take(&mut call.session.watched);
    let has_changed = call.keyspace(|keyspace, _| {
        watched.iter().any(|was| keyspace.in_db(was.db, |keyspace| keyspace.exists(&was.key)) != was.existed)
    });
    call.session.watched = watched;
    has_changed || call.session.client.watch_broken.load(Relaxed)
}

/// Whether a watched key's slot has moved, so that the key may have changed on another node. `EXEC` is routed only by
/// the slot of its queued commands.
fn has_lost_watched_slot(call: &Call, transaction: &Transaction) -> bool {
    let mut unrouted = call.session.watched.iter().filter(|key| Some(key.slot) != transaction.named.slot);
    unrouted.any(|key| call.server.may_have_lost(key.slot))
}

fn watch(call: &mut Call, args: &Args) -> Result {
    if call.session.transaction.is_some() {
        return Err("ERR WATCH inside MULTI is not allowed".into());
    }
    let (db, client, watches) = (call.session.db, call.session.client.clone(), &call.server.watches.0);
    for &key in &args[1..] {
        let is_ours = |other: &Arc<Client>| Arc::ptr_eq(other, &client);
        if watches.with(db, key, |mut clients| Iterator::any(&mut clients, is_ours)) != Some(true) {
            let existed = call.keyspace(|keyspace, _| keyspace.exists(key));
            watches.add(db, key, client.clone());
            call.session.watched_bytes += 2 * key.len() + WATCH_OVERHEAD;
            call.session.watched.push(Watched { db, key: key.into(), slot: Slot::of_key(key), existed });
        }
    }
    call.reply.ok();
    Ok(())
}

fn unwatch(call: &mut Call, _: &Args) -> Result {
    call.session.unwatch();
    call.reply.ok();
    Ok(())
}
